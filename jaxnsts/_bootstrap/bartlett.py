"""Bartlett's long-run variance with a traced window, and the Kolmogorov law of its CUSUM."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnsts._base.arrays import Length


def bartlett_variance(z: Array, window: Array, count: Length) -> Array:
    """Li (2013), equation (4.13), for the centred ``z`` (n,), which is zero from ``count`` on.

    The products at lag j are divided by their number, count - j. That can give a negative sum,
    so the divisor ``count``, which cannot, takes over when the result is below half of its own.
    """
    size, n = len(z), jnp.asarray(count, z.dtype)
    period = 1 << (size + size // 2).bit_length()
    spectrum = jnp.fft.rfft(z, period)
    products = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, period)[: size // 2]
    lags = jnp.arange(size // 2, dtype=z.dtype)
    weights = jnp.where(lags == 0, 1, 2 * jnp.maximum(1 - lags / (window + 1).astype(z.dtype), 0))
    unbiased = jnp.sum(weights * products / jnp.maximum(n - lags, 1))
    positive = jnp.sum(weights * products) / n
    return jnp.where(unbiased > positive / 2, unbiased, positive)


def bartlett_window(z: Array, length: Length, stretch: float) -> Array:
    """A window from n^(1/3) to 4 n^(1/3) for the centred, zero-padded columns of ``z``.

    Within that range it is ``stretch`` times the one of least mean squared error for an AR(1)
    process with the largest of the columns' first autocorrelations.
    """
    z = lax.stop_gradient(z)
    rho = jnp.max(jnp.sum(z[1:] * z[:-1], axis=0) / jnp.sum(z * z, axis=0))
    rho = jnp.clip(jnp.nan_to_num(rho), 0, 0.99)
    factor = jnp.clip(stretch * jnp.cbrt(6 * (rho / (1 - rho**2)) ** 2), 1, 4)
    return jnp.round(factor * jnp.cbrt(jnp.asarray(length, z.dtype))).astype(jnp.int32)


def kolmogorov_tail(x: Array) -> Array:
    """The probability that a Brownian bridge leaves [-x, x]."""
    k = jnp.arange(1, 6, dtype=x.dtype)
    small, large = jnp.clip(x, 0.05, 1), jnp.maximum(x, 1)
    inside = jnp.sum(jnp.exp(-(((2 * k - 1) * jnp.pi / small) ** 2) / 8))
    outside = 2 * jnp.sum(jnp.where(k % 2 == 1, 1, -1) * jnp.exp(-2 * (k * large) ** 2))
    return jnp.where(x < 1, 1 - (2 * jnp.pi) ** 0.5 / small * inside, outside)
