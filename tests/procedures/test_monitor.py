"""``monitor``: its alarms, and what becomes of awkward rows."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnsts as nsts
from jaxnsts import DataWarning, InputError
from jaxnsts._procedures.monitoring.watch import KEPT

N, RNG = 300, np.random.default_rng(0)
LATE = np.arange(N) >= 200
DATA = pd.DataFrame({"date": pd.date_range("2020", periods=N), "x": RNG.normal(size=N)})
DATA["g"], DATA["e"] = RNG.choice(["a", "b"], N), RNG.normal(size=N)
DATA["y"] = DATA.x + DATA.e + 8 * LATE
DAY = DATA.date


def start(model="y ~ x", data=DATA, **options):
    return nsts.monitor(model, data[:100], check_history=False, **{"time": "date"} | options)


def finding(watch):
    return watch.alarm_label, watch.break_label, watch.moved, watch.evidence.tolist()


def test_the_alarm_dates_the_change_and_names_the_coefficient():
    first = start()
    level, slope = first.update(DATA), first.update(DATA.assign(y=DATA.e + DATA.x * (1 - 2 * LATE)))
    assert not first.alarm
    assert not first.update(DATA[100:200]).alarm
    assert (level.alarm, level.break_label, level.moved) == (True, DAY[199], "Intercept")
    assert level.alarm_label == level.evidence.ge(20).idxmax() < DAY[225]
    assert "the level rose after 2020-07-18" in level.verdict
    assert "the coefficient of x fell" in slope.verdict
    assert abs(slope.break_label - DAY[199]).days <= 4
    assert pickle.loads(pickle.dumps(level)).summary() == level.summary()
    assert json.loads(json.dumps(level.to_dict()))["break_label"] == "2020-07-18"
    assert [line.get_ydata()[-1] for line in level.plot().lines[:2]] == [
        level.evidence.iloc[-1],
        20,
    ]


@settings(max_examples=6)
@given(st.sets(st.integers(101, N - 1), max_size=3), st.integers(0, 150))
def test_batches_and_overlaps_make_no_difference(cuts, overlap):
    watch = first = start("y ~ lag(x, 2)")
    for a, b in zip([100, *sorted(cuts)], [*sorted(cuts), N], strict=True):
        watch = watch.update(DATA[max(a - overlap, 0) : b])
    assert finding(watch) == finding(first.update(DATA[100:]))


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(y)", DATA.y.shift()),
        ("scale(x)", DATA.x),
        ("trend()", np.arange(N)),
        ("date", np.arange(N)),
        ("g", DATA.g == "b"),
        ("ramp('2020-02-01')", np.maximum(np.arange(N) - 31, 0)),
        ("season(2)", np.arange(N) % 2),
    ],
)
def test_helpers_carry_across_updates(term, column):
    found = start(f"y ~ {term}").update(DATA[100:101]).update(DATA[101:102]).update(DATA[102:])
    plain = DATA.assign(x=column)
    expected = start(data=plain, missing="drop").update(plain[100:])
    np.testing.assert_allclose(found.evidence, expected.evidence, rtol=1e-7)


def test_units_origins_and_containers():
    expected = start().update(DATA)
    x = np.column_stack([np.ones(N), DATA.x])
    arrays = nsts.monitor(DATA.y[:100].tolist(), x[:100], check_history=False)
    found = [arrays.update(DATA.y[100], x[100]).update(DATA.y.to_numpy()[101:], x[101:])]
    found += [
        start().update(DATA.iloc[100]).update(dict(DATA.iloc[101])).update(pl.from_pandas(DATA))
    ]
    for factor, offset in ((1e-8, 0), (1e8, 0), (1, 1e8)):
        data = DATA.assign(y=DATA.y * factor + offset, x=DATA.x / factor + offset)
        found += [start(data=data).update(data.astype({"y": "Float64", "x": object}))]
    for each in found:
        np.testing.assert_allclose(each.evidence, expected.evidence, rtol=1e-4)
    assert found[0].break_label == 199
    assert {each.moved for each in found[1:]} == {"Intercept"}


def test_unlabelled_tables_are_matched_by_their_values():
    first = nsts.monitor(DATA.y[:100], check_history=False)
    fresh = DATA.y[100:150].reset_index(drop=True)
    once = first.update(fresh)
    assert (once.n_new, once.update(fresh).n_new, once.update(DATA.y).n_new) == (50, 0, 150)
    assert once.update(fresh.to_numpy()).n_new == 50
    assert finding(once.update(DATA.y[140:].reset_index(drop=True))) == finding(
        first.update(DATA.y)
    )
    with pytest.raises(InputError, match="seen before, but in other places"):
        once.update(DATA.y.drop(10).reset_index(drop=True))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%b-%y"])
def test_a_column_of_dates_tells_the_new_rows(form):
    data = DATA.assign(date=pd.date_range("2000", periods=N, freq="MS").strftime(form))
    watch = start(data=data, time=None)
    found = watch.update(data.drop(10).reset_index(drop=True))
    assert (found.n_new, found.n_absent, found.break_label) == (200, 0, data.date[199])
    assert finding(watch.update(data.set_index(["g", "date"]))) == finding(found)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATA[100:105].assign(y=[0, 0, np.inf, 0, 0]), "'y' is missing.*2020-04-12"),
        (DATA[100:105].assign(g="z"), "new category 'z' at 2020-04-10"),
        (DATA[100:105].drop(columns="y"), "no column 'y'"),
        (DATA[100:105].drop(columns="date"), "need time labels"),
        (DATA[100:105].assign(date=range(5)), "must hold times as in the history"),
        (DATA[100:105].assign(date=pd.NaT), "no time label"),
        (DATA[100:102].assign(date=["2020-04-10", "2202-04-11"]), "2202-04-11 lies far beyond"),
        (DATA.iloc[[100, 100]], "repeats the label 2020-04-10"),
    ],
)
def test_a_refused_update_leaves_the_monitor_as_it_was(rows, message):
    watch = start("y ~ g")
    with pytest.raises(InputError, match=message):
        watch.update(rows)
    assert finding(watch.update(DATA)) == finding(start("y ~ g").update(DATA))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: start(alpha=1), "alpha"),
        (lambda: start(loss=nsts.Expectile(0.5)), "Squared, Huber or Quantile"),
        (lambda: start(loss=nsts.Quantile([0.2, 0.8])), "one loss"),
        (lambda: start(data=DATA[:8]), "too few rows"),
        (lambda: start(data=DATA.assign(y=1)), "constant"),
        (lambda: start("y ~ x + I(2 * x)"), "collinear"),
        (lambda: start(data=DATA.assign(date=DATA.g + DATA.x.astype(str))), "rising numbers or"),
        (lambda: start().update(DATA[100:].assign(x=1e30)), "too far from the history"),
        (lambda: start("y ~ C(x > 0)").update(DATA, DATA), "takes one table"),
        (lambda: start("y ~ C(x)", DATA.assign(x=DATA.index % 2)).update(DATA[100:]), "new categ"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_dropped_rows_and_gaps_are_counted():
    holes = DATA.assign(y=DATA.y.mask(DATA.index == 120), g=DATA.g.mask(DATA.index == 130, "z"))
    dropped = start("y ~ g").update(holes, missing="drop")
    gapped = start("y ~ g").update(DATA.drop(index=[120, 130]))
    assert finding(dropped) == finding(gapped)
    assert (dropped.n_dropped, dropped.n_absent, gapped.n_dropped, gapped.n_absent) == (2, 0, 0, 2)
    with pytest.warns(DataWarning, match="2020-04-11 reach across a gap"):
        start("y ~ lag(x, 2)").update(DATA[101:110])
    assert start("y ~ lag(x, 2)", missing="drop").update(DATA[101:110]).n_monitored == 7


def test_a_weekend_after_minutes_of_history_is_no_mistyped_label():
    seconds = DATA.index + 2 * 86400 * (DATA.index >= 100)
    for labels in (pd.to_datetime(seconds, unit="s"), 1.6e9 + seconds):
        data = DATA.assign(date=labels)
        assert start(data=data).update(data).n_absent == 2 * 86400


def test_rows_out_of_order_and_revisions():
    watch = start().update(DATA[:150].drop(index=140))
    with pytest.warns(DataWarning, match="time order"):
        assert finding(watch.update(DATA[:149:-1])) == finding(watch.update(DATA[150:]))
    changed = DATA.assign(x=DATA.x + (DATA.index == 50))
    with pytest.warns(DataWarning, match=r"2 earlier row\(s\) were revised"):
        revised = watch.update(changed)
    assert revised.revised == (DAY[50], DAY[140])
    assert finding(revised) == finding(watch.update(DATA[150:]))
    assert revised.update(changed).revised == ()


def test_a_restart_waits_for_rows_and_drops_a_spent_step():
    model = "y ~ step('2020-02-01')"
    waiting = start(model).update(DATA[:230]).restart()
    assert (waiting.status, waiting.alarm) == ("learning", False)
    assert "30 of the 40 rows" in waiting.verdict
    fresh = nsts.monitor("y", DATA[200:240], time="date", check_history=False).update(DATA[240:])
    assert finding(waiting.update(DATA)) == finding(fresh)
    assert finding(waiting.update(DATA[:240]).update(DATA)) == finding(fresh)


def test_a_change_in_the_history_is_reported_with_its_stable_stretch():
    with pytest.warns(DataWarning, match="stable from 2020-07-19"):
        watch = nsts.monitor("e", DATA.assign(e=DATA.e + 5 * LATE)[150:270], time="date")
    assert watch.stable_from == DAY[200]
    assert (watch.restart().labels[0], watch.restart().stable_from) == (DAY[200], None)


def test_what_is_kept_is_bounded(tmp_path):
    watch, sizes = nsts.monitor(DATA.e[:100], check_history=False), []
    for rows in (KEPT, 4 * KEPT):
        watch = watch.update(RNG.normal(size=rows))
        watch.save(tmp_path / "watch.json")
        sizes.append((tmp_path / "watch.json").stat().st_size)
    assert (watch.n_monitored, len(watch.evidence)) == (5 * KEPT, KEPT)
    assert sizes[1] < 1.1 * sizes[0]
    assert watch.update(RNG.normal(9, 1, 3 * KEPT)).break_label == 5 * KEPT + 99
