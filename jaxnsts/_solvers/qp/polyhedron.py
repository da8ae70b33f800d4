"""Sets of linear inequalities, and how they change with the coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxnsts._base.arrays import safe_sqrt
from jaxnsts._base.errors import InputError

Constraints = tuple[ArrayLike, ArrayLike]
"""``(A, r)`` for ``A @ beta >= r``. An equality is two opposite rows."""


class Polyhedron(NamedTuple):
    """The points with ``normals @ point >= bounds``; ``noise`` is the bounds' rounding error."""

    normals: Array
    bounds: Array
    noise: Array

    def moved(self, origin: Array, basis: Array | None = None) -> "Polyhedron":
        """The same set in coordinates u, point = origin + basis @ u, with unit normals."""
        magnitude = jnp.abs(self.bounds) + jnp.abs(self.normals) @ jnp.abs(origin)
        noise = self.noise + 16 * jnp.finfo(origin.dtype).eps * lax.stop_gradient(magnitude)
        normals = self.normals if basis is None else self.normals @ basis
        lengths = safe_sqrt(jnp.sum(normals**2, axis=1))
        lengths = jnp.where(lengths == 0, 1, lengths)
        bounds = self.bounds - self.normals @ origin
        return Polyhedron(normals / lengths[:, None], bounds / lengths, noise / lengths)

    def slack(self, point: Array) -> Array:
        """How far each inequality is from failing; exactly zero if only rounding says otherwise."""
        slack = self.normals @ point - self.bounds
        eps = jnp.finfo(point.dtype).eps
        margin = self.noise + 64 * eps * (jnp.abs(self.bounds) + jnp.abs(point).sum())
        return jnp.where(jnp.abs(slack) <= margin, 0, slack)

    def snap(self, point: Array, binding: Array) -> Array:
        """Put coordinates exactly on their binding simple bounds; derivatives are unchanged."""
        normals, bounds, value = lax.stop_gradient((self.normals, self.bounds, point))
        pins = (normals != 0) & (binding & (jnp.sum(normals != 0, axis=1) == 1))[:, None]
        limits = jnp.where(pins, bounds[:, None] / jnp.where(pins, normals, 1), -jnp.inf)
        return jnp.where(pins.any(axis=0), limits.max(axis=0) + (point - value), point)

    def finite(self) -> Array:
        """Whether every entry is finite."""
        return jnp.isfinite(self.normals).all() & jnp.isfinite(self.bounds).all()


def as_polyhedron(constraints: Constraints | None, p: int, dtype: DTypeLike) -> Polyhedron | None:
    """``(A, r)`` with checked shapes, or ``None`` if there are no constraints."""
    if constraints is None:
        return None
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        raise InputError("constraints must be a pair (A, r), meaning A @ beta >= r")
    normals = jnp.atleast_2d(jnp.asarray(constraints[0], dtype))
    bounds = jnp.asarray(constraints[1], dtype)
    if normals.shape[1:] != (p,) or bounds.shape not in ((), normals.shape[:1]):
        raise InputError(
            f"constraints (A, r) must have shapes (k, {p}) and (k,); "
            f"got {normals.shape} and {bounds.shape}"
        )
    if not len(normals):
        return None
    bounds = jnp.broadcast_to(bounds, normals.shape[:1])
    void = bounds == -jnp.inf
    normals, bounds = jnp.where(void[:, None], 0, normals), jnp.where(void, -1, bounds)
    return Polyhedron(normals, bounds, jnp.zeros_like(bounds))
