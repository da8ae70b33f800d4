"""Three ways to measure a departure from a hypothesis, each in the data and in the draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arrays import Length, real_rows, safe_sqrt
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._bootstrap.limit_law import LimitLaw, standard_normals, steps_into
from jaxnsts._bootstrap.sandwich import Sandwich
from jaxnsts._solvers.estimation import Estimate
from jaxnsts._solvers.losses import Squared
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts._solvers.whitening import Whitened


class Models(NamedTuple):
    """The fits under the alternative and the null, with constraints in whitened coordinates."""

    data: Whitened
    n: Length
    wide: Estimate
    null: Estimate
    normals: Array
    """Those of both models, stacked."""
    claim: Polyhedron


class Setup(NamedTuple):
    """``laws`` and ``curvatures`` hold the alternative's model and then the null's.

    The last column of each law's noise is its mean.
    """

    laws: LimitLaw
    curvatures: Array
    weight: Array
    """Maps to the coordinates in which the rank and Wald statistics are squared lengths."""
    null: Polyhedron
    """The hypothesis, in those coordinates."""
    unit: Array
    freedom: Array
    grain: Array | None = None
    """``quantile_grain``, if the draws are conditional ones for a quantile."""


class Method(NamedTuple):
    """``observe`` gives the statistic and adapts the setup; ``mimic`` gives its draws."""

    title: str
    observe: Callable[[Models, Sandwich, Setup], tuple[Array, Setup]]
    mimic: Callable[[Setup, Array, Array, Array], Array]


def _rise(models: Models, law: Sandwich, setup: Setup) -> tuple[Array, Setup]:
    loss, residuals = models.wide.loss, jnp.stack([models.wide.residuals, models.null.residuals])
    losses = jax.vmap(loss.value)(residuals) * real_rows(residuals.shape[1], models.n)[None]
    rise = jnp.sum(losses[1] - losses[0])
    rise = jnp.where(rise <= 16 * jnp.finfo(rise.dtype).eps * losses[0].sum(), 0, rise)
    factor = 2 if isinstance(loss, Squared) else 1
    return factor * rise, setup._replace(unit=factor * models.data.scale)


def _drawn_rise(setup: Setup, estimates: Array, scores: Array, key: Array) -> Array:
    values = jnp.sum(estimates * (setup.curvatures @ estimates / 2 - scores), axis=1)
    return values[1] - values[0]


def _rank(models: Models, law: Sandwich, setup: Setup) -> tuple[Array, Setup]:
    change = (models.wide.scores - models.null.scores) @ models.data.z
    return jnp.sum((setup.weight @ change) ** 2) / models.n, setup


def _drawn_rank(setup: Setup, estimates: Array, scores: Array, key: Array) -> Array:
    slopes = setup.curvatures @ estimates
    change, step = slopes[0] - slopes[1], estimates[0] - estimates[1]
    if setup.grain is not None:
        # Binding constraints turn the step away from the tested directions. That leaves a small
        # change in those, beside which the noise from the rest of the step is not small.
        whole, tested = (safe_sqrt(jnp.sum(d**2, axis=0)) for d in (step, setup.weight @ step))
        normals = standard_normals(jax.random.fold_in(key, 1), len(step), step.dtype)
        change += safe_sqrt(setup.grain * (whole - tested))[None] * normals
    return jnp.sum((setup.weight @ change) ** 2, axis=0)


def _wald(models: Models, law: Sandwich, setup: Setup) -> tuple[Array, Setup]:
    span, influence, gamma = setup.weight, law.influence(), models.wide.gamma
    # Directions outside the hypothesis get unit variance; they drop out of the distance.
    variance = span @ influence.T @ influence @ span
    variance += jnp.trace(variance) * (jnp.eye(len(span), dtype=span.dtype) - span)
    weight = inverse_root(variance)
    root = variance @ weight.T
    distance = jnp.sum(steps_into(models.claim.moved(gamma, root), 0 * root[:, :1]) ** 2)
    # Hotelling's correction for inverting an estimated covariance.
    fewer = jnp.maximum(setup.freedom - jnp.round(jnp.trace(span)) + 1, 2)
    unit, cone = jnp.nan_to_num(setup.freedom / fewer, nan=1), setup.null.moved(0 * gamma, root)
    return models.n * distance, setup._replace(weight=weight, null=cone, unit=unit, freedom=fewer)


def _drawn_wald(setup: Setup, estimates: Array, scores: Array, key: Array) -> Array:
    return jnp.sum(steps_into(setup.null, setup.weight @ estimates[0]) ** 2, axis=0)


METHODS = {
    "lr": Method("Likelihood ratio test", _rise, _drawn_rise),
    "rank": Method("Rank test", _rank, _drawn_rank),
    "wald": Method("Wald test", _wald, _drawn_wald),
}
