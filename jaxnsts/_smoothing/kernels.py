"""The kernels of local regression. A compact kernel reaches one bandwidth to each side."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._base.arguments import check_choice


class Kernel(NamedTuple):
    """A symmetric density, its derivative, the integral of its square and its standard deviation.

    ``bandwidth * spread`` is comparable across kernels.
    """

    density: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    roughness: float
    spread: float


def _normal(u: Array) -> Array:
    return jnp.exp(-u * u / 2) / math.sqrt(2 * math.pi)


def _compact(formula: Callable[[Array], Array]) -> Callable[[Array], Array]:
    # The margin keeps a row exactly one bandwidth away from depending on rounding.
    return lambda u: jnp.where(jnp.abs(u) < 1 - 1e-6, formula(u), 0)


_MASS = math.erf(1 / math.sqrt(2))

KERNELS = {
    "gaussian": Kernel(_normal, lambda u: -u * _normal(u), 1 / math.sqrt(4 * math.pi), 1.0),
    "epanechnikov": Kernel(
        _compact(lambda u: 0.75 * (1 - u * u)), _compact(lambda u: -1.5 * u), 0.6, 5**-0.5
    ),
    "biweight": Kernel(
        _compact(lambda u: 15 / 16 * (1 - u * u) ** 2),
        _compact(lambda u: -3.75 * u * (1 - u * u)),
        5 / 7,
        7**-0.5,
    ),
    # The normal density cut at one; its slope ignores the two jumps.
    "truncated": Kernel(
        _compact(lambda u: _normal(u) / _MASS),
        _compact(lambda u: -u * _normal(u) / _MASS),
        math.erf(1) / math.sqrt(4 * math.pi) / _MASS**2,
        math.sqrt(1 - math.sqrt(2 / math.pi / math.e) / _MASS),
    ),
}


def get_kernel(name: str) -> Kernel:
    """The kernel called ``name``."""
    return KERNELS[check_choice("kernel", name, KERNELS)]
