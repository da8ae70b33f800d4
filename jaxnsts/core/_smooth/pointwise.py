"""Kapetanios's (2005) tests at single times: p-values for equations (5) and (7)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts.core._smooth.change import SmoothChange, limit_pvalue


def bootstrap_pvalues(process: Any, paths: Any) -> tuple[Any, Any]:
    """Each time against its own draws (step 5 of Algorithm 1), and against their maxima.

    ``paths`` is (times, replicates), in NumPy or JAX. The second p-value allows for the search.
    """
    return bootstrap_pvalue(process, paths), bootstrap_pvalue(process, paths.max(axis=0)[None])


def limit_pvalues(found: SmoothChange, p: int) -> tuple[Array, Array]:
    """The same from the chi-square law of Theorems 1 and 2, and the Gumbel law of Theorem 3."""
    own = special.gammaincc(p / 2, found.process / 2)
    # Far out, the Gumbel tail can fall below that of a single chi-square.
    return own, jnp.maximum(limit_pvalue(found._replace(statistic=found.process), p, "sup"), own)
