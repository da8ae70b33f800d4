"""The command line and the report."""

import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

import jaxnsts as nsts
from jaxnsts.cli import main
from tests import oracles

Y, X = oracles.regression(0)
FRAME = pd.DataFrame(
    {"day": pd.date_range("2020", periods=120), "y": Y, "a": X[:, 1], "b": X[:, 2]}
)


@pytest.fixture
def table(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    environment.pop("TF_CPP_MIN_LOG_LEVEL")
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)


def test_json_is_the_librarys_result(table, capsys):
    arguments = ["stability", table, "y ~ a + b", "--loss", "quantile:0.2", "--time", "day"]
    assert main([*arguments, "--window", "5", "--json", "--no-cache"]) == 0
    expected = nsts.stability_test(
        "y ~ a + b", FRAME, loss=nsts.Quantile(0.2), time="day", window=5
    )
    assert json.loads(capsys.readouterr().out) == expected.to_dict()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["stability", "y ~ a + b", "--terms", "a"], "coefficient of a"),
        (["breaks", "y ~ a + b", "--n-breaks", "1"], "1 break, as asked"),
        (["fit", "y ~ a + b", "--constraints", "a >= 0, b >= 0"], "binding"),
        (["fit", "y ~ a + b", "--loss", "quantile:0.25,0.75"], "0.75"),
        (["intervals", "y ~ a + b", "--terms", "a + b", "--alpha", "0.1"], "a + b"),
        (["region", "y ~ a + b", "--terms", "a", "b"], "joint confidence region"),
        (["test", "y ~ a + b", "a = 0", "--constraints", "a >= 0, b >= 0"], "departure from a = 0"),
        (["arch", "y"], "ARCH effects"),
        (["screen"], "of 3 series"),
    ],
)
def test_each_command_prints_text_and_json_and_plots(arguments, words, table, tmp_path, capsys):
    command = [arguments[0], table, *arguments[1:], "--no-cache"]
    assert main([*command, "--plot", str(tmp_path / "plot.png")]) == 0
    assert words in " ".join(capsys.readouterr().out.split())
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["version"] == nsts.__version__


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["y ~ c"], "no column 'c'"),
        (["y ~ a", "--loss", "quantile:50"], "tau"),
        (["y ~ a", "--loss", "cubic"], "--loss cubic"),
        (["y ~ a", "--window", "2.5"], "window"),
        (["y ~ a", "--replicates", "10000000000000"], "GB.*lower replicates"),
        (["y ~ a", "--devices", "99"], "devices"),
        (["y ~ a + b", "--plot", "no/such/folder.png"], "cannot write"),
        ([], "FORMULA"),
    ],
)
def test_bad_input_is_one_line_and_status_two(arguments, words, table, capsys):
    assert main(["stability", table, *arguments, "--no-cache"]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.fullmatch(f"jaxnsts: error: .*{words}.*\n", printed.err)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from jaxnsts.cli._main import build_parser; build_parser().format_help()", "jax numpy"),
        ("from jaxnsts.core import *; from jaxnsts.simulate import *", "pandas matplotlib jaxopt"),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    loaded = python("-c", f"{code}; import sys; print(*sys.modules)").stdout.split()
    assert "jaxnsts" in loaded
    assert not set(absent.split()) & set(loaded)


def test_cache_is_private_mends_itself_and_changes_no_result(tmp_path):
    command, folder = (
        ["-m", "jaxnsts", "stability", "example:nile", "flow", "--json"],
        tmp_path / "c",
    )
    first, second = (python(*command, JAXNSTS_CACHE_DIR=str(folder)) for _ in range(2))
    assert (first.stderr, json.loads(first.stdout)["break_label"]) == ("", 1898)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert folder.stat().st_mode & 0o077 == 0
    kept = set(folder.glob("jit_program-*-cache"))
    assert not list(folder.glob("jit_find_steps*")), "the search would be traced in every run"
    entries = [min(kept, key=lambda path: path.stat().st_size), *set(folder.iterdir()) - kept]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    third = python(*command, JAXNSTS_CACHE_DIR=str(folder))
    assert (third.stdout, third.stderr) == (first.stdout, "")
    assert entries[0].stat().st_size > 100
    fourth = python(*command, JAXNSTS_CACHE_DIR=str(folder))
    assert (fourth.stdout, fourth.stderr) == (first.stdout, "")


def test_sensitivity_prints_a_row_for_each_candidate(tmp_path, capsys):
    command = ["stability", "example:nile", "flow", "--method", "gradient", "--no-cache"]
    plot = ["--plot", str(tmp_path / "plot.png")]
    assert main([*command, "--window", "3,7,12", "--sensitivity", "--json", *plot]) == 0
    table = json.loads(capsys.readouterr().out)["table"]
    assert list(table["window"].values()) == [3, 7, 12]
    assert sum(table["chosen"].values()) == 1
    assert main([*command, "--sensitivity", "bandwidth"]) == 2


def test_a_shared_cache_folder_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.warns(nsts.DataWarning, match="other users"):
        assert nsts.use_cache(tmp_path) is None


@pytest.mark.parametrize("change", ["breaks", "smooth"])
def test_report_is_self_contained_and_escaped(change, tmp_path, capsys):
    name = "<script>$\\oops$ & co"
    FRAME.rename(columns={"a": name}).to_csv(tmp_path / "data.csv", index=False)
    arguments = [str(tmp_path / "data.csv"), f"y ~ `{name}` + b", "-o", str(tmp_path / "out.html")]
    assert main(["report", *arguments, "--change", change, "--seed", "7", "--no-cache"]) == 0
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert page.count("<img") == 6
    assert "No evidence of a change" in page
    assert not re.search(r"\bstable\b", page)
    assert re.search(rf"seed</th><td[^>]*>7<.*{re.escape(nsts.__version__)}", page)
    assert "out.html" in capsys.readouterr().out
