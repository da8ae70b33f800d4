"""Labels in several levels, or written as codes, are the times that they stand for."""

import numpy as np
import pandas as pd
import pytest

from jaxnsts import DataWarning, InputError
from jaxnsts._data.design import build_design
from jaxnsts._data.new_rows import new_regressors

T = np.arange(240)
Y = pd.DataFrame({"y": np.random.default_rng(0).normal(size=240)})
MONTHS, QUARTERS = (pd.period_range("1990-01", periods=240, freq=unit) for unit in "MQ")
DAYS = pd.date_range("2019-11-01", periods=240)


def design(model, labels):
    return build_design(model, Y[: len(labels)].set_axis(labels), time=None, missing="raise")


def levels(*parts, names=None):
    return pd.MultiIndex.from_arrays(parts, names=names or [None] * len(parts))


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (levels(MONTHS.year, MONTHS.month, names=["year", "month"]), MONTHS),
        (levels(MONTHS.month, MONTHS.year, names=["Month", "Year"]), MONTHS),
        (levels(MONTHS.year, MONTHS.strftime("%b"), names=["year", "month"]), MONTHS),
        (levels(MONTHS.year, MONTHS.month, names=["date", "date"]), MONTHS),  # from groupby
        (levels(QUARTERS.year, QUARTERS.quarter, names=["year", "quarter"]), QUARTERS),
        (levels(DAYS.year, DAYS.month, DAYS.day), DAYS),
    ],
)
def test_the_levels_of_a_date_are_joined(index, labels):
    assert design("y ~ 1", index).labels.equals(labels)
    fitted = design("y ~ trend() + season()", index[:200])
    new = new_regressors(fitted, Y[-2:].set_axis(index[-2:]))
    np.testing.assert_array_equal(new.x, design("y ~ trend() + season()", labels).x[-2:])


def test_an_unnamed_level_is_a_quarter_only_with_a_note():
    with pytest.warns(DataWarning, match="read as the quarter"):
        found = design("y ~ step((1991, 2))", levels(QUARTERS.year, QUARTERS.quarter))
    np.testing.assert_array_equal(found.x[:, 1], T >= 5)


@pytest.mark.parametrize(
    "index",
    [
        levels(1900 + T // 3, 1 + T % 3),
        levels(1900 + T // 4, T % 4),
        levels(DAYS[T // 4], 1 + T % 4),
        levels(T // 80, T % 80),
        levels(2001 + T // 80, DAYS[T % 80]),
        levels(DAYS[T // 80], DAYS[T % 80], names=["vintage", "date"]),
        levels(T // 80, T % 80, names=["patient", "visit"]),
        levels(1900 + T // 4, 1 + T % 4, names=["year", "sector"]),
        levels(MONTHS.year[T // 2], MONTHS.month[T // 2], T % 2),
        levels(T // 80, DAYS),
    ],
)
def test_a_level_that_is_not_plainly_time_is_an_id(index):
    with pytest.raises(InputError, match="a series for each"):
        design("y ~ 1", index)


def test_a_level_that_adds_nothing_to_the_dates_is_left_out():
    for other in (DAYS.year, ["a"] * 240):
        assert design("y ~ 1", levels(other, DAYS)).labels.equals(DAYS)
