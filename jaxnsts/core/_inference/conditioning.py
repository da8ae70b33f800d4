"""A test's draws, given the part of the free fit that says nothing of the hypothesis.

That part is sufficient for the untested coefficients (Ketz, 2018), so the draws need no estimate
of how near those are to their constraints.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length, safe_sqrt
from jaxnsts._base.small_matrices import inverse, row_space
from jaxnsts._bootstrap.limit_law import steps_into
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts.core._inference.statistics import Models

_PLAUSIBLE = 3
"""Its own standard errors by which that part may break a constraint. Under the hypothesis it seldom
does by more, and far from the hypothesis the draws would otherwise grow with the statistic."""
_REFUTED = 4
"""A constraint that the free fit breaks by more is false. Conditioning assumes that it is true."""


def conditional_law(
    models: Models, curvature: Array, noise: Array, shrunk: Array, errors: Array
) -> tuple[Array, Array]:
    """The scores' ``noise`` with their mean as a last column, and the slack, around the null's fit.

    Only the hypothesis keeps its ``shrunk`` slack. ``errors`` are the slack's standard errors.
    """
    wide, null, normals = models.wide, models.null, models.normals[1]
    root, eps = jnp.sqrt(jnp.asarray(models.n, noise.dtype)), float(jnp.finfo(noise.dtype).eps)
    claimed, slack = jnp.arange(len(normals)) < len(models.claim.bounds), root * null.slack
    tested = claimed | _pinned(normals, slack)
    span = row_space(jnp.where(tested[:, None], normals, 0), eps**0.5)
    rest = jnp.eye(len(span), dtype=span.dtype) - span

    # One Newton step frees the wider fit of its constraints.
    free = inverse(curvature) @ jnp.column_stack([noise, wide.scores @ models.data.z / root])
    spread, observed = free[:, :-1], free[:, -1] + root * (wide.gamma - null.gamma)
    variance = spread @ spread.T
    among = span @ variance @ span + jnp.trace(variance) * (rest + 16 * eps * span)
    explained = span + rest @ variance @ span @ inverse(among)
    fixed, others = observed - explained @ observed, spread - explained @ spread
    fixed = _plausible(fixed, others, normals, slack, eps**0.5 * errors)

    refuted = jnp.any(~claimed & (slack + normals @ observed < -_REFUTED * errors))
    conditional = curvature @ jnp.column_stack([explained @ spread, fixed])
    noise = jnp.where(refuted, jnp.pad(noise, ((0, 0), (0, 1))), conditional)
    return noise, jnp.where(claimed | refuted, shrunk, slack)


def _plausible(point: Array, noise: Array, normals: Array, slack: Array, floor: Array) -> Array:
    """The nearest point, by its ``noise``, that breaks no constraint by over ``_PLAUSIBLE``."""
    errors = safe_sqrt(jnp.sum((normals @ noise) ** 2, axis=1))
    moves = errors > floor
    bounds = jnp.where(moves, -slack - _PLAUSIBLE * errors, -1)
    relaxed = Polyhedron(jnp.where(moves[:, None], normals, 0), bounds, 0 * bounds)
    return point + noise @ steps_into(relaxed.moved(point, noise), 0 * point[:, None])[:, 0]


def quantile_grain(curvature: Array, n: Length) -> Array:
    """The variance that residuals which change sign add to the scores, per unit that a fit moves.

    It is taken four times, since the same noise also decides which constraints bind. That was set
    on medians under falling and convex weights.
    """
    return 4 * jnp.diag(curvature).mean() * (2 / (jnp.pi * n)) ** 0.5


def _pinned(normals: Array, slack: Array) -> Array:
    """The rows that bind all over the null set, as b >= 0 does if a >= b and a = 0."""
    binding, zeros = slack == 0, jnp.zeros_like(slack)
    faces = jnp.where(binding[:, None], lax.stop_gradient(normals), 0)
    inward = faces.T + steps_into(Polyhedron(faces, zeros - ~binding, zeros), faces.T)
    return binding & (jnp.sum(inward**2, axis=0) < jnp.finfo(slack.dtype).eps ** 0.75)
