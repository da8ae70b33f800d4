"""The limit law of a constrained fit: a normal vector projected onto a polyhedron."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxnsts._base.arguments import check_between
from jaxnsts._base.arrays import Length
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, fails
from jaxnsts._bootstrap.driver import CHUNK
from jaxnsts._solvers.qp.polyhedron import Polyhedron
from jaxnsts._solvers.qp.projection import shortest


class LimitLaw(NamedTuple):
    """d minimises d' H d / 2 - U' d over a polyhedron, where U = noise @ standard normals.

    ``basis`` whitens H; the polyhedron is in those coordinates.
    """

    noise: Array
    basis: Array
    polyhedron: Polyhedron | None


def bootstrap_slack(
    slack: Array, length: Length, errors: Array | None = None, shrinkage: ArrayLike | None = None
) -> Array:
    """The constraints' slack on the scale of the draws, which is sqrt(n) times the fit's.

    Zhou (2015, section 3.3) divides it by a ``shrinkage`` l_n, by default n^(1/4). That sends its
    sampling error to zero, so the law is right on the boundary, but it also makes slack constraints
    bind in the draws and tests reject too often. Given the slack's standard ``errors``, on the
    draws' scale, a constraint that is clearly slack keeps all of it.
    """
    n = jnp.asarray(length, slack.dtype)
    shrunk = n**0.25 if shrinkage is None else n**0.5 / jnp.asarray(shrinkage, slack.dtype)
    if errors is None:
        return shrunk * slack
    return jnp.where(n * slack**2 > jnp.log(n) / 2 * errors**2, n**0.5, shrunk) * slack


def shrinkage_status(shrinkage: ArrayLike | None) -> Array:
    """Below 1 it would widen the slack."""
    value = jnp.asarray(1 if shrinkage is None else shrinkage)
    if value.ndim:
        raise InputError("shrinkage must be a single number; use jax.vmap to sweep it")
    return fails(~((value >= 1) & jnp.isfinite(value)), Status.BAD_ARGUMENT)


def check_shrinkage(shrinkage: Any) -> float:
    """The same rule for a user's value, before tracing."""
    value = check_between("shrinkage", shrinkage, 0)
    if value < 1:
        raise InputError(f"shrinkage divides the slack, so it must be at least 1; got {value:g}")
    return value


def limit_law(curvature: Array, noise: Array, normals: Array | None, slack: Array) -> LimitLaw:
    """The law of sqrt(n) times the fit's error, around a point with this ``bootstrap_slack``."""
    basis = inverse_root(curvature).T
    if normals is None:
        return LimitLaw(noise, basis, None)
    return LimitLaw(noise, basis, Polyhedron(normals, -slack, 0 * slack).moved(0 * basis[0], basis))


def standard_normals(key: Array, count: int, dtype: DTypeLike) -> Array:
    """(count, CHUNK) normals, the same in every precision."""
    return jax.random.normal(key, (count, CHUNK), jnp.float32).astype(dtype)


def student_normals(key: Array, count: int, freedom: Array, dtype: DTypeLike) -> Array:
    """The same over the root of chi-squared, in Wilson and Hilferty's form: t variables."""
    normals, spread = standard_normals(key, count + 1, dtype), 2 / (9 * freedom)
    return normals[1:] / jnp.maximum(1 - spread + jnp.sqrt(spread) * normals[:1], 0.05) ** 1.5


def draw_estimates(law: LimitLaw, normals: Array) -> Array:
    """A draw of d for each column of ``normals``."""
    free = law.basis.T @ law.noise @ normals
    return law.basis @ (free if law.polyhedron is None else free + steps_into(law.polyhedron, free))


def steps_into(polyhedron: Polyhedron, points: Array) -> Array:
    """The shortest step from each column of ``points`` into the polyhedron; NaN if unsolved."""

    def step(point: Array) -> Array:
        result = shortest(polyhedron.moved(point))
        return jnp.where(result.status == 0, result.point, jnp.nan)

    return jax.vmap(step, 1, 1)(points)
