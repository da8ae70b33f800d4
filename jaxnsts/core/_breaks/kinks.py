"""The draws of the test for one more kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._bootstrap.limit_law import student_normals


class KinkLaw(NamedTuple):
    """A root of the covariance of the scores at each date tried, and its degrees of freedom."""

    root: Array
    freedom: Array


def draw_kinks(law: KinkLaw, key: Array) -> Array:
    """One chunk of draws of the largest score."""
    normals = student_normals(key, law.root.shape[1], law.freedom, law.root.dtype)
    return jnp.abs(law.root @ normals).max(axis=0)
