"""Our stand-ins for LAPACK, and the recursions, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxnsts._base import small_matrices
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.feedback import is_explosive
from jaxnsts._solvers.recursion import recur

seeds, sizes = st.integers(0, 10_000), st.sampled_from([1, 2, 5, 8])


def run(name, *arguments):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(pipeline(getattr(small_matrices, name)))(*arguments))


@given(seed=seeds, p=sizes)
def test_general_inverse_needs_no_leading_pivot(seed, p):
    matrix = np.random.default_rng(seed).normal(size=(p, p))
    matrix[0, 0] *= p == 1
    np.testing.assert_allclose(run("general_inverse", matrix), np.linalg.inv(matrix), 1e-7, 1e-9)


@given(seed=seeds, p=sizes)
def test_qr_has_lapacks_signs(seed, p):
    matrix = np.random.default_rng(seed).normal(size=(8, p))
    q, r = np.linalg.qr(matrix, "complete")
    np.testing.assert_allclose(run("rotation", matrix), q, atol=1e-10)
    np.testing.assert_allclose(run("triangle", matrix), r[:p], atol=1e-10)
    matrix[:, -1] = (seed % 2) * matrix[:, 0]
    r = run("triangle", matrix)
    np.testing.assert_allclose(r.T @ r, matrix.T @ matrix, atol=1e-10)


@given(seed=seeds, p=sizes)
def test_principal_axes_diagonalise(seed, p):
    rng = np.random.default_rng(seed)
    # Small whole numbers give equal diagonals and repeated eigenvalues.
    root = rng.normal(size=(p, p)) if seed % 2 else rng.integers(-1, 2, (p, p)).astype(float)
    axes, matrix = run("principal_axes", root @ root.T), root @ root.T
    np.testing.assert_allclose(axes.T @ axes, np.eye(p), atol=1e-12)
    turned = axes.T @ matrix @ axes
    np.testing.assert_allclose(turned, np.diag(np.diag(turned)), atol=1e-12)


@given(seed=seeds, rank=st.integers(1, 4))
def test_row_space_is_the_pseudoinverses(seed, rank):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, rank)) @ rng.normal(size=(rank, 4))
    expected = np.linalg.pinv(rows, 1e-11) @ rows
    np.testing.assert_allclose(run("row_space", rows, 1e-11), expected, atol=1e-9)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize(
    ("shape", "lags"), [((1, 3, 2), (1, 2, 11)), ((101, 1, 2), (1,)), ((101, 2, 1), (7, 1))]
)
def test_recursion_follows_its_equation(x64, blocked, shape, lags):
    rng = np.random.default_rng(0)
    effects, inputs = rng.uniform(0.8, 1.1, shape) / len(lags), rng.normal(size=(101, 2))
    expected, full = inputs.copy(), np.broadcast_to(effects, (101, len(lags), 2))
    for i in range(101):
        expected[i] += sum(full[i, j] * expected[i - lag] for j, lag in enumerate(lags) if lag <= i)
    walk = pipeline(lambda *arrays, time_blocked: recur(*arrays, lags))
    found = jax.jit(walk, static_argnames="time_blocked")(effects, inputs, time_blocked=blocked)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize(("rows", "explosive"), [(130, False), (150, True)])
def test_growth_is_followed_from_one_run_of_rows_into_the_next(x64, rows, explosive):
    effects = np.full((2000, 1), 0.5)
    effects[450 : 450 + rows] = 1.05
    assert (1.05**rows > 1000) == explosive == bool(is_explosive(effects, 2000, (0, 1)))
