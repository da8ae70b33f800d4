"""Normal-kernel smoothing on t = i / length by FFT: O(n log n) for any traced bandwidth."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arrays import Length, real_rows


def kernel_sums(
    values: Array, bandwidth: ArrayLike, length: Length, powers: Sequence[int] = (0,)
) -> Array:
    """Sums over j of ``phi(u) * u**power * values[j]``, with u = (j - i) / (length * bandwidth).

    phi is the normal density, not truncated. Time is the first axis of ``values``, and rows from
    ``length`` on count as zero. The result has shape ``(len(powers), *values.shape)``. Rounding
    errors are relative to a column's largest values, so centre and scale the columns first.
    """
    size, dtype = len(values), values.dtype
    period = 1 << (2 * size - 2).bit_length()
    steps = jnp.arange(period)
    # Place k of a circular convolution weighs the row k steps back.
    ahead = jnp.where(steps > period // 2, period - steps, -steps)
    near = jnp.abs(ahead) < length
    span = jnp.asarray(bandwidth, dtype) * jnp.asarray(length, dtype)
    u = jnp.clip(jnp.where(near, ahead, 0).astype(dtype) / span, -40, 40)
    density = jnp.where(near, jnp.exp(-0.5 * u * u), 0) / (2 * jnp.pi) ** 0.5
    kernels = jnp.fft.rfft(jnp.stack([density * u**power for power in powers]))
    columns = jnp.where(real_rows(size, length)[None], values.reshape(size, -1).T, 0)
    spectra = kernels[:, None] * jnp.fft.rfft(columns, period)[None]
    sums = jnp.fft.irfft(spectra, period)[..., :size]
    return jnp.swapaxes(sums, 1, 2).reshape(len(powers), *values.shape)


def local_linear(y: Array, bandwidth: ArrayLike, length: Length) -> Array:
    """The local linear fit of ``y`` (n,) at each of its own time points; padding rows are zero.

    The bandwidth should span at least half a time step, or the fit at the ends is undetermined.
    """
    real, n = real_rows(len(y), length), jnp.asarray(length, y.dtype)
    mean = jnp.sum(jnp.where(real, y, 0)) / n
    sums = kernel_sums(jnp.stack([jnp.ones_like(y), y - mean], 1), bandwidth, length, (0, 1, 2))
    (s0, s1, s2), (t0, t1, _) = sums[..., 0], sums[..., 1]
    determinant = jnp.where(real, s0 * s2 - s1 * s1, 1)
    return jnp.where(real, mean + (s2 * t0 - s1 * t1) / determinant, 0)


def priestley_chao(y: Array, bandwidth: ArrayLike, length: Length) -> Array:
    """Li (2013), equation (4.9), at each time point; padding rows are zero.

    The weights sum to less than one near the ends, where the fit shrinks to zero. So centre ``y``.
    """
    span = jnp.asarray(bandwidth, y.dtype) * jnp.asarray(length, y.dtype)
    return jnp.where(real_rows(len(y), length), kernel_sums(y, bandwidth, length)[0] / span, 0)


SMOOTHERS = {"local-linear": local_linear, "priestley-chao": priestley_chao}
