"""The gradient test's draws row by row, against their formula on the same signs."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._bootstrap.vectors import FUSED
from jaxnsts.core._stability.cusum import cusum_setup
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")


def problem(n, p=2):
    """Scores that sum to zero, a design, uneven curvature and a contrast that drops a column."""
    rng, (y, x) = np.random.default_rng(n), oracles.regression(n, n, p)
    psi = y - x @ np.linalg.lstsq(x, y)[0]
    return psi, x, rng.uniform(0.5, 2, n), rng.normal(size=(p, max(p - 1, 1)))


def padded(data, size):
    *rows, contrast = data
    return *(np.concatenate([v, np.zeros((size - len(v), *v.shape[1:]))]) for v in rows), contrast


@functools.partial(jax.jit, static_argnames="layout")
@pipeline
def draws(data, window, length=None, seed=0, layout="centered"):
    psi, x, curvature, contrast = data
    setup = cusum_setup(psi[:, None] * x, x, curvature, contrast, window, length, layout)[1]
    return setup.draw(jax.random.fold_in(jax.random.key(seed), 0), "rademacher")


def expected(data, window, seed=0, layout="centered"):
    psi, x, curvature, contrast = data
    signs = oracles.multipliers(seed, "rademacher", 800, CHUNK)
    return oracles.gradient_test(psi, curvature, x, window, signs, layout, contrast)[1]


@pytest.mark.parametrize(("n", "p"), [(13, 1), (257, FUSED), (70, FUSED + 1)])
def test_few_and_many_columns(n, p):
    np.testing.assert_allclose(draws(problem(n, p), 3), expected(problem(n, p), 3), rtol=1e-9)


@pytest.mark.parametrize("layout", ["centered", "forward"])
@given(n=st.integers(12, 790) | st.sampled_from([256, 257, 512, 769, 790]), m=st.integers(1, 6))
def test_any_length_within_its_padding(layout, n, m):
    found = draws(padded(problem(n), 790), m, n, layout=layout)
    np.testing.assert_allclose(found, expected(problem(n), m, layout=layout), rtol=1e-9)


def test_vmap_over_windows_and_lengths_with_one_key():
    windows, lengths = np.array([1, 2]), np.array([300, 240])
    data = jax.tree.map(lambda *v: np.stack(v), *(padded(problem(n), 300) for n in lengths))
    found = jax.vmap(functools.partial(draws, layout="forward"))(data, windows, lengths)
    each = [expected(problem(n), m, 0, "forward") for n, m in zip(lengths, windows, strict=True)]
    np.testing.assert_allclose(found, each, rtol=1e-9)


def test_draws_have_derivatives_in_both_modes():
    psi, *rest = problem(40)
    along = np.random.default_rng(0).normal(size=40)
    above, below = (expected((psi + step * along, *rest), 3).mean() for step in (1e-7, -1e-7))
    slope = pytest.approx((above - below) / 2e-7, rel=1e-4)

    def mean(psi):
        return draws((psi, *rest), 3).mean()

    assert float(jax.jvp(mean, (psi,), (along,))[1]) == slope
    assert float(jax.grad(mean)(psi) @ along) == slope


def test_nested_derivatives_match_the_formula():
    psi, *rest = problem(300, 3)
    along = np.random.default_rng(0).normal(size=300)
    steps = 1e-4 * np.arange(-1, 3)
    below, at, above, beyond = (expected((psi + t * along, *rest), 3) for t in steps)

    def drawn(t):
        return draws((psi + t * along, *rest), 3)

    # A draw whose peak moves within the step has no second derivative there, so those are left out.
    bends = (above - 2 * at + below) / 1e-8
    smooth = np.flatnonzero(abs(bends - (beyond - 2 * above + at) / 1e-8) < 1e-3)
    found = jax.hessian(lambda t: drawn(t)[smooth].mean())(0.0)
    assert float(found) == pytest.approx(bends[smooth].mean(), rel=1e-3)

    # A loop hoists what is constant for the inner derivative, which strips custom rules from it.
    def inner(t):
        return jax.grad(lambda s: jax.lax.map(lambda u: s * drawn(t + u), np.zeros(1)).mean())(1.0)

    assert float(jax.grad(inner)(0.0)) == pytest.approx((above - below).mean() / 2e-4, rel=1e-3)


def test_export_with_a_batch_of_any_size():
    data, windows = problem(40), np.array([2, 5])
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), windows.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(lambda m: draws(data, m))))(batch)
    each = [expected(data, m) for m in windows]
    np.testing.assert_allclose(exported.call(windows), each, rtol=1e-9)


def test_a_nan_reaches_every_draw():
    psi, x, curvature, contrast = problem(13, 1)
    psi[5] = np.nan
    assert np.isnan(draws((psi, x, curvature, contrast), 3)).all()
