"""Fits and projections against SciPy, and their derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import optimize

from jaxnsts import core
from jaxnsts._base.arrays import masked_quantile, running_sum
from jaxnsts._base.tracing import pipeline
from jaxnsts._solvers import osqp
from jaxnsts._solvers.lp import interior_point, vertex
from jaxnsts._solvers.lp.program import Program
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts.core import CustomLoss, Expectile, Huber, Lq, Quantile, Squared, Status
from tests import oracles
from tests.contracts.test_core import TS, YS, X, keys, sharded

pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 2**32 - 1)
SMOOTH = [Expectile(0.9), Huber(), Lq(1.3), CustomLoss(lambda e: jnp.sqrt(1 + e**2))]


def awkward_data(kind, seed, n=120, p=3):
    rng = np.random.default_rng(seed)
    y, x = oracles.regression(seed, n, p)
    if kind == "counts":
        x[:, 1:] = rng.integers(0, 3, (n, p - 1))
        y = rng.poisson(0.7 + x[:, 1]).astype(float)
    elif kind == "dummies":
        x[:, 1:] = np.arange(n)[:, None] % p == np.arange(1, p)
    elif kind == "rounded":
        y = np.round(y / 3)
    elif kind == "cauchy":
        y += rng.standard_cauchy(n)
    elif kind == "outlier":
        y[n // 3] = 1e6
    elif kind == "collinear":
        x[:, 2] = 0.999 * x[:, 1] + np.sqrt(2 * (1 - 0.999**2)) * rng.normal(size=n)
    elif kind == "rare":
        x[:, 2] = np.isin(np.arange(n), [n // 2, n - 7])
    return y, x


KINDS = ["plain", "counts", "dummies", "rounded", "cauchy", "outlier", "collinear", "rare"]


def polyhedron(seed, p=3, k=6):
    """Random inequalities around a point, with an equality and a repeated row."""
    rng = np.random.default_rng(seed)
    a, inside = rng.normal(size=(k, p)), rng.normal(size=p)
    r = a @ inside - rng.exponential(size=k) * (rng.random(k) < 0.7)
    if seed % 2:
        r[0] = a[0] @ inside
        a[1], r[1] = -a[0], -r[0]
    if seed % 3 == 0:
        a[3], r[3] = 2 * a[2], 2 * r[2]
    return a, r


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds, tau=st.sampled_from([0.02, 0.25, 0.5, 0.9]), power=st.integers(-8, 8))
def test_quantile_fit_reaches_the_highs_objective(kind, seed, tau, power):
    y, x = awkward_data(kind, seed)
    best = oracles.check_loss(y - x @ oracles.quantile_fit(y, x, tau), tau)
    units, unit = 10.0 ** np.array([0, power, -power]), 10.0**power
    fit = core.fit(y * unit, x * units, Quantile(tau))
    assert fit.status == 0
    assert fit.iterations <= 60
    reached = oracles.check_loss(y - x @ (np.asarray(fit.params) * units / unit), tau)
    assert reached == pytest.approx(best, rel=1e-9)
    assert np.sum(fit.residuals == 0) >= 3
    np.testing.assert_allclose(x.T @ fit.scores, 0, atol=1e-7)
    assert tau - 1 - 1e-9 <= fit.scores.min() <= fit.scores.max() <= tau + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_long_quantile_fits_are_optimal(kind):
    """The preprocessed path, checked by its dual certificate since HiGHS is slow at this size."""
    y, x = awkward_data(kind, 1, n=12_000)
    for tau in (0.1, 0.5):
        fit = core.fit(y, x, Quantile(tau))
        scores = np.asarray(fit.scores)
        assert fit.status == 0
        assert tau - 1 - 1e-9 <= scores.min() <= scores.max() <= tau + 1e-9
        np.testing.assert_allclose(x.T @ scores, 0, atol=1e-6)
        assert oracles.check_loss(y - x @ fit.params, tau) == pytest.approx(y @ scores, rel=1e-9)


@pytest.mark.parametrize("kind", ["plain", "counts", "collinear"])
@given(seed=seeds, tau=st.sampled_from([0.1, 0.5]), power=st.integers(-6, 6))
def test_constrained_quantile_fit_matches_highs(kind, seed, tau, power):
    (y, x), (a, r) = awkward_data(kind, seed), polyhedron(seed)
    best = oracles.check_loss(y - x @ oracles.quantile_fit(y, x, tau, (a, r)), tau)
    units = 10.0 ** np.array([0, power, -power])
    fit = core.fit(y, x * units, Quantile(tau), constraints=(a * units, r))
    params = np.asarray(fit.params) * units
    assert fit.status == 0
    assert (a @ params >= r - 1e-9).all()
    assert oracles.check_loss(y - x @ params, tau) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(seed=seeds, tau=st.sampled_from([0.02, 0.25, 0.5, 0.9]), power=st.integers(-6, 6))
def test_osqp_reaches_the_highs_objective(kind, seed, tau, power):
    (y, x), (a, r) = awkward_data(kind, seed), polyhedron(seed)
    units = 10.0 ** np.array([0, power, -power])
    # Infinite bounds stand for no constraints, without a second compilation.
    for limits, bounds in (((a, r), r), (None, np.full(6, -np.inf))):
        best = oracles.check_loss(y - x @ oracles.quantile_fit(y, x, tau, limits), tau)
        fit = core.fit(y, x * units, Quantile(tau), constraints=(a * units, bounds), solver="osqp")
        params = np.asarray(fit.params) * units
        assert fit.status == 0
        assert (a @ params >= bounds - 1e-9).all()
        assert oracles.check_loss(y - x @ params, tau) == pytest.approx(best, rel=1e-9)


@pytest.mark.usefixtures("inner")
def test_osqp_itself_comes_near_the_optimum():
    """The exact finish would hide a wrong program, since it can start anywhere."""
    (y, x), (a, r) = oracles.regression(0), polyhedron(2)
    solution = jax.jit(osqp.solve_program)(Program(x.T, y, 0.3, a, r), len(y))
    np.testing.assert_allclose(solution.params, oracles.quantile_fit(y, x, 0.3, (a, r)), atol=0.02)
    np.testing.assert_allclose(x.T @ solution.scores + solution.weights @ a, 0, atol=0.05)
    nearest = oracles.project(np.zeros(3), np.eye(3), a, r)
    assert np.abs(nearest).max() > 0.1
    weights = jax.jit(osqp.guess_weights)(Polyhedron(a, r, 0 * r))
    np.testing.assert_allclose(weights @ a, nearest, atol=1e-3)


def test_an_unfinished_solve_is_a_status_and_not_a_fit(monkeypatch):
    monkeypatch.setattr(osqp, "MAX_ITERATIONS", 2)
    monkeypatch.setattr(vertex, "MAX_PIVOTS", 0)
    starved = jax.jit(lambda y, x: core.fit.__wrapped__(y, x, Quantile(0.1), solver="osqp"))
    fit = starved(*oracles.regression(0))
    assert fit.status == Status.NOT_CONVERGED
    assert np.isnan(fit.params).all()


def test_osqp_lowers_in_float32_under_shard_map():
    def call(_, y, x, tau):
        return core.fit(y, x, Quantile(tau), constraints=(np.eye(2), 0), solver="osqp")

    lowered = jax.jit(sharded(call)).lower(keys(), *map(np.float32, (YS, X, TS)))
    assert lowered.out_info.params.dtype == jnp.float32
    assert "lapack" not in lowered.as_text()


def test_jaxopt_drives_the_interior_point_method():
    for method in ("run", "_run", "_cond_fun", "_body_fun"):
        assert getattr(interior_point.QuantileSolver, method).__module__.startswith("jaxopt")


@given(seed=seeds, correlation=st.sampled_from([0, 0.9, 0.999]), power=st.integers(-6, 6))
def test_projection_matches_scipy(seed, correlation, power):
    a, r = polyhedron(seed, p=4, k=9)
    point = 3 * np.random.default_rng(seed + 1).normal(size=4)
    metric = correlation + (1 - correlation) * np.eye(4)
    # The oracle's reduction needs an interior, so equalities go to the enumeration.
    expected = oracles.project_many(point[:, None], metric, a, r)[:, 0]
    units = 10.0 ** np.array([power, -power, power, 0])
    found = core.project(point * units, metric / np.outer(units, units), (a / units, r))
    np.testing.assert_allclose(found / units, expected, atol=1e-8)
    looser = core.project(point * 10.0**power, metric, (a, (r - 0.1) * 10.0**power))
    expected = oracles.project(point, metric, a, r - 0.1)
    np.testing.assert_allclose(looser / 10.0**power, expected, atol=1e-8)


@given(seed=seeds)
def test_binding_bounds_hold_exactly(seed):
    y, x = awkward_data("collinear", seed)
    bounds = (np.array([[0, 1, 0], [0, 0, 1], [0, -1, 0]] * 2), np.array([0, 0, -0.1] * 2))
    expected = optimize.lsq_linear(x, y, ([-np.inf, 0, 0], [np.inf, 0.1, np.inf]), "bvls").x
    found = np.asarray(core.fit(y, x, constraints=bounds).params)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    on_bound = np.isclose(expected, 0, atol=1e-12) | np.isclose(expected, 0.1, atol=1e-12)
    assert np.isin(found[on_bound], [0, 0.1]).all()
    ols = np.linalg.lstsq(x, y)[0]
    assert np.isin(core.project(ols, x.T @ x, bounds)[on_bound], [0, 0.1]).all()


def test_contradictions_are_reported():
    y, x = oracles.regression(0)
    a = np.array([[0, 1, 0], [0, 0, 1], [0, -1, -1]] * 2)
    r = np.array([0.5, 0.5, -0.9] * 2)
    for loss in (Squared(), Quantile(0.5)):
        fit = core.fit(y, x, loss, constraints=(a, r))
        assert fit.status == Status.INFEASIBLE
        assert np.isnan(fit.params).all()
    assert np.isnan(core.project(np.zeros(3), np.eye(3), (a, r))).all()
    tight = core.fit(y, x, constraints=(a, np.array([0.5, 0.5, -1.0] * 2)))
    assert tight.params[1:].tolist() == [0.5, 0.5]


def plain_loss(loss, scale):
    """rho and psi in NumPy."""
    if isinstance(loss, Expectile):
        return (lambda e: abs(0.9 - (e <= 0)) * e**2), (lambda e: 2 * abs(0.9 - (e <= 0)) * e)
    if isinstance(loss, Lq):
        return (lambda e: abs(e) ** 1.3 / 1.3), (lambda e: np.sign(e) * abs(e) ** 0.3)
    if isinstance(loss, Huber):
        c = 1.345 * scale
        return (lambda e: np.where(abs(e) < c, e**2 / 2, c * abs(e) - c**2 / 2)), (
            lambda e: np.clip(e, -c, c)
        )
    return (lambda e: np.hypot(1, e / scale)), (lambda e: e / scale**2 / np.hypot(1, e / scale))


@pytest.mark.parametrize("loss", SMOOTH, ids=repr)
@pytest.mark.parametrize("constrained", [False, True])
def test_smooth_fits_match_scipy(loss, constrained):
    for seed, kind in enumerate(["plain", "cauchy", "counts", "collinear", "rare"]):
        (y, x), (a, r) = awkward_data(kind, seed), polyhedron(seed)
        units = np.array([1, 1e6, 1e-6])
        limits = (a * units, r * 1e-6) if constrained else None
        fit = core.fit(y * 1e-6, x * units, loss, constraints=limits)
        assert fit.status == 0
        params = np.asarray(fit.params) * units * 1e6
        rho, psi = plain_loss(loss, float(fit.scale) * 1e6)
        peer = optimize.minimize(
            lambda b: rho(y - x @ b).sum() / 120,  # noqa: B023
            np.zeros(3),
            jac=lambda b: -psi(y - x @ b) @ x / 120,  # noqa: B023
            method="SLSQP",
            constraints=[optimize.LinearConstraint(a, r)] if constrained else [],
            options={"ftol": 1e-15, "maxiter": 2000},
        )
        assert rho(y - x @ params).sum() / 120 == pytest.approx(peer.fun, rel=1e-8)
        if constrained:
            assert (a @ params >= r - 1e-9).all()


def test_huber_scale_is_the_median_regression_mad():
    y, x = awkward_data("outlier", 3)
    residuals = np.sort(abs(y - x @ oracles.quantile_fit(y, x, 0.5)))[3:]
    assert core.fit(y, x, Huber()).scale == pytest.approx(np.median(residuals) / 0.67449, rel=1e-5)


def test_a_tiny_huber_threshold_gives_the_median_regression():
    y, x = oracles.regression(4)
    fit = core.fit(y, x, Huber(1e-7))
    assert fit.status == 0
    np.testing.assert_allclose(fit.params, oracles.quantile_fit(y, x, 0.5), atol=1e-5)


@pytest.mark.parametrize("make", [lambda _: Squared(), Quantile, Expectile, Huber, None])
@pytest.mark.slow
def test_derivatives_match_finite_differences(make):
    y, x = oracles.regression(5)
    a, r = np.array([[0.0, 0.0, 1.0], [0.0, -1.0, -1.0], [1.0, 0, 0]]), np.array([0.1, -2.0, -5])

    def solve(y, x, a, r, level):
        if make is None:
            return core.project(y[:3] - np.array([0, 0, 9.0]), x.T @ x, (a, r))
        return core.fit(y, x, make(level), constraints=(a, r)).params

    at = tuple(map(jnp.asarray, (y, x, a, r, 0.31)))
    # The core's contract test has the fits' second derivatives, in fewer compilations.
    check_grads(jax.jit(solve), at, 1 if make else 2, eps=1e-6, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("loss", [Squared(), Quantile(0.3), Huber()], ids=repr)
def test_float32_fits_agree(loss):
    for seed, kind in enumerate(["plain", "counts", "cauchy", "dummies", "rounded"] * 4):
        (y, x), limits = awkward_data(kind, seed), polyhedron(seed)
        single = core.fit(np.float32(y), np.float32(x), loss, constraints=limits)
        assert single.status == 0
        assert single.params.dtype == jnp.float32
        double = core.fit(y, x, loss, constraints=limits)
        if not isinstance(loss, Huber) or kind in ("plain", "cauchy"):
            assert single.objective == pytest.approx(float(double.objective), rel=1e-4)


def test_bad_data_sets_a_status():
    y, x = oracles.regression(6)
    cases = {
        Status.NOT_FINITE: (np.where(np.arange(120) == 7, np.inf, y), x, 0.5),
        Status.SINGULAR_DESIGN: (y, x[:, [0, 1, 1]], 0.5),
        Status.EXACT_FIT: (x @ [1e8, 0.1, 0.3], x, 0.5),
        Status.BAD_ARGUMENT: (y, x, jnp.asarray(1.5)),
    }
    for status, (response, design, tau) in cases.items():
        fit = core.fit(response, design, Quantile(tau))
        assert fit.status == status
        assert np.isnan(fit.params).all()


@pytest.mark.usefixtures("inner")
@given(seed=seeds, level=st.floats(0, 1), length=st.integers(1, 50))
def test_masked_quantile_matches_numpy(seed, level, length):
    values = np.round(np.random.default_rng(seed).normal(size=50), seed % 3)
    found = jax.jit(masked_quantile)(values, np.arange(50) < length, level)
    assert found == pytest.approx(np.quantile(values[:length], level), abs=1e-12)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.usefixtures("x64")
def test_running_sums_stay_accurate_over_a_million_rows(dtype, rtol, blocked):
    values = np.full((2**20, 2), [0.1, -1 / 3], dtype)
    sums = pipeline(lambda time_blocked: running_sum(values))(time_blocked=blocked)
    np.testing.assert_allclose(sums, np.outer(np.arange(2**20 + 1), values[0]), rtol=rtol)
