"""Weights, offsets and links, turned into a plain regression whose loss may differ by row.

Rows are scaled by their weights. A count's loss is written in the residual from a fixed working
response, so every fit, test and bootstrap takes it as it takes any other loss.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length, as_floats, real_rows, safe_sqrt
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, fails
from jaxnsts._solvers.choice import INTERIOR
from jaxnsts._solvers.estimation import robust_scale, scalar_loss
from jaxnsts._solvers.losses import Expectile, Family, Loss, Lq, Quantile, RowLoss, Squared
from jaxnsts._solvers.whitening import regression_arrays, whiten


class Response(NamedTuple):
    """``y`` with its weights and offset. It goes wherever ``y`` alone does."""

    y: Any
    weights: Any = None
    offset: Any = None


def response(y: Any, weights: Any, offset: Any) -> Any:
    """``y`` itself, if there is nothing to add to it."""
    return y if weights is None and offset is None else Response(y, weights, offset)


@dataclasses.dataclass(frozen=True, repr=False)
class Weighted(RowLoss):
    """w rho(e / sqrt(w)), for a loss that does not simply scale with its residual."""

    inner: Loss
    roots: Array
    _ranges: ClassVar = dict.fromkeys(["inner", "roots"], (0, 0))

    @property
    def scale(self) -> Array:
        return self.inner.scale  # type: ignore[attr-defined]

    def _in_range(self) -> Array:
        return self.inner._in_range()

    def value(self, residuals: Array) -> Array:
        return self.roots**2 * self.inner.value(_over(residuals, self.roots))

    def score(self, residuals: Array) -> Array:
        return self.roots * self.inner.score(_over(residuals, self.roots))


@dataclasses.dataclass(frozen=True, repr=False)
class Linked(RowLoss):
    """Half the weighted deviance, where the linear predictor is ``working - e / sqrt(w)``."""

    family: Family
    y: Array
    working: Array
    roots: Array
    _ranges: ClassVar = dict.fromkeys(["family", "y", "working", "roots"], (0, 0))
    _exact_curvature: ClassVar = True

    def _in_range(self) -> Array:
        return ~((self.y < 0) | (self.y > self.family._most)).any()

    def predictor(self, residuals: Array) -> Array:
        """Each row's linear predictor, with its offset."""
        return self.working - _over(residuals, self.roots)

    def value(self, residuals: Array) -> Array:
        return self.roots**2 * self.family._deviance(self.y, self.predictor(residuals))

    def score(self, residuals: Array) -> Array:
        return self.roots * (self.y - self.family._mean(self.predictor(residuals)))

    def curvature(self, residuals: Array, bandwidth: Any = None) -> Array:
        return (self.roots > 0) * self.family._variance(self.predictor(residuals))

    def _second_derivative(self, residuals: Array) -> Array:
        return self.curvature(residuals)

    def _secants(self, residuals: Array) -> Array:
        return self.curvature(residuals)

    def _failure(self, z: Array, residuals: Array) -> Array:
        """Under separation the fit runs off, and some direction is left with no curvature."""
        root = inverse_root((z.T * self.curvature(residuals)[None]) @ z / jnp.sum(z[:, 0] ** 2))
        share = jnp.average(self.y, weights=self.roots**2)
        typical = jnp.minimum(share, self.family._most - share)
        sound = jnp.sum(root**2) * typical < jnp.finfo(z.dtype).eps ** -0.6
        return fails(~sound, Status.SEPARATION)


def _over(values: Array, scales: Array) -> Array:
    return jnp.where(scales > 0, values / jnp.where(scales > 0, scales, 1), 0)


class Rows(NamedTuple):
    """The plain regression, and what each of its rows was multiplied by."""

    y: Array
    x: Array
    loss: Loss
    scales: Array | None = None

    def restored(self, residuals: Array, scores: Array) -> tuple[Array, Array]:
        """The user's own residuals, and weighted scores, from this regression's."""
        if self.scales is None:
            return residuals, scores
        return _over(
            scores if isinstance(self.loss, Linked) else residuals, self.scales
        ), scores * self.scales


def plain_rows(y: Any, x: ArrayLike, loss: Loss, length: Length | None) -> Rows:
    """From a ``Response`` or an array. A negative weight gives a row of NaN."""
    given = y if isinstance(y, Response) else Response(y)
    y, x = regression_arrays(given.y, x)
    if given.weights is None and given.offset is None and not isinstance(loss, Family):
        return Rows(y, x, loss)
    n, loss = len(y) if length is None else length, scalar_loss(loss, y.dtype)
    real = real_rows(len(y), n)
    y, x = jnp.where(real, y, 0), jnp.where(real[:, None], x, 0)
    weights, offset = _column(given.weights, 1, real, y), _column(given.offset, 0, real, y)
    roots = jnp.where(weights >= 0, safe_sqrt(weights), jnp.nan)
    if isinstance(loss, Family):
        inside = jnp.clip(y, 0, loss._most)
        working = lax.stop_gradient(loss._start(inside, jnp.average(inside, weights=weights)))
        loss = Linked(loss, y, working, roots)
        return Rows(roots * (working - offset), roots[:, None] * x, loss, roots)
    y, scales = y - offset, roots
    if given.weights is None:
        return Rows(y, x, loss)
    if isinstance(loss, Quantile | Lq):
        scales = jnp.where(roots > 0, roots, 1) ** (2 / getattr(loss, "q", 1) - 1) * roots
    elif not isinstance(loss, Squared | Expectile):
        if getattr(loss, "scale", 1) is None:
            used = (roots > 0).astype(y.dtype)
            loss = robust_scale(whiten(used * y, used[:, None] * x, n), loss, n, INTERIOR)[0]
        loss = Weighted(loss, roots)
    return Rows(scales * y, scales[:, None] * x, loss, scales)


def _column(values: Any, usual: int, real: Array, like: Array) -> Array:
    column = as_floats(usual if values is None else values)[0].astype(like.dtype)
    if column.shape not in ((), like.shape):
        raise InputError(f"weights and offset must have shape {like.shape}; got {column.shape}")
    return jnp.where(real, jnp.broadcast_to(column, like.shape), 0)
