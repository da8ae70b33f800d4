"""The gradient test for any model that is fitted by minimising a sum over rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxnsts._base.arrays import as_floats, cumulative, largest, safe_sqrt
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import inverse_root
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.blocks import path_blocks
from jaxnsts._bootstrap.cells import cell_sums
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.spikes import spike_factor
from jaxnsts._bootstrap.sweep import running_maximum, tiling, weighted_total
from jaxnsts._bootstrap.vectors import apply, squared_norm
from jaxnsts._bootstrap.walk import Bridge, walk_draws
from jaxnsts._bootstrap.windows import choose_window
from jaxnsts._solvers.whitening import rounding_error
from jaxnsts._stored import stored
from jaxnsts.core._stability.shared import peak

RowLoss = Callable[[Any, Any], Array]


@stored
class ScoreTest(NamedTuple):
    """A test of constant parameters. ``process`` and ``break_index`` are as in ``StabilityTest``.

    ``shifts`` is shaped like the parameters: how far each moved across the likeliest break, in
    rough standard errors. The largest in size is the one that moved.
    """

    statistic: Array
    pvalue: Array
    window: Array
    draws: Array
    process: Array
    break_index: Array
    shifts: Any
    status: Array


@jax.jit(
    static_argnames=("row_loss", "replicates", "multipliers", "walk", "time_blocked", "devices")
)
@pipeline
def score_test(
    key: Array,
    row_loss: RowLoss,
    params: Any,
    rows: Any,
    *,
    window: ArrayLike | None = None,
    replicates: int = 1999,
    multipliers: str = "rademacher",
    walk: str = "grid",
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> ScoreTest:
    """Test that a fitted model's parameters are constant, by the CUSUM of its scores.

    This is ``gradient_test``, whose options it shares, with scores and curvature from autodiff.
    Memory grows with n times the square of the number of parameters.

    Parameters
    ----------
    row_loss
        ``row_loss(params, row)`` is one row's loss, twice differentiable in ``params``.
    params
        A pytree that minimises the total loss. One Newton step makes up for stopping early;
        if that step is over three standard errors, the status is ``NOT_A_MINIMUM``.
    rows
        A pytree of arrays, with time along the first axis.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> from jaxnsts import core
    >>> counts = jax.random.poisson(jax.random.key(1), jnp.where(jnp.arange(200) < 120, 3, 9))
    >>> def row_loss(params, count):
    ...     return jnp.exp(params["log_rate"]) - count * params["log_rate"]
    >>> fitted = {"log_rate": jnp.log(counts.mean())}
    >>> result = core.score_test(jax.random.key(0), row_loss, fitted, counts)
    >>> bool(result.pvalue < 0.01), int(result.break_index), bool(result.shifts["log_rate"] > 0)
    (True, 120, True)
    """
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: as_floats(leaf)[0], params))
    scores, curvature = _derivatives(lambda at, row: row_loss(unravel(at), row), flat, rows)
    finite, n = jnp.isfinite(scores).all() & jnp.isfinite(curvature).all(), len(scores)
    varied = (jnp.abs(scores) > rounding_error(jnp.abs(curvature) @ jnp.abs(flat))).any()
    mean, axis = curvature.mean(axis=0), _steadiest(curvature)
    root = inverse_root(mean)
    distinct = jnp.diagonal(root) ** 2 * jnp.diagonal(mean) < 0.01 / jnp.finfo(flat.dtype).eps
    scores, curvature = scores @ root.T, jnp.einsum("ab,ibc,dc->iad", root, curvature, root)
    step = scores.mean(axis=0)
    scores -= curvature @ step
    near = n * step**2 <= 9 * jnp.mean(scores**2, axis=0)
    scores /= _dispersion(scores, curvature)

    window, bad_window = choose_window(scores, n, window, "adaptive", axis=root @ axis)
    setup = _Walk(path_blocks(scores, window, n, "centered"), curvature / n, jnp.ones(n, bool))
    sums, searched = cumulative(scores), jnp.arange(n) < n - 1
    process = jnp.where(searched, safe_sqrt(squared_norm(sums.T) / n), 0)
    draws = walk_draws(setup, key, replicates, walk, multipliers, devices)
    draws *= spike_factor(process, searched, setup.energy(), window)
    index = peak(process, searched)
    before = index.astype(flat.dtype)
    errors = jnp.sqrt(squared_norm(setup.blocks @ root) * before * (n - before) / n)
    status = first_failure(
        fails(~finite, Status.NOT_FINITE),
        fails(~varied, Status.NO_VARIATION),
        fails(~(distinct & near).all(), Status.NOT_A_MINIMUM),
        bad_window,
    )
    statistic, shifts = largest(process), unravel(sums[index - 1] @ root / errors)
    pvalue = bootstrap_pvalue(statistic, draws)
    return blank(
        ScoreTest(statistic, pvalue, window, draws, process, index, shifts, status), status
    )


def _derivatives(loss: RowLoss, flat: Array, rows: Any) -> tuple[Array, Array]:
    """Each row's gradient (n, p) and Hessian (n, p, p)."""
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(rows)}
    if len(lengths) != 1 or not 0 < len(flat) < sum(*lengths):
        raise InputError(
            f"rows must be arrays of one length, which exceeds the number of parameters; got "
            f"lengths {sorted(lengths)} and {len(flat)} parameters"
        )
    gradient = jax.grad(loss)
    return jax.vmap(lambda row: (gradient(flat, row), jax.jacfwd(gradient)(flat, row)))(rows)


def _steadiest(curvature: Array) -> Array:
    """The direction of the parameter whose curvature varies least: an intercept's, if any."""
    own = jnp.diagonal(curvature, axis1=1, axis2=2)
    best = jnp.argmin(own.std(axis=0) / jnp.abs(own.mean(axis=0)))
    return curvature[:, best].mean(axis=0) / jnp.sqrt(own[:, best].mean())


def _dispersion(scores: Array, curvature: Array) -> Array:
    """What frees the statistic of the loss's units; in least squares, the residuals' size."""
    sizes = safe_sqrt(jnp.sum(curvature**2, axis=(1, 2)))
    return jnp.sqrt(jnp.mean(jnp.sum(scores**2, axis=1) / jnp.where(sizes > 0, sizes, 1)))


class _Walk(NamedTuple):
    """``Cusum``, for curvature that is a full matrix in each row and sums to the identity."""

    blocks: Array
    curvature: Array
    searched: Array

    def energy(self) -> Array:
        return squared_norm(self.blocks.T)

    def at(self, edges: Array) -> Bridge:
        shares = cell_sums(lambda rows: rows.sum(axis=0), edges, self.curvature)
        return Bridge(None, cumulative(shares))

    def draw(self, key: Array, multipliers: str) -> Array:
        tiles = tiling(key, multipliers, self.blocks, None)
        total, part = weighted_total(tiles, self.blocks), tiles.cut(self[:2])
        largest = running_maximum(
            tiles,
            lambda number: (*part(number), tiles.multipliers(number)),
            lambda row: row[0][:, None] * row[2][None] - apply(row[1], total),
            lambda _, sums: squared_norm(sums),
            jnp.zeros_like(total),
        )
        return safe_sqrt(largest)
