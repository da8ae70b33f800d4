"""Projections of many points under one metric, as the constrained stability bootstrap needs.

Each is the dual problem: minimise w' gram w / 2 + slack' w over w >= 0. With few constraints,
trying every active set is exact and has no loop. With more, coordinate descent runs on all the
points at once.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsts._base import loops
from jaxnsts._base.arrays import with_derivatives
from jaxnsts._base.small_matrices import sweep

FEW = 4
MAX_SWEEPS = 100_000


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
        found = _coordinate_descent(*lax.stop_gradient((factors, distances)))
        return list(with_derivatives(found, _on_active_set(found, factors, distances)))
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


def _coordinate_descent(gram: Array, slack: Array) -> Array:
    tolerance = jnp.finfo(gram.dtype).eps ** (2 / 3)

    def unfinished(weights: Array) -> Array:
        error = jnp.abs(jnp.minimum(weights, gram @ weights + slack)).max(axis=0)
        return error > tolerance * (weights.sum(axis=0) + jnp.maximum(-slack, 0).max(axis=0))

    def update(step: Array, weights: Array) -> Array:
        row = step % len(gram)
        return weights.at[row].set(jnp.maximum(weights[row] - gram[row] @ weights - slack[row], 0))

    weights, _ = loops.while_loop(
        lambda state: unfinished(state[0]).any() & (state[1] < MAX_SWEEPS),
        lambda state: (loops.fori_loop(0, 4 * len(gram), update, state[0]), state[1] + 4),
        (jnp.zeros_like(slack), 0),
    )
    return jnp.where(unfinished(weights)[None], jnp.nan, weights)


def _on_active_set(weights: Array, gram: Array, slack: Array) -> Array:
    active = weights > 0
    grams = jnp.where(active[:, None] & active[None], gram[..., None], 0)
    inverses = sweep(grams, len(gram), float(jnp.finfo(gram.dtype).eps) ** 0.7)[0]
    return weights - jnp.sum(inverses * (gram @ weights + slack)[None], axis=1)
