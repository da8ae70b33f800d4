"""Reading formulas, labels and columns."""

import numpy as np
import pandas as pd
import pytest

from jaxnsts import DataWarning, InputError
from jaxnsts._data.design import build_design

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"y": RNG.normal(size=40), "x": RNG.normal(size=40), "year": range(1960, 2000)}
)
HOLED = FRAME.assign(x=FRAME.x.mask(FRAME.index == 5))


def design(model, data=FRAME, time=None, missing="raise"):
    return build_design(model, data, time=time, missing=missing)


@pytest.mark.parametrize(
    ("term", "rows", "dropped"),
    [
        ("I(x > 0)", 39, 1),
        ("center(x)", 39, 1),
        ("scale(diff(x))", 37, 2),
        ("lag(lag(x), 2)", 36, 1),
    ],
)
def test_a_missing_value_reaches_exactly_the_rows_that_read_it(term, rows, dropped):
    with pytest.raises(InputError, match=r"'x'.*row 5;"):
        design(f"y ~ {term}", HOLED)
    found = design(f"y ~ {term}", HOLED, missing="drop")
    assert (len(found), found.n_dropped) == (rows, dropped)


def test_missing_values_can_be_filled_in_the_formula():
    assert len(design("y ~ np.nan_to_num(x)", HOLED)) == 40


def test_scale_standardises():
    column = design("y ~ scale(x)").x[:, 1]
    np.testing.assert_allclose([column.mean(), column.std(ddof=1)], [0, 1], atol=1e-12)


def test_a_dot_leaves_out_the_time_column():
    assert design("y ~ .", time="year").names == ("Intercept", "x")


def test_a_stray_word_is_not_a_category():
    counts = FRAME.assign(x=["?", *RNG.integers(0, 4, 39)])
    with pytest.raises(InputError, match="mostly numbers"):
        design("y ~ x", counts)


def test_row_numbers_left_by_sorting_are_not_time():
    tidied = FRAME.iloc[::-1].reset_index(drop=True).sort_values("year")
    np.testing.assert_array_equal(design("y ~ x", tidied).y, FRAME.y)


def test_a_multiindex_is_put_in_order():
    index = pd.MultiIndex.from_product([range(1990, 2000), range(1, 5)], names=["year", "q"])
    with pytest.warns(DataWarning, match="time order"):
        found = design("y ~ x", FRAME.set_axis(index).iloc[::-1])
    np.testing.assert_array_equal(found.y, FRAME.y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("y ~ z", "no column 'z'"),
        ("y ~ lgo(x)", "did you mean 'log'"),
        ("y ~ x | year", "form"),
        ("y ~ ~", "cannot be read"),
        ("y ~ lag(x, -1)", "from 0 to 39"),
        ("y + x ~ year", "one numeric column"),
        ("y ~ 0", "no regressors"),
        ("y ~ Q(x)", "cannot be evaluated"),
    ],
)
def test_bad_formulas(model, message):
    with pytest.raises(InputError, match=message):
        design(model)


@pytest.mark.parametrize("width", [0, 1, 3])
def test_plain_arrays_give_what_lists_do_and_are_copied(width):
    table = np.random.default_rng(1).normal(size=(40, 1 + width))
    y, x = table[:, 0], table[:, 1:] if width else None
    quick, usual = design(y, x), design(y.tolist(), x.tolist() if width else None)
    table[:] = 0
    assert (quick.response, quick.names) == (usual.response, usual.names)
    pd.testing.assert_index_equal(quick.labels, usual.labels)
    np.testing.assert_array_equal(np.c_[quick.y, quick.x], np.c_[usual.y, usual.x])
