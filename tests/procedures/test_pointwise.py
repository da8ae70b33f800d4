"""Kapetanios's tests at single times."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnsts as nsts
from jaxnsts.cli import main
from tests.core.test_smooth import KEY, N, path, regression
from tests.procedures.test_smooth import T, table


def shaded(ax):
    return [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]


def test_pvalues_follow_algorithm_1():
    (y, x), count = regression(), 19
    options = {"statistic": "level", "norm": "euclidean", "points": 10, "bandwidth": 0.2}
    result = nsts.smooth_change_test(y, x, method="iid", summary="ave", replicates=count, **options)
    first = jax.random.split(jax.random.fold_in(KEY, 0))[0]
    rows = np.asarray(jax.random.randint(first, (N, 256), 0, N, jnp.int32))
    fitted, observed = x @ np.linalg.lstsq(x, y)[0], path(y, x, **options)
    draws = np.array([path(fitted + (y - fitted)[rows[:, b]], x, **options) for b in range(count)])
    own = (1 + np.sum(draws >= observed, axis=0)) / (count + 1)
    adjusted = (1 + np.sum(draws.max(axis=1)[:, None] >= observed, axis=0)) / (count + 1)
    found = result.pointwise()
    assert list(found) == ["statistic", "pvalue", "adjusted_pvalue"]
    assert list(found.index) == list(range(19, N, 20))
    np.testing.assert_allclose(found, np.column_stack([observed, own, adjusted]), rtol=1e-6)
    assert (own < adjusted).any()


def test_the_plot_shades_the_rows_that_reject():
    frame = table(slope=1.5 * (T > 0.7), ar=(1, -0.4)).reset_index(drop=True)
    result = nsts.smooth_change_test("y ~ x", frame, replicates=199)
    found = result.pointwise()
    assert found["adjusted_pvalue"].min() == result.pvalue
    for column, ax in [
        ("adjusted_pvalue", result.plot()),
        ("pvalue", result.plot(simultaneous=False)),
    ]:
        inside = [any(a <= time <= b for a, b in shaded(ax)) for time in found.index]
        assert inside == list(found[column] <= 0.05)
    assert found["adjusted_pvalue"][139] <= 0.05 < found["pvalue"][19]
    assert not shaded(nsts.smooth_change_test("y ~ x", table(), replicates=199).plot())


def test_the_asymptotic_method_uses_the_limit_laws():
    with pytest.warns(nsts.AccuracyWarning):
        result = nsts.smooth_change_test("y ~ x", table(), method="asymptotic")
    found = result.pointwise()
    np.testing.assert_allclose(found["pvalue"], stats.chi2.sf(found["statistic"], 2))
    assert found["adjusted_pvalue"].min() == pytest.approx(result.pvalue)


def test_command(tmp_path, capsys):
    table().to_csv(tmp_path / "data.csv", index=False)
    flags = ["--pointwise", "--json", "--no-cache"]
    assert main(["smooth-change", str(tmp_path / "data.csv"), "y ~ x", *flags]) == 0
    found = json.loads(capsys.readouterr().out)["pointwise"]["pvalue"]
    expected = nsts.smooth_change_test("y ~ x", table()).pointwise()["pvalue"]
    assert list(found.values()) == list(expected)
