"""Follow a regression under several models of its noise at once, and weigh the models.

The noise may switch from one model to another at any row, so each model's chance is that of a
hidden Markov chain. The constants were set on the tuning designs of
``benchmarks/validation/monitoring.py``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._stored import stored

MODELS = np.array(
    [
        *[(1, ar, 0, 1) for ar in (0, -0.4, 0.2, 0.4, 0.57, 0.72, 0.84, 0.93)],
        (1, 0.98, 0, 0.02),
        (1, 0.7, -0.45, 0.1),
        (1, 0.85, -0.55, 0.1),
        (1, 0.92, -0.75, 0.02),
        (1, 0.96, -0.55, 0.1),
        *[(lag, 0.5, 0, 0.05) for lag in (4, 7, 12)],
    ]
)
"""Each has an AR lag, AR and MA coefficients, and a weight in switches. The first is white."""
SWITCH, SWITCH_IF_DEPENDENT, LEAP = 2e-4, 6e-4, 1.6
"""The chance of a switch to a given model, and how fast it falls as the persistence rises."""
FAST, SLOW, LONG = 0.3, 0.03, 0.004
"""The newest row's weight in each running variance."""
FAST_SHARE, LONG_SHARE = 0.5, 0.7
"""The variance used is the slow one, but at least these shares of the other two."""
MOST_SURPRISE = 3.5
"""No row's log likelihood falls further than this, so no one row decides anything."""
OUTLIER, JUMP = 10.0, 5.0
"""Standard deviations at which a row, and its distance from the last, are cut off in learning."""
TINY = 1e-12

_LAGS = MODELS[:, 0].astype(int)
_MEMORY = (1 + MODELS[:, 2]) / (1 - MODELS[:, 1])
"""The long-run standard deviation over that of an innovation."""
_RISE = np.log(_MEMORY[None] / _MEMORY[:, None]).clip(0)
_LEAVING = np.where(_MEMORY > 1, SWITCH_IF_DEPENDENT, SWITCH)[:, None]
_SWITCHES = _LEAVING * MODELS[:, 3] * np.exp(-LEAP * _RISE**2)
TRANSITIONS = _SWITCHES + np.diag(1 - _SWITCHES.sum(axis=1))


@stored
class Noise(NamedTuple):
    """Running estimates. The last axis runs over the models, except in ``recent``."""

    chances: Array
    recent: Array
    """The latest rows, newest first: regressors, then response."""
    filtered: Array
    """The latest row, with the model's dependence taken out."""
    params: Array
    covariance: Array
    last: Array
    """The latest prediction error."""
    fast: Array
    slow: Array
    long: Array
    squares: Array
    """The mean square of each filtered regressor."""
    usual: Array
    """The mean square of the standardized errors."""
    weighted: Array
    """The mean square of their products."""


class Innovations(NamedTuple):
    """What each model makes of one row."""

    errors: Array
    """Prediction errors, over their standard deviations."""
    likelihood: Array
    """Of the errors, relative to that of all models together."""
    regressors: Array
    """Filtered, and of unit mean square."""
    excess: Array
    """How much noisier the rows are in which a regressor is large; at least 1."""


def start_noise(p: int, dtype: Any) -> Noise:
    """The estimates before any row, for data of unit size."""
    ones, each = jnp.ones(len(MODELS), dtype), jnp.ones((p, len(MODELS)), dtype)
    return Noise(
        chances=ones / len(MODELS),
        recent=jnp.zeros((p + 1, _LAGS.max()), dtype),
        filtered=jnp.zeros((p + 1, len(MODELS)), dtype),
        params=0 * each,
        covariance=jnp.eye(p, dtype=dtype)[..., None] * each[None],
        last=0 * ones,
        fast=ones,
        slow=ones,
        long=ones,
        squares=each,
        usual=ones,
        weighted=each,
    )


def at_least(values: Array, floor: Array | float) -> Array:
    """A maximum with sound derivatives, like ``larger``, but which XLA vectorises."""
    return jnp.where(values < floor, floor, values)


def clipped(values: Array, limit: Array | float) -> Array:
    """``values``, cut off at plus and minus ``limit``."""
    return at_least(-at_least(-values, -limit), -limit)


def log_likelihood(errors: Array) -> Array:
    """That of a standard normal law, but bounded below."""
    return at_least(-(errors**2) / 2, -MOST_SURPRISE)


def switched(chances: Array) -> Array:
    """The models' chances a row later."""
    return chances @ jnp.asarray(TRANSITIONS, chances.dtype)


def follow(
    noise: Noise, y: Array, z: Array, scale: Array, seen: Array
) -> tuple[Noise, Innovations]:
    """Predict a row from the ``seen`` rows before it, and then learn from it.

    The running variances are those of the response over its known ``scale``.
    """
    ar, ma, memory = (jnp.asarray(part, y.dtype) for part in (*MODELS.T[1:3], _MEMORY**2))
    # A variance of its own would handicap a model just when the noise has switched to it.
    variances = at_least(noise.slow, at_least(FAST_SHARE * noise.fast, LONG_SHARE * noise.long))
    variance = jnp.sum(noise.chances * variances) + TINY

    row = jnp.append(z, y)[:, None]
    filtered = row - ar[None] * noise.recent[:, _LAGS - 1] - ma[None] * noise.filtered
    x = filtered[:-1]
    error = filtered[-1] - jnp.sum(x * noise.params, axis=0)
    gain = jnp.sum(noise.covariance * x[:, None], axis=0)
    total = variance * scale**2 + jnp.abs(jnp.sum(x * gain, axis=0))
    errors = error / jnp.sqrt(total)
    # While the noise is persistent, the whiter models must not grow sure of their coefficients.
    doubt = at_least(jnp.sum(noise.chances * memory) / memory - 1, 0)
    doubted = total + variance * scale**2 * doubt

    before = switched(noise.chances)
    likelihood = jnp.exp(log_likelihood(errors)) / jnp.sqrt(total)
    likelihood /= jnp.sum(before * likelihood)

    def mean(old: Array, new: Array, rate: float) -> Array:
        return old + jnp.maximum(rate, 1 / (seen.astype(y.dtype) + 3)) * (new - old)

    # From differences, so that a shift does not pass for a larger variance.
    own, cut = errors * jnp.sqrt(variance), clipped(errors, OUTLIER)
    square = clipped(own - noise.last, JUMP * jnp.sqrt(variance)) ** 2 / 2
    tamed = clipped(x, OUTLIER * jnp.sqrt(noise.squares + TINY))
    new = Noise(
        chances=before * likelihood,
        recent=jnp.hstack([row, noise.recent[:, :-1]]),
        filtered=filtered,
        params=noise.params + gain * (cut * jnp.sqrt(total) / doubted)[None],
        covariance=noise.covariance - gain[:, None] * gain[None] / doubted[None, None],
        last=own,
        fast=mean(noise.fast, square, FAST),
        slow=mean(noise.slow, square, SLOW),
        long=mean(noise.long, cut**2 * variance, LONG),
        squares=mean(noise.squares, tamed**2, LONG),
        usual=mean(noise.usual, cut**2, LONG),
        weighted=mean(noise.weighted, (tamed * cut[None]) ** 2, LONG),
    )
    # For an intercept the ratio is exactly 1, where the floor's kink would spoil derivatives.
    excess = noise.weighted / (noise.squares * noise.usual[None] + TINY) - 0.01
    regressors = tamed / jnp.sqrt(new.squares + TINY)
    return new, Innovations(errors, likelihood, regressors, at_least(excess, 1))
