"""Runs of rows on one side of the fit.

After a large shift a quantile's scores are constant, which the noise's models take for
persistence. The length of the run is then the evidence.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnsts._stored import stored

SHARE, LONGER, FORGETTING = 0.6, 2.5, 0.98
"""The prior chance of such a change, how much longer than usual noise may make the runs, and the
weight that past runs keep as one ends. Set by ``benchmarks/validation/monitoring.py``."""


@stored
class Runs(NamedTuple):
    """The present run's ``length`` is negative below the fit. The sums are (below, above)."""

    length: Array
    rows: Array
    number: Array


def start_runs(dtype: Any) -> Runs:
    """As if each side had had one run of two rows."""
    return Runs(jnp.zeros((), dtype), jnp.full(2, 2, dtype), jnp.ones(2, dtype))


def extended(runs: Runs, side: Array) -> Runs:
    """The runs after a row on ``side`` -1 or 1; 0 is neither."""
    side = side.astype(runs.length.dtype)
    goes_on = side * runs.length > 0
    ended = ~goes_on & jnp.stack([runs.length < 0, runs.length > 0])
    return Runs(
        jnp.where(goes_on, runs.length + side, side),
        jnp.where(ended, FORGETTING * runs.rows + jnp.abs(runs.length), runs.rows),
        jnp.where(ended, FORGETTING * runs.number + 1, runs.number),
    )


def run_odds(odds: Array, runs: Runs, starting: Array) -> Array:
    """The odds that the present run will never end, given ``runs`` after its latest row."""
    below, above = runs.number / runs.rows
    ending = jnp.where(runs.length < 0, below, above) / LONGER
    return jnp.where(jnp.abs(runs.length) > 1, (odds + starting) / (1 - ending), 0)
