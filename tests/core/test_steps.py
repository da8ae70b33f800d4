"""The parts of the search for steps, against plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, signal, special, stats

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._base.tracing import for_numpy
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts.core._breaks import confirm, noise, regimes, scale, search
from jaxnsts.core._breaks.problem import pose
from jaxnsts.core._stability.combined import StepEvidence, combine
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("numpy", [False, True])
def test_the_scales_posterior_is_the_sum_over_all_paths(numpy):
    likelihoods = np.random.default_rng(0).random((3, 16)) ** 4
    joint = sum(
        prior * np.einsum("a,ab,b,bc,c->abc", first, moves, second, moves, third) / 16
        for first, second, third in [likelihoods]
        for prior, moves in zip(scale._CHAINS[:, 0], scale._transitions(), strict=True)
    )
    with for_numpy(numpy):
        posterior, log_likelihood = jax.jit(scale._smooth)(likelihoods)
    assert log_likelihood == pytest.approx(np.log(joint.sum()))
    margins = [joint.sum(axis=others) / joint.sum() for others in [(1, 2), (0, 2), (0, 1)]]
    np.testing.assert_allclose(posterior, margins, rtol=1e-10)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_numpys_filter_survives_a_scale_that_jumps_in_every_cell(dtype, rtol):
    likelihoods = np.eye(16, dtype=dtype)[5 * np.arange(29) % 16] + dtype(1e-9)
    with for_numpy(True):
        posterior, log_likelihood = jax.jit(scale._smooth)(likelihoods)
    expected = jax.jit(scale._smooth)(likelihoods)
    np.testing.assert_allclose(posterior, expected[0], rtol=rtol)
    assert log_likelihood == pytest.approx(float(expected[1]), rel=rtol)


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace(), stats.t(6)], ids=["n", "l", "t"])
def test_tails_are_measured_from_the_normals(law):
    sizes, real = abs(law.ppf(np.arange(0.5, 1e5) / 1e5)), np.arange(100_100) < 1e5
    found = noise._tails(jnp.pad(sizes, (0, 100), constant_values=50), real)
    assert found == pytest.approx(np.log(2 / np.pi * law.var() / law.expect(abs) ** 2), abs=0.003)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_a_cells_likelihoods_are_students_however_far_its_rows_stray(dtype, rtol):
    rng, real = np.random.default_rng(0), np.arange(200).reshape(50, 4) < 194
    sizes = real * 10 ** rng.uniform(-14, 14, size=(50, 4))
    sizes[:2] = [[1e-14], [1e14]]
    law, sds = stats.t(scale.FREEDOM), np.exp(scale._LOG_SCALES)
    logs = law.logpdf(np.sqrt(scale.FREEDOM * sizes)[..., None] / sds) - law.logpdf(0) - np.log(sds)
    logs = (real[..., None] * logs).sum(axis=1)
    shares, deviance = scale._likelihoods(jnp.asarray(sizes, dtype), jnp.asarray(real, dtype))
    np.testing.assert_allclose(shares, np.exp(logs.T - logs.max(axis=1)).T, rtol=rtol, atol=1e-30)
    assert deviance == pytest.approx(-2 * logs.max(axis=1).sum(), rel=rtol)


@pytest.mark.usefixtures("inner")
def test_the_scale_follows_a_burst_and_its_deviance_is_students():
    sds = np.repeat([1, 5, 1], [200, 60, 252])
    shocks = sds * np.random.default_rng(0).standard_t(scale.FREEDOM, 512)
    precision, _, deviance = jax.jit(scale.fit_scale)(shocks**2, np.int32(512))
    np.testing.assert_allclose(np.asarray(precision)[[100, 230, 400]] ** -0.5, [1, 5, 1], rtol=0.35)
    # Against the true scales, the chain pays for two jumps, and a floor adds to each square.
    law = stats.t(scale.FREEDOM)
    known = -2 * np.sum(law.logpdf(shocks / sds) - law.logpdf(0) - np.log(sds))
    assert 0 < deviance - known < 0.2 * 512
    tripled = jax.jit(scale.fit_scale)(9 * shocks**2, np.int32(512))[2]
    assert tripled - deviance == pytest.approx(512 * np.log(9))


@pytest.mark.parametrize("period", [4, 365])
@pytest.mark.usefixtures("inner")
def test_the_filter_and_its_transpose_are_a_banded_matrix(period):
    rng, n = np.random.default_rng(0), 400
    taps, drift, seasonal, values = (rng.normal(size=k) / 9 for k in (12, n, 2, n))
    sieve = noise.Filter(taps, drift, seasonal, np.int32(period))
    terms = zip([*range(1, 13), period, period + 1], [*taps, *seasonal], strict=True)
    matrix = np.eye(n) - np.diag(drift[1:], -1) - sum(c * np.eye(n, k=-lag) for lag, c in terms)
    matrix[0, 0] = np.sqrt(1 - (taps.sum() + drift[0]) ** 2)
    np.testing.assert_allclose(sieve.shocks(values), matrix @ values, atol=1e-14)
    np.testing.assert_allclose(jax.jit(noise.Filter.spread)(sieve, values), values @ matrix)


def test_the_sliding_maximum_is_scipys():
    values, most = (
        np.random.default_rng(0).random(300),
        jax.jit(search._nearby_most, static_argnums=2),
    )
    for reach in range(1, 129):
        expected = ndimage.maximum_filter1d(values, 2 * reach + 1, mode="constant")
        np.testing.assert_array_equal(most(values, reach, 128), expected)


def test_noise_terms_are_chosen_by_forward_selection():
    rng, n = np.random.default_rng(1), 200
    table = rng.normal(size=(n, len(noise._PRICES)))
    target = table[:, [0, 6, 9]] @ [0.6, -0.4, 0.3] + rng.normal(size=n)

    def fit(columns):
        coefs = np.linalg.lstsq(table[:, columns], target)[0]
        squares = np.sum((target - table[:, columns] @ coefs) ** 2)
        return n * np.log(squares) + noise._PRICES[columns].sum(), columns, coefs

    best = fit([])
    for _ in range(5):
        more = [fit([*best[1], j]) for j in range(table.shape[1]) if j not in best[1]]
        best = min([best, *more], key=lambda found: found[0])
    both = np.column_stack([table, target])
    setting = noise.Setting(jnp.int32(n), 4, 0, 0, True)
    terms, price = noise._choose_terms(jnp.asarray(both.T @ both), 0.0, setting)
    assert set(np.flatnonzero(terms)) == set(best[1]) >= {0, 6, 9}
    np.testing.assert_allclose(np.asarray(terms)[best[1]], best[2], rtol=1e-9)
    assert price == noise._PRICES[best[1]].sum()


@pytest.mark.usefixtures("inner")
def test_short_regimes_leave_independent_noise_looking_independent():
    shocks = np.random.default_rng(0).normal(size=(500, 8))
    residuals = (shocks - shocks.mean(axis=1, keepdims=True)).ravel()
    assert np.corrcoef(residuals[1:], residuals[:-1])[0, 1] < -0.1
    setting = noise.Setting(jnp.int32(4000), jnp.int32(12), 0, 0, True)
    found = jax.jit(noise.fit_noise)(residuals, np.ones(4000), np.full(4000, 1 / 8), setting)
    assert np.abs(found.sieve.taps).sum() < 0.05


@pytest.mark.parametrize("free", [1, 3])
@pytest.mark.usefixtures("inner")
def test_regimes_are_fitted_by_generalised_least_squares(free):
    (y, x), edges = oracles.regression(0, n=60), np.array([0, 20, 45, 60])
    problem = jax.jit(pose)(y, x, 60, True)._replace(free=jnp.int32(free))
    weights, z = np.linspace(1, 3, 60), np.asarray(problem.z)
    white = noise.white_noise(jnp.asarray(weights), problem.setting)
    fitted = white._replace(sieve=white.sieve._replace(taps=white.sieve.taps.at[0].set(0.6)))
    fit = regimes.Regimes(jnp.asarray(edges), jnp.zeros((3, 3)), fitted)
    fit = fit._replace(coefs=jax.jit(regimes.regress)(problem, fit, 12))

    inside = [(np.arange(60) >= a) & (np.arange(60) < b) for a, b in itertools.pairwise(edges)]
    design = np.hstack([*(z[:, :free] * rows[:, None] for rows in inside), z[:, free:]])
    sieve = np.eye(60) - 0.6 * np.eye(60, k=-1)
    sieve[0, 0] = 0.8
    sieve *= np.sqrt(weights)[:, None]
    expected = problem.y - design @ np.linalg.lstsq(sieve @ design, sieve @ problem.y)[0]
    np.testing.assert_allclose(regimes.residuals_of(problem, fit), expected, atol=1e-7)


@pytest.mark.parametrize("free", [1, 2])
@pytest.mark.usefixtures("inner")
def test_rough_partitions_are_the_best_when_every_date_is_proposed(free):
    y, x = oracles.regression(3, n=24, p=2)
    problem = jax.jit(pose)(y, x, 24, True)._replace(free=jnp.int32(free))
    y, z, roots = np.asarray(problem.y), np.asarray(problem.z)[:, :free], np.linspace(1, 2, 24)

    def cost(breaks):
        runs = [slice(*run) for run in itertools.pairwise([0, *breaks, 24])]
        if min(run.stop - run.start for run in runs) < free + 2:
            return np.inf
        return sum(
            np.linalg.lstsq((z * roots[:, None])[run], (y * roots)[run])[1][0]
            + 2 * np.log(24 / (run.stop - run.start))
            for run in runs
        )

    edges, costs = jax.jit(search.rough_partitions, static_argnums=3)(problem, y, roots**2, 3)
    for count in range(4):
        best = min(itertools.combinations(range(24), count), key=cost)
        assert tuple(edges[count, 1 : count + 1]) == best
        assert costs[count] == pytest.approx(cost(best), rel=1e-6)


def test_the_wald_tail_is_close_to_chi_squared():
    freedom = np.array([1.0, 2, 5, 30])
    for level in (0.05, 0.01):
        found = np.exp(confirm._log_tail(special.chdtri(freedom, level), freedom))
        np.testing.assert_allclose(found, level, rtol=0.07)


def test_combining_spends_the_level_as_stated():
    draws = np.sqrt(np.random.default_rng(0).exponential(size=20_000) + 1)
    profile, process = np.array([0.0, 1.0]), np.array([np.quantile(draws, 0.98), 0])
    assert bootstrap_pvalue(process.max(), draws) == pytest.approx(0.02, abs=1e-3)
    alone = combine(process, draws, StepEvidence(np.inf, 0.5, profile, False))
    assert not alone.by_steps
    assert alone.pvalue == pytest.approx(0.02 / (1 - 0.5), rel=0.1)
    for level in (0.01, 1e-9):
        steps = combine(process, draws, StepEvidence(np.log(level), 0.5, profile, False))
        assert steps.by_steps
        assert steps.pvalue == pytest.approx(level, rel=0.15)
        assert steps.process.argmax() == 1


def test_the_whole_search_runs_under_vmap_in_float32():
    rng, time = np.random.default_rng(0), np.arange(120)
    means = [0 * time, 6 * (time >= 112), 8 * (time // 20 % 2)]
    series = np.array(means) + signal.lfilter([1], [1, -0.3], rng.normal(size=(3, 120)))
    series = np.vstack([series, np.full(120, np.nan)]).astype(np.float32)
    key, ones = jax.random.key(0), np.ones(120, np.float32)
    found = jax.vmap(lambda y: core.find_breaks(key, y, ones, max_breaks=6))(series)
    assert found.pvalue.dtype == np.float32
    assert found.count.tolist() == [0, 1, 5, 0]
    for y, count, indices in zip(series[:3], found.count, found.indices, strict=False):
        assert tuple(indices[:count]) == nsts.find_breaks(y).break_indices
    assert found.status.tolist() == [0, 0, 0, core.Status.NOT_FINITE]
    assert np.isnan(found.pvalue[3])
