"""Screening the groups of a long table, and exporting the result."""

import csv
import io
import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import jaxnsts as nsts
from jaxnsts.cli import main

QUICK = {"method": "gradient", "time": "year"}


def group(name, n, jump=0.0):
    x, noise = np.random.default_rng(n).normal(size=(2, n))
    y = x + noise + jump * (np.arange(n) >= n // 2)
    return pd.DataFrame({"id": name, "year": 2020 - np.arange(n)[::-1], "x": x, "y": y})


GROUPS = {"steady": group("steady", 90), "=1+1": group("=1+1", 120, 3), "c": group("c", 61)}
LONG = pd.concat([*GROUPS.values(), group("short", 5)], ignore_index=True)


def test_each_group_is_tested_as_it_would_be_alone():
    shuffled = LONG.sort_values("year", kind="stable")
    table = nsts.screen(shuffled, model="y ~ x", by="id", time="year", seed=3)
    assert (table.index.name, set(table.index)) == ("id", {*GROUPS, "short"})
    for name, rows in GROUPS.items():
        alone, row = nsts.stability_test("y ~ x", rows, time="year", seed=3), table.loc[name]
        for field in ("pvalue", "statistic", "break_label", "window", "nobs"):
            assert row[field] == getattr(alone, field)
    assert list(table.index[table["changed"]]) == ["=1+1"]
    assert "too few rows" in table.loc["short", "error"]
    tested = table.loc[list(GROUPS)]
    expected = multipletests(tested["pvalue"], method="fdr_bh")[1]
    np.testing.assert_allclose(tested["adjusted_pvalue"], expected)
    assert pickle.loads(pickle.dumps(table)).summary() == table.summary()


def test_a_note_that_holds_for_every_group_is_given_once():
    with pytest.warns(nsts.DataWarning, match="time order") as notes:
        nsts.screen(LONG[::-1], model="y ~ x", by="id", **QUICK)
    assert len(notes) == 1


def test_lags_stay_inside_their_group():
    table = nsts.screen(LONG, model="y ~ lag(y)", by="id", **QUICK)
    assert table["nobs"].tolist()[:3] == [89, 119, 60]
    assert (
        table.loc["c", "pvalue"] == nsts.stability_test("y ~ lag(y)", GROUPS["c"], **QUICK).pvalue
    )


def test_without_a_model_the_level_is_tested():
    expected = nsts.stability_test("y", GROUPS["c"], **QUICK).pvalue
    assert nsts.screen(LONG.drop(columns="x"), by="id", **QUICK).loc["c", "pvalue"] == expected
    indexed = LONG.set_index(["id", "year"])
    table = nsts.screen(indexed, by="id", columns=["x", "y"], method="gradient")
    assert table.loc[("c", "y"), "pvalue"] == expected
    assert table.loc[("=1+1", "y"), "break_label"] == 1960
    assert len(json.loads(json.dumps(table.to_dict()))["series"]) == 8


def test_groups_by_two_columns_keep_a_missing_label():
    data = LONG.assign(kind=np.where(LONG["id"] == "c", None, "k"))
    table = nsts.screen(data, model="y ~ .", by=["kind", "id"], **QUICK)
    assert table["nobs"].tolist() == [90, 120, 61, 5]
    assert table["pvalue"].iloc[2] == nsts.stability_test("y ~ x", GROUPS["c"], **QUICK).pvalue


def test_a_small_pvalue_is_refined_until_it_can_stand_out():
    table = nsts.screen(LONG, model="y ~ x", by="id", replicates=39, **QUICK)
    row = table.loc["=1+1"]
    assert row["replicates"] > 39 and row["changed"]
    alone = nsts.stability_test("y ~ x", GROUPS["=1+1"], replicates=row["replicates"], **QUICK)
    assert row["pvalue"] == alone.pvalue


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "y ~ x"}, "give it with by"),
        ({"model": "y ~ x", "by": "id", "columns": ["y"]}, "without columns"),
        ({"by": "id"}, r"2 columns of values \['x', 'y'\]"),
        ({"by": "ids", "model": "y"}, "did you mean 'id'"),
        ({"by": "id", "model": "y ~ z"}, "no column 'z'"),
    ],
)
def test_a_fault_in_the_call_is_an_error(options, message):
    with pytest.raises(nsts.InputError, match=message):
        nsts.screen(LONG, **options, **QUICK)


def test_the_command_line(tmp_path, capsys):
    repeated = group("twice", 70).replace({"year": {2019: 2020}})
    pd.concat([LONG, repeated]).to_csv(path := tmp_path / "long.csv", index=False)
    flags = ["--method", "gradient", "--json", "--no-cache"]
    assert main(["stability", str(path), "y ~ x", *flags]) == 2
    assert "--where id=steady" in capsys.readouterr().err
    assert main(["stability", str(path), "y ~ x", "--where", "id==1+1", *flags]) == 0
    alone = json.loads(capsys.readouterr().out)
    assert main(["screen", str(path), "--model", "y ~ x", "--by", "id", *flags]) == 0
    rows = json.loads(capsys.readouterr().out)["series"]
    assert (rows["=1+1"]["pvalue"], rows["=1+1"]["break_label"]) == (alone["pvalue"], 1960)
    assert "repeats the label 2020" in rows["twice"]["error"]


def test_exports_keep_text_as_text():
    data = LONG.rename(columns={"id": "@id"}).assign(year=[f"+{year}x" for year in LONG["year"]])
    table = nsts.screen(data, model="y ~ x", by="@id", **QUICK)
    header, _, row, *_ = csv.reader(io.StringIO(table.to_csv()))
    assert (header[0], row[0], row[6]) == ("'@id", "'=1+1", "'+1960x")
    assert float(row[2]) == table["pvalue"].iloc[1]
    table.to_excel(stream := io.BytesIO(), engine="openpyxl")
    cells = [cell for line in openpyxl.load_workbook(stream).active for cell in line]
    assert "f" not in {cell.data_type for cell in cells}
    assert (table.index[1], table["break_label"].iloc[1]) == ("=1+1", "+1960x")
