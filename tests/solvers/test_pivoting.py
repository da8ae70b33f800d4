"""Many projections under one metric, against SciPy's non-negative least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

from jaxnsts._solvers.qp import pivoting

pytestmark = pytest.mark.usefixtures("x64", "inner")
K, POINTS = 8, 200
EYE = np.eye(K)
INDEPENDENT = {
    "positive": (EYE, np.zeros(K)),
    "ordered": (EYE - np.eye(K, k=1), np.zeros(K)),
    "convex": (EYE - 2 * np.eye(K, k=1) + np.eye(K, k=2), np.zeros(K)),
}
DEPENDENT = {
    "box": (np.vstack([EYE[:4], -EYE[:4]]), np.repeat([0.0, -0.5], 4)),
    "equalities": (np.vstack([EYE[:4], -EYE[:4]]), np.zeros(K)),
    "simplex": (np.vstack([EYE[1:], -EYE[1:].sum(axis=0)]), np.r_[np.zeros(K - 1), -0.3]),
    "redundant": (np.vstack([EYE[:4], EYE[:4] - EYE[1:5]]), np.r_[np.zeros(4), -0.1, 0, -0.2, 0]),
}


def problem(constraints, memory, seed):
    """Unit normals and bounds in the coordinates of lags with this ``memory``, and some points."""
    normals = constraints[0] @ np.linalg.inv(
        linalg.cholesky(linalg.toeplitz(memory ** np.arange(K)))
    )
    lengths = np.linalg.norm(normals, axis=1)
    points = np.random.default_rng(seed).normal(size=(K, POINTS))
    return normals / lengths[:, None], constraints[1] / lengths, points


def nearest(normals, bounds, point):
    """Lawson and Hanson's (1974) least distance programming."""
    table = np.vstack([normals.T, bounds - normals @ point])
    target = np.eye(len(table))[-1]
    rest = table @ optimize.nnls(table, target)[0] - target
    return point - rest[:-1] / rest[-1]


def error(solve, normals, bounds, points, dtype=float):
    slack = normals @ points - bounds[:, None]
    weights = np.asarray(solve((normals @ normals.T).astype(dtype), slack.astype(dtype)))
    expected = np.column_stack([nearest(normals, bounds, point) for point in points.T])
    return abs(points + normals.T @ weights - expected).max()


solve_many, pivoted = jax.jit(pivoting.solve_many), jax.jit(pivoting.pivoted)
cases = {"memory": st.floats(-0.95, 0.95), "seed": st.integers(0, 2**32 - 1)}


@pytest.mark.parametrize("name", INDEPENDENT)
@given(**cases)
def test_pivoting_alone_solves_independent_constraints(name, memory, seed):
    assert error(pivoted, *problem(INDEPENDENT[name], memory, seed)) < 1e-8


@pytest.mark.parametrize("name", INDEPENDENT | DEPENDENT)
@given(**cases)
def test_the_nearest_points_are_found(name, memory, seed):
    assert error(solve_many, *problem((INDEPENDENT | DEPENDENT)[name], memory, seed)) < 1e-7


@pytest.mark.parametrize("name", ["ordered", "convex"])
def test_single_precision_keeps_a_digit_or_two_under_nearly_opposite_constraints(name):
    assert error(solve_many, *problem(INDEPENDENT[name], 0.9, 0), np.float32) < 0.05


def test_descent_finishes_where_pivoting_stalls():
    stalling = problem(DEPENDENT["redundant"], 0.9, 0)
    assert error(pivoted, *stalling) > 1e-3 > 1e-7 > error(solve_many, *stalling)


def test_pivoting_breaks_out_of_a_cycle(monkeypatch):
    normals = np.array([[1, 2, -3, -27], [-1, 2, 3, -18], [2, -2, -6, 18], [-1, 2, 9, 18]])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    cycling = normals, np.zeros(4), np.array([[3.0], [-3], [0], [2]])
    assert error(pivoted, *cycling) < 1e-8
    monkeypatch.setattr(pivoting, "STEADY_PASSES", pivoting.MAX_PASSES)
    assert error(jax.jit(lambda *a: pivoting.pivoted(*a)), *cycling) > 1e-3


def test_a_contradiction_gives_nan_for_its_own_point_alone():
    gram, slack = np.array([[1.0, -1], [-1, 1]]), np.array([[-1.0, -1], [0.5, 2]])
    np.testing.assert_array_equal(solve_many(gram, slack), [[np.nan, 1], [np.nan, 0]])
