"""Named rules, the user's candidates and ``sensitivity`` in the series and smooth families."""

import json
import lzma
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts.cli import main
from jaxnsts.core._series.block_length import simulated_errors
from tests import series_formulas as plain
from tests.contracts.stored_results import RELEASED
from tests.procedures.test_smooth import N, T, arx, table

X = plain.volatile()


@pytest.fixture(scope="module")
def released():
    return pickle.loads(lzma.decompress((RELEASED / "0.1.0.xz").read_bytes()))[0]


def figures(result):
    return [result.pvalue] if hasattr(result, "pvalue") else [result.lower, result.upper]


def assert_rows_are_separate_runs(run, name, values):
    result = run(**{name: values})
    found = pickle.loads(pickle.dumps(result)).sensitivity()
    assert (found.index.name, list(found.index)) == (name, values)
    assert list(found.index[found.pop("chosen")]) == [getattr(result, name)]
    expected = [figures(run(**{name: value})) for value in values]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    np.testing.assert_allclose(found.loc[getattr(result, name)], figures(result), rtol=1e-8)
    assert len(np.unique(expected, axis=0)) > 1
    return result


@pytest.mark.usefixtures("inner")
def test_the_simulated_block_has_the_least_error():
    keys = [jax.random.fold_in(jax.random.key(0), chunk) for chunk in range(16)]
    normals = [multiplier_matrix(k, "gaussian", size=100, width=256, dtype="float32") for k in keys]
    z, errors = np.hstack(normals).T.astype(float), {}
    z -= z.mean(axis=1, keepdims=True)
    for k in range(4, 26):
        blocks = z[:, : 100 // k * k].reshape(len(z), -1, k)
        tau = np.sqrt(np.mean(k * blocks.mean(axis=2) ** 2 / blocks.var(axis=2), axis=1))
        errors[k] = np.mean((tau - 1) ** 2)
    found = simulated_errors(jnp.array([5, 11, 20]), 128, jnp.int32(100))
    np.testing.assert_allclose(found, [errors[k] for k in (5, 11, 20)], rtol=1e-4)
    assert nsts.mean_interval(X, block="simulated").block == min(errors, key=errors.get)
    # 13 is nearer to the formula's 12, but leaves more rows out.
    assert errors[10] < errors[13]
    assert nsts.mean_change_test(X, block=["simulated", 10, 13]).block == 10
    assert nsts.mean_change_test(X, block=[10, 13]).block == 13


def test_the_priestley_chao_trend_follows_the_formula():
    x, t = X + 50 + 4 * np.cos(np.arange(100) / 15), np.arange(1, 101) / 100
    result = nsts.autocovariance_change_test(x, smoother="priestley-chao", window=4)
    assert result.bandwidth == pytest.approx(0.05 / 3)
    weights = stats.norm.pdf((t[:, None] - t) / result.bandwidth) / (100 * result.bandwidth)
    trend = x.mean() + weights @ (x - x.mean())
    np.testing.assert_allclose(result.trend, trend, rtol=1e-12)
    z = ((x - trend)[:-1] * (x - trend)[1:])[4:95]
    z -= z.mean()
    assert result.statistic == pytest.approx(
        abs(z.cumsum()).max() / (100 * plain.bartlett(z, 4)) ** 0.5
    )
    assert result.sensitivity("trim").query("chosen")["pvalue"].item() == pytest.approx(
        result.pvalue
    )
    with pytest.warns(nsts.AccuracyWarning, match="biased within three bandwidths"):
        nsts.autocovariance_change_test(x, smoother="priestley-chao", window=4, bandwidth=0.1)


def test_contrasts_by_block():
    def run(**options):
        return nsts.mean_contrast(X, breaks=39, weights=[-2, 1], replicates=99, seed=5, **options)

    assert assert_rows_are_separate_runs(run, "block", [5, 11, 30]).block == 11


def test_a_change_test_by_trim():
    def run(trim):
        return nsts.variance_change_test(X, method="cusum", trim=trim, replicates=99)

    found = run(0.1).sensitivity("trim", [0.07, 0.45])
    assert list(found["pvalue"]) == [run(trim).pvalue for trim in (0.07, 0.1, 0.45)]
    assert found["pvalue"].nunique() > 1


def test_a_refused_candidate_is_nan():
    x = np.where(np.arange(64) < 6, 0, X[:64])
    result = nsts.mean_change_test(x, replicates=39)
    assert list(result.sensitivity(values=[5, 20])["pvalue"].isna()) == [True, False, False]


def test_autocovariances_by_window_and_bandwidth():
    def run(**options):
        return nsts.autocovariance_change_test(X, **options)

    assert assert_rows_are_separate_runs(run, "window", [1, 6, 40]).window == 6
    usual = run().bandwidth
    assert run(bandwidth=[usual / 3, usual * 2, usual * 5]).bandwidth == usual * 2


def test_the_smooth_test_by_bandwidth():
    def run(**options):
        return nsts.smooth_change_test("y ~ x", table(ar=(1, -0.5)), replicates=99, **options)

    assert assert_rows_are_separate_runs(run, "bandwidth", [0.05, 0.15, 0.5]).bandwidth == 0.15


def test_aic_chooses_among_the_orders_given():
    frame = table(ar=(1, -0.2, -0.5))

    def run(**options):
        return nsts.smooth_change_test("y ~ x", frame, replicates=99, **options)

    assert assert_rows_are_separate_runs(run, "ar_order", [0, 2, 9]).ar_order == 2
    assert run(ar_order=[0, 1, 9]).ar_order == 9
    assert nsts.fit_time_varying("y ~ x", frame, bandwidth=0.2, ar_order=[0, 3]).ar_order == 3


def test_a_drifting_error_model_is_kept():
    shocks = np.random.default_rng(0).normal(size=N)
    errors = np.where(T < 0.5, *(signal.lfilter([1], [1, a], shocks) for a in (0.7, -0.7)))
    result = nsts.smooth_change_test("y ~ x", table().assign(y=errors), replicates=99)
    old = pickle.loads(pickle.dumps(result))
    assert vars(old).pop("_drifts")
    for each in (result, old):
        assert each.pointwise()["adjusted_pvalue"].min() == result.pvalue
        assert each.sensitivity(values=[0.1, 0.4]).query("chosen")["pvalue"].item() == result.pvalue


def test_rules_for_curves_keep_to_their_candidates():
    frame = table(slope=3 * np.sin(6 * np.pi * T))
    for rule in ("auto", "cv"):
        assert nsts.fit_time_varying("y ~ x", frame, bandwidth=[rule, 0.05, 0.3]).bandwidth == 0.05
        assert nsts.fit_time_varying("y ~ x", table(), bandwidth=[rule, 0.05, 0.3]).bandwidth == 0.3


def test_tvarx_chooses_among_the_orders_given():
    every = nsts.fit_tvarx("y ~ x", arx(), max_order=1, replicates=99)
    some = nsts.fit_tvarx("y ~ x", arx(), order=[(1, 0), (0, 1)], replicates=99)
    expected = every.criteria.where(np.array([[False, True], [True, False]]))
    pd.testing.assert_frame_equal(some.criteria, expected)
    assert some.order == expected.stack().idxmin() != every.order


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mean", None),
        ("mean change", [5, 20]),
        ("autocovariance", [1, 20]),
        ("curve test", [0.3]),
    ],
)
def test_released_results_find_their_own_figures(released, name, values):
    found = released[name].sensitivity(values=values)
    np.testing.assert_allclose(found[found.pop("chosen")].iloc[0], figures(released[name]))
    assert released[name].plot_sensitivity(values=values).has_data()


def test_fits_sweep_their_constancy_tests(released):
    fit = released["curves"]
    found = fit.sensitivity(values=[0.3])
    assert list(found.query("chosen")["pvalue"]) == [fit.constancy_test(j).pvalue for j in (0, 1)]
    assert list(found.xs("a", level="term")["pvalue"]) == list(
        released["curve test"].sensitivity(values=[0.3])["pvalue"]
    )
    for test in (fit.zero_test("Intercept"), fit.zero_test(["Intercept", "a"])):
        assert test.sensitivity(values=[0.3])["pvalue"].iloc[0] == test.pvalue


def test_a_bands_alpha_can_be_swept(x64):
    frame = table()
    y, x = frame["y"].to_numpy(), np.column_stack([np.ones(N), frame["x"]])
    options = {"bandwidth": 0.2, "dependent": False, "replicates": 99}
    found = jax.vmap(
        lambda alpha: core.fit_time_varying(jax.random.key(0), y, x, alpha=alpha, **options)
    )(np.array([0.01, 0.29, 0.005, 1.0]))
    fit = nsts.fit_time_varying("y ~ x", frame, **options)
    np.testing.assert_allclose(found.upper[:2], [fit.band(a)[1] for a in (0.01, 0.29)], atol=1e-6)
    assert [core.Status(int(code)).name for code in found.status[1:]] == [
        "OK",
        *["BAD_ARGUMENT"] * 2,
    ]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (nsts.mean_interval, {"block": [8, 3]}, "block must be a whole number from 4 to 50"),
        (nsts.mean_change_test, {"block": "best"}, "'auto', 'simulated'"),
        (nsts.autocovariance_change_test, {"window": []}, "a list for window needs numbers"),
        (nsts.autocovariance_change_test, {"smoother": "spline"}, "smoother must be"),
        (nsts.smooth_change_test, {"ar_order": [1, 13]}, "ar_order must be"),
        (nsts.fit_time_varying, {"bandwidth": [0.1, 30]}, "Divide a number of rows"),
        (nsts.fit_tvarx, {"order": (1, 0), "ar_order": 1}, "dependent=True"),
        (nsts.fit_tvarx, {"order": [(1, 0), (1, 0, 0)]}, "must be a pair"),
    ],
)
def test_bad_candidates_are_named(function, options, message):
    with pytest.raises(nsts.InputError, match=message):
        function(X, **options)


@pytest.mark.parametrize(
    ("command", "model", "flags", "expected"),
    [
        ("mean-change", "y", "--block simulated,10,13", {"block": 10}),
        ("autocovariance-change", "y", "--window 4,40 --smoother priestley-chao", {"window": 4}),
        ("tvarx", "y ~ x", "--order 1:0,0:1 --replicates 99", {"criterion": "local-bic"}),
    ],
)
def test_commands_take_lists(tmp_path, capsys, command, model, flags, expected):
    data = arx() if command == "tvarx" else pd.DataFrame({"y": X})
    data.to_csv(path := tmp_path / "data.csv", index=False)
    assert main([command, str(path), model, *flags.split(), "--json", "--no-cache"]) == 0
    assert expected.items() <= json.loads(capsys.readouterr().out).items()
