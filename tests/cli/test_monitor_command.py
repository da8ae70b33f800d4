"""``jaxnsts monitor``, as cron would run it."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import jaxnsts as nsts
from jaxnsts._procedures.monitoring.atomic import turn_at
from jaxnsts.cli import main
from tests.procedures.test_monitor import DATA, start

pytestmark = pytest.mark.filterwarnings("always::jaxnsts.DataWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(rows, *flags, model="y ~ x"):
        rows.to_csv("rows.csv", index=False)
        fixed = ["--state", "w.json", "--json", "--no-cache", "--no-check-history"]
        status = main(["monitor", "rows.csv", model, *fixed, *flags])
        out, err = capsys.readouterr()
        return status, json.loads(out or "{}"), err

    return run


@pytest.mark.parametrize("flags", [[], ["--time", "date"], ["--time", "none"]])
def test_whole_files_and_new_rows_count_each_row_once(run, flags):
    assert run(DATA[:100], *flags)[0] == 0
    parts = [DATA[100:101], DATA[100:101], DATA[:0], DATA[:150], DATA[140:160]]
    assert [run(rows)[1]["n_new"] for rows in parts] == [1, 0, 0, 49, 10]
    status, record, _ = run(DATA, *flags)
    assert (status, record["n_monitored"]) == (3, 200)
    assert list(record["evidence"].values()) == pytest.approx(
        start().update(DATA).evidence.tolist()
    )
    assert run(DATA[:0])[0] == 3
    status, record, _ = run(DATA, "--restart")
    assert (status, record["nobs"], record["n_monitored"]) == (0, 100, 0)
    assert sorted(os.listdir()) == ["rows.csv", "w.json"]


@pytest.mark.parametrize(
    ("freq", "parts"), [("MS", "year month"), ("D", "year month day"), ("h", "year month day hour")]
)
def test_a_few_rows_whose_dates_are_split_over_columns(run, freq, parts):
    dates = pd.date_range(end="2020-12-31 23:00", periods=102, freq=freq, normalize=freq != "h")
    dates = dates.append(pd.date_range("2021", periods=1))
    data = DATA[["x", "y"]][:103].assign(**{part: getattr(dates, part) for part in parts.split()})
    assert run(data[:100])[0] == 0
    records = [run(rows)[1] for rows in (data[100:101], data[101:], data)]
    assert [(each["n_new"], each["revised"]) for each in records] == [(1, []), (2, []), (0, [])]


def test_time_none_numbers_the_rows(run):
    assert run(DATA[:100], "--time", "none")[1]["last_label"] == 99


def test_revisions_are_noted_and_refusals_change_nothing(run, tmp_path):
    run(DATA[:100])
    assert "revised" in run(DATA[:110].assign(y=DATA.y + (DATA.index == 7)))[2]
    before, hole = (tmp_path / "w.json").read_bytes(), DATA.assign(y=DATA.y.mask(DATA.index == 150))
    refusals = {
        "has the model y ~ x": run(DATA, model="y ~ 1"),
        "has the alpha 0.05": run(DATA, "--alpha", "0.01"),
        "has the loss Squared": run(DATA, "--loss", "huber"),
        "--sensitivity": run(DATA, "--sensitivity"),
        "--missing drop": run(hole[110:]),
    }
    for message, (status, _, error) in refusals.items():
        assert (status, message in error) == (2, True), error
    assert (tmp_path / "w.json").read_bytes() == before
    assert run(hole[110:], "--missing", "drop")[1]["n_dropped"] == 1
    (tmp_path / "w.json").write_text("{")
    assert (run(DATA)[0], (tmp_path / "w.json").read_text()) == (2, "{")


@pytest.mark.skipif(sys.platform == "win32", reason="there is no lock")
def test_a_run_waits_for_another_and_loses_none_of_its_rows(run):
    run(DATA[:100])
    with ThreadPoolExecutor(1) as pool:
        with turn_at("w.json"):
            first = nsts.load_monitor("w.json")
            second = pool.submit(run, DATA[110:120])
            with pytest.raises(TimeoutError):
                second.result(0.5)
            first.update(DATA[100:110]).save("w.json")
        assert second.result(60)[1]["n_monitored"] == 20
