"""The state file: it lasts, it is whole, and it runs no code."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st

import jaxnsts as nsts
from jaxnsts import InputError
from jaxnsts._procedures.monitoring.state_file import checksum
from tests.procedures.test_monitor import DATA, DAY, N, finding, start

RELEASED = Path(__file__).parents[1] / "contracts" / "released" / "monitor-1.json"
RELEASED_MODEL = "y ~ 0 + g:lag(center(x))"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("monitor") / "watch.json"


def reloaded(watch, path):
    watch.save(path)
    return nsts.load_monitor(path)


def rewritten(path, change):
    """The released file, changed by someone who also mends the checksum."""
    record = json.loads(RELEASED.read_text())
    head = {name: record.pop(name) for name in ("format", "version", "sha256")}
    change(record)
    path.write_text(json.dumps(head | {"sha256": checksum(record)} | record))
    return path


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (DAY, {"model": "y ~ 0 + g:lag(center(x))", "loss": nsts.Huber()}),
        (DAY.dt.tz_localize("Europe/Paris"), {"model": "y ~ date"}),
        (DAY.dt.tz_localize("dateutil/America/New_York"), {"model": "y ~ trend()"}),
        (DAY.dt.tz_localize(tz.tzoffset("CET", 19800)), {}),
        (pd.date_range("2015", periods=N, freq="7D").strftime("%G%V"), {"model": "y ~ trend()"}),
        (DAY.dt.strftime("%d/%m/%Y"), {"model": "y ~ trend()"}),
        (DAY, {"model": "y ~ 0 + poly(trend(), 2)"}),
        (DAY.dt.date, {"model": "y ~ np.tanh(x)"}),
        (pd.period_range("1950Q1", periods=N, freq="Q"), {"model": "y ~ season(2)"}),
        (1900 + np.arange(N) / 12, {"missing": "drop"}),
    ],
)
def test_saving_makes_no_difference(path, labels, options):
    data = DATA.assign(date=labels, x=DATA.x.mask((DATA.index == 110) & ("missing" in options)))
    first = start(data=data, **options)
    watch = reloaded(reloaded(reloaded(first, path).update(data[100:101]), path).update(data), path)
    expected = first.update(data[100:])
    assert finding(watch) == finding(expected)
    assert watch.summary() == expected.update(data[:0]).summary()
    assert str(watch.last_label).startswith(str(data.date[N - 1]))


def test_a_restart_that_is_waiting_is_saved(path):
    waiting = start().update(DATA[:230]).restart()
    assert finding(reloaded(waiting, path).update(DATA)) == finding(waiting.update(DATA))


def test_the_released_file_carries_on_as_a_new_monitor_would():
    found = nsts.load_monitor(RELEASED).update(DATA)
    expected = nsts.monitor(RELEASED_MODEL, DATA[:30], time="date", check_history=False)
    assert (found.n_new, found.revised) == (N - 40, ())
    np.testing.assert_allclose(found.evidence, expected.update(DATA).evidence, rtol=1e-8)


@given(st.floats(0, 0.999), st.booleans())
def test_a_cut_or_a_changed_digit_is_noticed(path, share, cut):
    text = RELEASED.read_text()
    digits = [i - 1 for i, char in enumerate(text) if char == "." and text[i - 1] in "01"]
    at = digits[int(share * len(digits))]
    path.write_text(text[:at] if cut else f"{text[:at]}7{text[at + 1 :]}")
    with pytest.raises(InputError, match="is damaged"):
        nsts.load_monitor(path)


@pytest.mark.parametrize("names", [["year", "month"], ["year", "period"], ["date", "hour"]])
def test_tuples_stay_tuples_and_count_as_time(names, tmp_path):
    t = np.arange(72)
    first = pd.date_range("2020", periods=6).date if "date" in names else np.arange(2000, 2006)
    index = pd.MultiIndex.from_arrays([first[t // 12], 1 + t % 12], names=names)
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=72)}, index)
    nsts.monitor("y ~ trend()", table[:48], check_history=False).save(tmp_path / "state")
    watch = nsts.load_monitor(tmp_path / "state").update(table[48:52])
    watch = watch.update(table[52:53].reset_index()).update({"y": 0.0}, time=index[53])
    watch.save(tmp_path / "state")
    again = nsts.load_monitor(tmp_path / "state").update(table[55:57])
    assert (again.last_label, again.n_monitored) == (index[56], 8)
    assert again.n_absent == watch.n_absent + 1
    assert again.labels.tolist() == index[: len(again.labels)].tolist()
    with pytest.raises(InputError, match="times as in the history"):
        again.update({"y": 0.0}, time=(index[57][0], 99))


def test_other_files_are_refused(path):
    path.write_text(RELEASED.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        nsts.load_monitor(path)
    with pytest.raises(InputError, match="cannot read"):
        nsts.load_monitor(path.with_name("absent.json"))
    for act in (nsts.load_monitor, start().save):
        for name in (None, 3, "", "a\0"):
            with pytest.raises(InputError, match="path must be"):
                act(name)
    for change in (
        lambda record: record["state"]["odds"].pop(),
        lambda record: record["settings"]["loss"].update(kind="CustomLoss"),
        lambda record: record["model"]["clock"].update(zone="dateutil/../x"),
    ):
        with pytest.raises(InputError, match="is damaged"):
            nsts.load_monitor(rewritten(path, change))


@pytest.mark.parametrize(
    "term",
    [
        "open('ran', 'w')",
        "{x.to_csv('ran')}",
        "np.save('ran', x)",
        "I(pd.Series(x).to_csv('ran'))",
        "I(`open`('ran', 'w'))",
        "I((`lambda`: open('ran', 'w'))())",
        "I([open('ran', 'w') for _ in x])",
        "lag(x, k=open('ran', 'w'))",
        "log(x, **{'out': x})",
        "center(x, _state=x)",
        "I(f'{x}')",
        """center(g == '"+str(open("ran","w"))+"')""",
        "I(x + 9 ** I(999999999))",
        "I('a' * 999999999)",
        "I(open)",
        "lag(x).to_csv('ran')",
        "poly(x, 999999999)",
        "poly(x, 2, _state=x)",
        "poly(open('ran', 'w'), 2)",
    ],
)
def test_formulas_that_could_run_code_are_refused(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"cannot hold|no column|cannot be read"):
        start(f"y ~ {term}")
    file = rewritten(tmp_path / "w", lambda record: record["model"].update(formula=f"y ~ {term}"))
    with pytest.raises(InputError, match=r"cannot hold|no column|cannot be read"):
        nsts.load_monitor(file)
    assert os.listdir() == ["w"]


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file(step, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    start().save(tmp_path / "w")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(InputError, match="No space"):
        start().update(DATA).save(tmp_path / "w")
    assert nsts.load_monitor(tmp_path / "w").n_monitored == 0
    assert os.listdir(tmp_path) == ["w"]
