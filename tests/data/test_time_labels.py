"""Labels in several levels, or written as codes, are the times that they stand for."""

import numpy as np
import pandas as pd
import pytest

from jaxnsts import DataWarning, InputError
from jaxnsts._data.clock import Clock
from jaxnsts._data.design import build_design
from jaxnsts._data.new_rows import new_regressors
from jaxnsts._procedures.smooth.forecast import design_with_past, future_labels, future_regressors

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
        (levels(QUARTERS.year, QUARTERS.quarter, names=["year", "period"]), QUARTERS),
        (levels(DAYS.year, DAYS.month, DAYS.day), DAYS),
        (levels(DAYS.year, DAYS.astype(str)), DAYS),
        (levels(["a"] * 240, DAYS.astype(str)), DAYS),
    ],
)
def test_the_levels_of_a_date_stay_tuples_and_are_read_as_time(index, labels):
    model = "y ~ trend() + season() + step({!r})"
    expected = design(model.format(str(labels[100])), labels).x
    fitted = design(model.format(index.tolist()[100]), index[:200])
    pd.testing.assert_index_equal(fitted.labels, index[:200].to_flat_index())
    np.testing.assert_array_equal(fitted.x, expected[:200])
    for rows in (slice(-2, None), slice(204, 208)):  # months 1 to 4 look like quarters
        new = new_regressors(fitted, Y[rows].set_axis(index[rows]))
        assert new.labels.tolist() == index[rows].tolist()
        np.testing.assert_array_equal(new.x, expected[rows])
    holed = design("y ~ 1", index.delete(60)).calendar
    assert np.flatnonzero(Clock.of(holed).gaps(holed)).tolist() == [60]


def test_a_forecast_from_tuples_runs_on_in_time():
    index = levels(MONTHS.year, MONTHS.month, names=["year", "month"])
    table = Y.set_axis(index)
    fitted, past = design_with_past("y ~ trend()", table[:204], time=None, missing="raise")
    later = table[216:220]
    for new, first in ((None, 204), (later, 216), (later.reset_index(), 216)):
        rows = future_regressors(past, fitted, {}, new, 4)
        np.testing.assert_array_equal(rows[:, 1], first + T[:4])
    assert future_labels(fitted.labels, later, 4).equals(later.index)
    assert future_labels(fitted.labels, None, 2).tolist() == [1, 2]


def test_predictions_without_terms_in_time_keep_the_new_index():
    table = Y.assign(x=T % 7).set_axis(levels(MONTHS.year, MONTHS.month, names=["year", "month"]))
    fitted = build_design("y ~ x", table, time=None, missing="raise")
    for new in (table[-3:], table[-3:].reset_index()):
        pd.testing.assert_index_equal(new_regressors(fitted, new).labels, new.index)


def test_seasons_and_regimes_keep_their_order():
    seasons = np.array(["winter", "spring", "summer", "autumn"])[T % 4]
    for name in ("season", "term"):
        index = levels(1900 + T // 4, seasons, names=["year", name])
        new = new_regressors(design("y ~ lag(y)", index), Y[-3:].set_axis(index[-3:]))
        assert new.labels.tolist() == index[-2:].tolist()
    with pytest.warns(DataWarning, match="taken for a part of the time"):
        found = design("y ~ 1", levels(DAYS, seasons, names=["date", "state"]))
    np.testing.assert_array_equal(found.y, Y.y)


def test_four_months_with_their_days_are_not_quarters():
    days = pd.date_range("2020-01-01", "2020-04-30")
    found = design("y ~ trend()", levels(days.year, days.month, days.day))
    np.testing.assert_array_equal(found.x[:, 1], T[: len(days)])


def test_the_months_of_fiscal_years_keep_their_order():
    index = levels(1990 + T // 12, (MONTHS + 3).strftime("%b"), names=["year", "month"])
    assert design("y ~ 1", index).labels.tolist() == index.tolist()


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
        levels(T // 80, DAYS),
        levels(MONTHS.year[T // 2], MONTHS.month[T // 2], T % 2),
        levels(DAYS[T // 3], T % 3, names=["date", "shift"]),
    ],
)
def test_a_level_that_may_be_time_is_taken_with_a_note(index):
    with pytest.warns(DataWarning, match="taken for a part of the time"):
        assert design("y ~ 1", index).labels.tolist() == index.tolist()


@pytest.mark.parametrize(
    "index",
    [
        levels(DAYS[T // 2], ["IBM", "GE"] * 120),
        levels(2001 + T // 80, DAYS[T % 80]),
        levels(DAYS[T // 80], DAYS[T % 80], names=["vintage", "date"]),
        levels(T // 80, T % 80, names=["patient", "visit"]),
        levels(1900 + T // 4, 1 + T % 4, names=["year", "sector"]),
    ],
)
def test_a_level_that_is_plainly_an_id_is_refused(index):
    with pytest.raises(InputError, match="a series for each"):
        design("y ~ 1", index)


def test_hours_follow_their_dates():
    for days in (DAYS, DAYS.date):
        index = levels(days[T // 8], 9 + T % 8, names=["date", "hour"])
        fitted = design("y ~ trend()", index)
        assert fitted.labels.tolist() == index.tolist()
        np.testing.assert_array_equal(fitted.x[:, 1], 24 * (T // 8) + T % 8)


MONDAYS = pd.date_range("2012-01-02", periods=240, freq="7D")
ISO = pd.Index(MONDAYS.strftime("%G%V").astype(int))
WEDNESDAYS = MONDAYS + pd.Timedelta(days=2)
EPI = pd.Index(100 * WEDNESDAYS.year + (WEDNESDAYS.day_of_year + 6) // 7)  # 2014 has 53


@pytest.mark.parametrize(
    "codes",
    [
        ISO,
        EPI,
        ISO.astype(str),
        pd.Index(10 * QUARTERS.year + QUARTERS.quarter),
        pd.Index(100 * QUARTERS.year + QUARTERS.quarter),
        pd.Index((QUARTERS.year + QUARTERS.quarter / 10).round(1)),
        pd.Index(100 * MONTHS.year + MONTHS.month),
        pd.Index((MONTHS.year + MONTHS.month / 100).round(2)),
        pd.Index(19001 + 10 * (T // 2) + T % 2),
        pd.Index(DAYS.strftime("%Y%m%d").astype(int)),
    ],
)
def test_codes_of_periods_run_evenly_into_each_new_year(codes):
    model = f"y ~ trend() + ramp({codes.tolist()[100]!r}) + pulse({codes.tolist()[50]!r})"
    expected = np.column_stack([T**0, T, (T - 100).clip(0), T == 50])
    fitted = design(model, codes[:230])
    np.testing.assert_array_equal(fitted.x, expected[:230])
    assert fitted.labels.equals(codes[:230])
    for row in range(230, 240):
        np.testing.assert_array_equal(new_regressors(fitted, codes[[row]]).x[0], expected[row])
    assert np.flatnonzero(Clock.of(holed := codes.delete(60)).gaps(holed)).tolist() == [60]
    if codes.dtype.kind in "if":
        assert future_labels(codes[:200], None, 40).equals(codes[200:])


def test_week_codes_have_a_yearly_season_and_take_dates():
    assert Clock.of(ISO).period == 365.25 / 7
    for label in ("2013-W02", "2013-01-09"):
        np.testing.assert_array_equal(design(f"y ~ step('{label}')", ISO).x[:, 1], T >= 53)
    with pytest.raises(InputError, match="got '201760'"):
        new_regressors(design("y ~ trend()", ISO), pd.Index([201701, 201760]))
    for one_year in (ISO[:12].rename("yearweek"), ISO[:30]):
        assert new_regressors(design("y ~ trend()", one_year), ISO[[60]]).x[0, 1] == 60


@pytest.mark.parametrize(
    "numbers",
    [
        1800 + T,
        19901 + T,
        201801 + T,
        200001 + T[:40],
        19901 + 10 * T[:100],
        200001 + 50 * T[:100],
        200010 + 100 * (T // 30) + T % 30,
        1900 + T / 2,
        1900 + T / 4,
        1900 + T / 10,
        (1990 + T / 12).round(2),
        (1990 + T / 52).round(2)[::2],
    ],
)
def test_other_numbers_stay_numbers(numbers):
    assert Clock.of(pd.Index(numbers)).unit == "number"


def test_a_formula_may_use_the_levels_of_a_date():
    index = levels(MONTHS.year, MONTHS.month.astype(str), names=["year", "month"])
    fitted = design("y ~ year", index)
    assert fitted.labels.tolist() == index.tolist()
    np.testing.assert_array_equal(fitted.x[:, 1], MONTHS.year)
    assert new_regressors(fitted, index[-1:]).x.tolist() == [[1, 2009]]


def test_a_duration_names_its_row():
    for label in ("'2 days 12:00:00'", "'60h'", "pd.Timedelta(hours=60)"):
        found = design(f"y ~ step({label})", pd.to_timedelta(T, "h"))
        np.testing.assert_array_equal(found.x[:, 1], T >= 60)
