"""Exact least squares break dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._solvers.partition import best_breaks, empty_table, fill, running_moments, segment_rss
from jaxnsts._solvers.whitening import regression_arrays, whiten
from jaxnsts._stored import stored


@stored
class BreakDates(NamedTuple):
    """The number of observations before each break, and the least RSS with 0, 1, ... breaks."""

    break_indices: Array
    rss: Array
    status: Array


@jax.jit(static_argnames="n_breaks")
@pipeline
def date_breaks(
    y: ArrayLike, x: ArrayLike, *, n_breaks: int, min_size: ArrayLike, length: Array | None = None
) -> BreakDates:
    """The ``n_breaks`` dates that minimise the residual sum of squares (Bai and Perron, 2003).

    Each regime has at least ``min_size`` rows. The search takes O(n^2) time and O(n) memory per
    break.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> y = jax.random.normal(jax.random.key(0), (90,)) + jnp.where(jnp.arange(90) // 30 == 1, 9, 0)
    >>> core.date_breaks(y, jnp.ones(90), n_breaks=2, min_size=10).break_indices.tolist()
    [30, 60]
    """
    y, x = regression_arrays(y, x)
    n, smallest = len(y) if length is None else length, jnp.asarray(min_size, jnp.int32)
    data = whiten(y, x, n)
    empty = empty_table(running_moments(data), None, check_integer("n_breaks", n_breaks, 1))
    table = fill(lax.stop_gradient(empty), n_breaks, (smallest, n), 1, n + 1)
    dates = jax.vmap(lambda count: best_breaks(table, n, count, smallest))(jnp.arange(n_breaks + 1))
    ends = jnp.column_stack([0 * dates[:, 0], dates, jnp.full(len(dates), n)])
    moments = empty.moments[:, :, ends]
    rss = segment_rss(moments[..., 1:], moments[..., :-1], len(y) + 1).sum(axis=1)
    impossible = (smallest <= x.shape[1]) | (smallest * (n_breaks + 1) > n)
    status = first_failure(data.status, fails(impossible, Status.BAD_ARGUMENT))
    indices = jnp.where(status == 0, dates[-1], 0)
    return blank(BreakDates(indices, rss * data.scale**2, status), status)
