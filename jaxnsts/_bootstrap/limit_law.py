"""The limit law of a constrained fit: a normal vector projected onto a polyhedron."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxnsts._base.arrays import Length
from jaxnsts._base.small_matrices import inverse_root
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


def bootstrap_slack(slack: Array, length: Length, errors: Array | None = None) -> Array:
    """The constraints' slack on the scale of the draws, which is sqrt(n) times the fit's.

    Zhou (2015, section 3.3) scales it by n^(1/4) instead. That sends its sampling error to zero,
    so the law is right on the boundary, but it also makes slack constraints bind in the draws and
    tests reject too often. Given the slack's standard ``errors``, on the draws' scale, a
    constraint that is clearly slack keeps all of it.
    """
    n = jnp.asarray(length, slack.dtype)
    if errors is None:
        return n**0.25 * slack
    return jnp.where(n * slack**2 > jnp.log(n) / 2 * errors**2, n**0.5, n**0.25) * slack


def limit_law(curvature: Array, noise: Array, normals: Array | None, slack: Array) -> LimitLaw:
    """The law of sqrt(n) times the fit's error, around a point with this ``bootstrap_slack``."""
    basis = inverse_root(curvature).T
    if normals is None:
        return LimitLaw(noise, basis, None)
    return LimitLaw(noise, basis, Polyhedron(normals, -slack, 0 * slack).moved(0 * basis[0], basis))


def standard_normals(key: Array, count: int, dtype: DTypeLike) -> Array:
    """(count, CHUNK) normals, the same in every precision."""
    return jax.random.normal(key, (count, CHUNK), jnp.float32).astype(dtype)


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
