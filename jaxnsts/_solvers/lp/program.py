"""The linear program, and what any solver of it hands to the exact finish."""

from typing import NamedTuple

from jax import Array


class Program(NamedTuple):
    """Minimise the check loss of ``y - params @ x`` subject to ``normals @ params >= bounds``.

    ``x`` is (p, n), so that loops run along the rows. There may be no constraints.
    """

    x: Array
    y: Array
    tau: Array
    normals: Array
    bounds: Array


class Solution(NamedTuple):
    """A point near the optimum, with the dual values of the rows and of the constraints."""

    params: Array
    scores: Array
    weights: Array
    iterations: Array
