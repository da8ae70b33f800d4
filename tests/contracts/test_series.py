"""What the single-series procedures share: JAX transforms, results and the command line."""

import functools
import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxnsts as nsts
from jaxnsts import core, simulate
from jaxnsts.cli import main
from tests import series_formulas as plain

X = plain.volatile()
CASES = {
    "mean": ("mean_interval", {}, "upper"),
    "block-mean": ("mean_interval", {"method": "studentized-block"}, "lower"),
    "mean-contrast": ("mean_contrast", {"breaks": 40}, "upper"),
    "mean-change": ("mean_change_test", {"method": "cusum"}, "statistic"),
    "variance-change": ("variance_change_test", {}, "statistic"),
    "autocovariance-change": ("autocovariance_change_test", {}, "pvalue"),
    "joint": ("autocovariance_change_test", {"lag": (0, 1)}, "statistic"),
}


def in_core(case):
    name, options, _ = CASES[case]
    return functools.partial(getattr(core, name), jax.random.key(0), replicates=300, **options)


def in_analysis(case, *args, **more):
    name, options, _ = CASES[case]
    labelled = {"breaks": 39} if "breaks" in options else options
    return getattr(nsts, name)(*args, replicates=300, **labelled | more)


@pytest.mark.parametrize("case", CASES)
def test_core_matches_the_analysis(x64, case):
    field, result, expected = CASES[case][2], in_core(case)(X), in_analysis(case, X)
    assert float(getattr(result, field)) == pytest.approx(getattr(expected, field), rel=1e-9)
    np.testing.assert_allclose(result.draws, [] if expected.draws is None else expected.draws, 1e-8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_core_in_float32_with_padding_and_failures(x64, case):
    field, name = CASES[case][2], "window" if "autocov" in CASES[case][0] else "block"
    series = np.stack([X + 100, X, X, np.ones(100), np.where(np.arange(100) == 7, np.inf, X)])
    padded = np.pad(series, ((0, 0), (0, 9)), constant_values=np.nan).astype(np.float32)
    batch = jax.vmap(lambda x, size: in_core(case)(x, length=100, **{name: size}))
    result = batch(padded, jnp.array([8, 11, 99, 8, 8]))
    statuses = [core.Status(int(code)).name for code in result.status]
    assert statuses == ["OK", "OK", "BAD_ARGUMENT", "EXACT_FIT", "NOT_FINITE"]
    assert {leaf.dtype for leaf in result if leaf.dtype.kind == "f"} == {np.dtype("float32")}
    expected = [in_analysis(case, series[i], **{name: size}) for i, size in enumerate((8, 11))]
    values = [getattr(each, field) for each in expected] + [np.nan] * 3
    np.testing.assert_allclose(getattr(result, field), values, rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_core_lowers_for_cuda_without_n_by_n_or_n_by_b_arrays(case):
    n = 40_000
    function = functools.partial(in_core(case), replicates=10_000)
    shape = jax.ShapeDtypeStruct((n,), jnp.float32)
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(shape).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", module))
    assert n <= max(math.prod(map(int, text.split("x")[:-1])) for text in shapes) < 32 * n


@pytest.mark.parametrize("case", CASES)
def test_results_describe_and_plot_themselves(case):
    frame = pd.DataFrame({"x": X, "day": pd.date_range("2020-01-01", periods=100)})
    frame.loc[99, "x"] = np.nan
    more = {"breaks": "2020-02-09"} if case == "mean-contrast" else {}
    result = in_analysis(case, "x", frame, time="day", missing="drop", **more)
    record, field = json.loads(json.dumps(result.to_dict(), allow_nan=False)), CASES[case][2]
    assert (record[field], record["n_dropped"]) == (getattr(result, field), 1)
    assert "from 2020-01-01 to 2020-04-08" in result.summary()
    assert result.plot().get_xlabel() == "day"


@pytest.mark.parametrize(
    ("case", "command", "options"),
    [
        ("mean", "mean --block 9 --alpha 0.1", {"block": 9, "alpha": 0.1}),
        ("mean-contrast", "mean-contrast --breaks 39 --weights=-2,1", {"weights": [-2, 1]}),
        ("mean-change", "mean-change --method cusum --seed 3", {"seed": 3}),
        ("variance-change", "variance-change --block 9", {"block": 9}),
        ("autocovariance-change", "autocovariance-change --lag 2", {"lag": 2}),
        ("joint", "autocovariance-change --lag 0,1 --window 6", {"window": 6}),
    ],
)
def test_command_line(tmp_path, capsys, case, command, options):
    path, (name, *flags) = tmp_path / "series.csv", command.split()
    pd.DataFrame({"t": range(100), "x": X}).to_csv(path, index=False)
    shared = ["--time", "t", "--replicates", "300", "--json", "--no-cache"]
    assert main([name, str(path), "x", *flags, *shared]) == 0
    field, record = CASES[case][2], json.loads(capsys.readouterr().out)
    assert record[field] == pytest.approx(getattr(in_analysis(case, X, **options), field))


@pytest.mark.parametrize(("errors", "dependence"), [("B1", 0.8), ("B2", 2.1)])
def test_modulated_errors_have_unit_variance(errors, dependence):
    x = simulate.li_modulated(
        jax.random.key(0), 60_000, errors=errors, dependence=dependence, shift=1
    )
    np.testing.assert_allclose([x[:20_000].mean(), x[20_000:].mean()], [0, 1], atol=0.02)
    np.testing.assert_allclose([x[:20_000].std(), x[30_000:].std()], [0.2, 0.6], rtol=0.03)


@pytest.mark.parametrize(("model", "expected"), [(1, [0.2, 0.6]), (2, [0.4, 0.0])])
def test_autocovariance_models_change_their_first_autocorrelation(model, expected):
    n = 60_000
    x = simulate.li_autocovariance(jax.random.key(0), n, model=model, change=0.4)
    parts = np.split(np.asarray(x) - np.cos(2 * np.pi * np.arange(1, n + 1) / n), [25_000])
    np.testing.assert_allclose(
        [np.corrcoef(e[1:], e[:-1])[0, 1] for e in parts], expected, atol=0.02
    )
