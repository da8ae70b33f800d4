"""Projections of many points under one metric, as the constrained stability bootstrap needs.

Each is the dual problem: minimise w' gram w / 2 + slack' w over w >= 0. With few constraints,
trying every active set is exact and has no loop. With more, ``solve_many`` iterates.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base.arrays import with_derivatives
from jaxnsts._base.small_matrices import sweep
from jaxnsts._solvers.qp.pivoting import solve_many

FEW = 4


def _active_sets(k: int) -> list[tuple[int, ...]]:
    return [rows for size in range(1, k + 1) for rows in itertools.combinations(range(k), size)]


def factorise(grams: Array) -> Array:
    """What ``dual_solution`` needs of each of the (n, k, k) ``grams``, which have unit diagonals.

    For few constraints, the entries of every active set's inverse; zero for a dependent set.
    """
    k = grams.shape[-1]
    if k > FEW:
        return grams
    sets = _active_sets(k)
    member = np.array([[row in rows for rows in sets] for row in range(k)])
    inside = (member[:, None] & member[None])[..., None]
    padding = np.eye(k, dtype=grams.dtype)[..., None, None]
    stacked = jnp.where(inside, jnp.moveaxis(grams, 0, -1)[:, :, None], padding)
    inverses, regular = sweep(stacked, k, float(jnp.finfo(grams.dtype).eps) ** 0.7)
    entries = [(i, j, number) for number, rows in enumerate(sets) for i in rows for j in rows]
    return (inverses * regular[None, None])[tuple(np.array(entries).T)].T


def dual_solution(factors: Array, slack: list[Array]) -> list[Array]:
    """The multipliers, one array per constraint like ``slack``; NaN if they were not found."""
    k = len(slack)
    if k > FEW:
        distances = jnp.stack(slack)
        found = solve_many(*lax.stop_gradient((factors, distances)))
        return list(map(with_derivatives, found, _on_active_set(found, factors, distances)))
    entries = iter(factors)
    best = [jnp.zeros_like(slack[0])] * k
    highest = best[0]
    for rows in _active_sets(k):
        weights = {i: -sum(next(entries) * slack[j] for j in rows) for i in rows}
        # Of the non-negative candidates, the one with the largest dual value is optimal.
        value = -sum(weights[i] * slack[i] for i in rows)
        better = value > highest
        for weight in weights.values():
            better &= weight >= 0
        highest = jnp.where(better, value, highest)
        best = [jnp.where(better, weights.get(i, 0), best[i]) for i in range(k)]
    # Fused into what follows, fifteen candidates make too large a kernel for JAX 0.12's XLA.
    return lax.optimization_barrier(best) if k == FEW else best


def _on_active_set(weights: Array, gram: Array, slack: Array) -> list[Array]:
    active = weights > 0
    grams = jnp.where(active[:, None] & active[None], gram[..., None], 0)
    inverses = sweep(grams, len(gram), float(jnp.finfo(gram.dtype).eps) ** 0.7)[0]
    errors = gram @ weights + slack
    # Row by row, since XLA does not vectorise the transpose of a single sum.
    return [own - jnp.sum(row * errors, axis=0) for own, row in zip(weights, inverses, strict=True)]
