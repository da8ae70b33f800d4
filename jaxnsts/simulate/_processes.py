"""Piecewise locally stationary processes from coefficient functions of rescaled time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._base.tracing import pipeline
from jaxnsts._stored import stored

Curve = ArrayLike | Callable[[Array], ArrayLike]
"""A number, one value per time point, or an elementwise function of t = i/n."""
Innovations = Callable[[Array, tuple[int, ...]], Array]


@stored
class Sample(NamedTuple):
    """A simulated regression: the response (n,) and the design (n, p)."""

    y: Array
    x: Array


def rescaled_time(n: int) -> Array:
    """t = 1/n, ..., 1."""
    return jnp.arange(1, check_integer("n", n, 1) + 1) / n


def piecewise(breaks: Sequence[float], pieces: Sequence[Curve]) -> Callable[[Array], Array]:
    """The curve that is ``pieces[j]`` for ``breaks[j - 1] < t <= breaks[j]``.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> piecewise([0.5], [1.0, lambda t: 4 * t])(jnp.array([0.5, 0.75])).tolist()
    [1.0, 3.0]
    """
    if len(pieces) != len(breaks) + 1 or list(breaks) != sorted(breaks):
        raise InputError("piecewise needs increasing breaks and one more piece than breaks")

    def curve(t: Array) -> Array:
        values = _evaluate(pieces[0], t)
        for start, piece in zip(breaks, pieces[1:], strict=True):
            values = jnp.where(t > start, _evaluate(piece, t), values)
        return values

    return curve


@pipeline
def locally_stationary(
    key: Array,
    n: int,
    *,
    ar: Curve | Sequence[Curve] = (),
    ma: Curve | Sequence[Curve] = (),
    scale: Curve = 1.0,
    mean: Curve = 0.0,
    innovations: Innovations = jax.random.normal,
    memory: int = 100,
) -> Array:
    """A piecewise locally stationary process in the sense of Zhou (2015), Definition 1.

    Observation i is ``mean(t) + scale(t) * G(t, past innovations)`` at t = i/n, where G is the
    stationary ARMA filter with the coefficients frozen at t. Use ``piecewise`` for breaks.

    Parameters
    ----------
    ar, ma
        One curve per lag. A curve is a number or a function of t.
    innovations
        ``innovations(key, shape)`` draws the independent shocks.
    memory
        Lags after which the filter is cut. The cost is n * memory.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> errors = locally_stationary(
    ...     jax.random.key(0), 300, ar=lambda t: 0.75 * jnp.cos(2 * jnp.pi * t),
    ...     scale=piecewise([0.5], [1.0, 3.0]))
    >>> errors.shape
    (300,)
    """
    t = rescaled_time(n)
    shocks = innovations(key, (n + check_integer("memory", memory, 1),))
    return _evaluate(mean, t) + _evaluate(scale, t) * frozen_filter(shocks, n, ar=ar, ma=ma)


def frozen_filter(
    shocks: Array, n: int, *, ar: Curve | Sequence[Curve] = (), ma: Curve | Sequence[Curve] = ()
) -> Array:
    """Filter ``shocks``, whose last n are the sample's, with coefficients frozen at each t."""
    t, memory = rescaled_time(n), len(shocks) - n
    autoregressive, moving = _lags(ar, t), _lags(ma, t)
    impulses = jnp.concatenate([jnp.ones((1, n)), moving, jnp.zeros((1, n))])

    def add_lag(lag: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, recent = state
        weight = impulses[jnp.minimum(lag, len(impulses) - 1)] + (autoregressive * recent).sum(0)
        total = total + weight * lax.dynamic_slice_in_dim(shocks, memory - lag, n)
        return total, jnp.concatenate([weight[None], recent[:-1]])

    return loops.fori_loop(0, memory + 1, add_lag, (0 * t, 0 * autoregressive))[0]


@pipeline
def recursive_arma(
    key: Array,
    n: int,
    *,
    ar: Curve | Sequence[Curve] = (),
    ma: Curve | Sequence[Curve] = (),
    scale: Curve = 1.0,
    drift: Curve = 0.0,
    innovations: Innovations = jax.random.normal,
    burn_in: int = 100,
) -> Array:
    """X_i = drift(t) + sum ar_j(t) X_{i-j} + u_i + sum ma_j(t) u_{i-j}, u_i = scale(t) * shock_i.

    Unlike ``locally_stationary``, the past was made by the coefficients of its own time. The
    recursion starts from zero ``burn_in`` steps early, with the first time point's coefficients.

    Examples
    --------
    >>> import jax
    >>> recursive_arma(jax.random.key(0), 200, ar=piecewise([0.5], [0.2, 0.6])).shape
    (200,)
    """
    t = rescaled_time(n)
    rows = jnp.maximum(jnp.arange(-check_integer("burn_in", burn_in, 0), n), 0)
    noise = _evaluate(scale, t)[rows] * innovations(key, rows.shape)
    inputs = _evaluate(drift, t)[rows] + noise
    for lag, weight in enumerate(_lags(ma, t), start=1):
        inputs += weight[rows] * jnp.pad(noise, (lag, 0))[:-lag]

    def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = (row[0] * past).sum() + row[1]
        return jnp.concatenate([value[None], past[:-1]]), value

    weights = _lags(ar, t).T[rows]
    return loops.scan(step, 0 * weights[0], (weights, inputs))[1][burn_in:]


def _evaluate(curve: Curve, t: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(curve(t) if callable(curve) else curve, t.dtype), t.shape)


def _lags(curves: Curve | Sequence[Curve], t: Array) -> Array:
    listed = curves if isinstance(curves, Sequence) else [curves]
    return jnp.stack([_evaluate(curve, t) for curve in listed or [0.0]])
