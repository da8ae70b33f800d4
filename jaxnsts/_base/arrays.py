"""Array helpers for series padded to a fixed size, whose first ``length`` rows are real."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.errors import InputError
from jaxnsts._base.tracing import tight_loops

T = TypeVar("T")

Length = int | Array


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values in their common floating dtype, which is at least float32."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return [array.astype(jnp.promote_types(dtype, jnp.float32)) for array in arrays]


def real_rows(size: int, length: Length) -> Array:
    """Mask of the rows that are not padding."""
    return jnp.arange(size) < length


def row_tiles(values: Array, tile: int, filler: float = 0) -> Array:
    """The rows as (tiles, tile, ...), with ``filler`` to complete the last tile."""
    extra = [(0, -len(values) % tile)] + [(0, 0)] * (values.ndim - 1)
    padded = jnp.pad(values, extra, constant_values=filler)
    return padded.reshape(-(-len(values) // tile), tile, *values.shape[1:])


def rows_at(tree: T, index: Array) -> T:
    """Row ``index``, counted from the start, of each array in a pytree."""
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda values: take(values, index), tree)


def either(which: ArrayLike, true: T, false: T) -> T:
    """One of two pytrees of the same shapes."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(which, a, b), true, false)


def _row_by_row(values: Array) -> bool:
    """Whether a loop should add up the rows.

    On a CPU, XLA makes one kernel of so small a loop, which runs and compiles several times as fast
    as its own cumulative sum. That takes less memory, and adds in a tree, as float32 needs.
    """
    return tight_loops() and values.dtype != jnp.float32 and len(values) < 2**21


@jax.jit
def cumulative(values: Array) -> Array:
    """Sums of the first 1, 2, ..., n rows."""
    if not _row_by_row(values):
        return lax.cumsum(values)
    start = jnp.zeros(values.shape[1:], values.dtype)
    return loops.scan(lambda total, row: (total + row,) * 2, start, values)[1]


def running_sum(values: Array) -> Array:
    """Sums of the first 0, 1, ..., n rows."""
    zero = jnp.zeros_like(values[:1])
    if _row_by_row(values):
        return cumulative(jnp.concatenate([zero, values]))
    return jnp.concatenate([zero, lax.cumsum(values)])


def chebyshev(values: Array, degree: int) -> list[Array]:
    """The polynomials of degree 1 to ``degree``. Of cos(t) they are cos(t), cos(2 t), ..."""
    curves = [jnp.ones_like(values), values]
    for _ in range(degree - 1):
        curves.append(2 * values * curves[-1] - curves[-2])
    return curves[1 : degree + 1]


def safe_sqrt(values: Array) -> Array:
    """Square root that is zero, with a zero derivative, at and below zero."""
    flat = values <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, values)))


def with_derivatives(solution: Array, formula: Array) -> Array:
    """``solution`` to the last bit, with the derivatives of a ``formula`` that gives it too.

    A custom rule would spare the formula, but JAX drops those in nested derivatives of loops.
    """
    return lax.stop_gradient(solution) + (formula - lax.stop_gradient(formula))


@jax.custom_jvp
def largest(values: Array) -> Array:
    """The maximum over the first axis.

    JAX's own derivative looks for the entries that equal it. If XLA computes them twice and rounds
    differently, none does, and the derivative is NaN.
    """
    return values.max(axis=0)


@largest.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    row = jnp.argmax(primals[0], axis=0)[None]
    value, slope = (jnp.take_along_axis(part[0], row, axis=0)[0] for part in (primals, tangents))
    return value, slope


def smallest(values: Array) -> Array:
    """The minimum over the first axis, with no derivative. It passes over NaN, and so is faster."""
    start = jnp.asarray(jnp.inf, values.dtype)
    return lax.reduce(values, start, lesser, (0,))


def first_peak(values: Array) -> Array:
    """Where the maximum is first reached. Two reductions are several times faster than argmax."""
    rows = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(values == values.max(), rows, len(values) - 1).min()


def lesser(left: Array, right: Array) -> Array:
    """``left``, unless ``right`` is less."""
    return lax.select(right < left, right, left)


def larger(left: Array, right: Array) -> Array:
    """``jnp.maximum``, whose derivative has the same flaw."""
    return jnp.where((left > right) | jnp.isnan(left), left, right)


def nearest(candidates: Array, value: Array) -> Array:
    """The positive candidate whose ratio to ``value`` is nearest to one."""
    return candidates[jnp.argmin(jnp.abs(jnp.log(candidates / value)))]


def neighbourhoods(count: int) -> tuple[Array, int]:
    """For a minimum-volatility rule: each inner candidate's neighbours, and the first one's place.

    Wu and Zhou (2018, section 3.3) look three places each way; a list too short for that gets one.
    """
    if count < 3:
        raise InputError(f"the volatility rule needs at least 3 candidates; got {count}")
    reach = 3 if count >= 7 else 1
    return jnp.arange(count - 2 * reach)[:, None] + jnp.arange(2 * reach + 1)[None], reach


def order_statistic(values: Array, mask: Array, rank: Length) -> Array:
    """The ``rank``-th smallest (from 0) of the masked values.

    Bisects on the floats' bit patterns: exact, O(n), and several times faster than XLA's sort.
    """
    width = jnp.finfo(values.dtype).bits
    unsigned = jnp.dtype(f"uint{width}").type
    raw = lax.bitcast_convert_type(lax.stop_gradient(values), unsigned)
    top = unsigned(1 << (width - 1))
    codes = jnp.where(raw >= top, ~raw, raw | top)
    codes = jnp.where(mask, codes, ~unsigned(0))

    def set_bit(step: Array, found: Array) -> Array:
        trial = found | (top >> jnp.asarray(step, unsigned))
        return jnp.where(jnp.sum(codes < trial, dtype=jnp.int32) <= rank, trial, found)

    code = loops.fori_loop(0, width, set_bit, jnp.zeros((), unsigned))
    return values[jnp.argmax(codes == code)]


def masked_quantile(values: Array, mask: Array, level: ArrayLike) -> Array:
    """``numpy.quantile`` of the masked values."""
    position = jnp.asarray(level, values.dtype) * (mask.sum() - 1)
    rank = jnp.floor(position).astype(jnp.int32)
    below = order_statistic(values, mask, rank)
    higher = mask & (values > below)
    tied = jnp.sum(mask & ~higher) > rank + 1
    above = jnp.where(tied | ~higher.any(), below, -largest(jnp.where(higher, -values, -jnp.inf)))
    return below + (position - rank) * (above - below)
