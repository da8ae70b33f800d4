"""The default solver against jaxopt's BoxOSQP, each with the exact finish."""

import functools

import jax
import numpy as np

from jaxnsts import core

from ..validation.tables import Table
from .measure import regression, seconds, show, warm

TITLE = "Solvers"
SOLVERS = ["interior", "osqp"]
# The true slopes are 1, so these bind.
CAPS = (-np.eye(4)[1:], np.full(3, -0.9))
CASES = [
    ("median", 500, core.Quantile(0.5), None),
    ("median", 20_000, core.Quantile(0.5), None),
    ("0.9 quantile, 3 constraints", 2000, core.Quantile(0.9), CAPS),
    ("least squares, 3 constraints", 500, core.Squared(), CAPS),
]


def tables():
    rows = []
    for name, n, loss, constraints in CASES:
        with jax.enable_x64(True):
            data = jax.device_put(regression(n, 4))
            calls = [
                functools.partial(core.fit, *data, loss, constraints=constraints, solver=solver)
                for solver in SOLVERS
            ]
            first = [seconds(call) for call in calls]
            later = [warm(call, 0.5) for call in calls]
            ours, theirs = (float(call().objective) for call in calls)
        times = [f"{show(a)} / {show(b)}" for a, b in zip(first, later, strict=True)]
        gap = "unsolved" if np.isnan(theirs - ours) else f"{abs(theirs / ours - 1):.0e}"
        rows.append([name, f"{n:,}", *times, f"{later[1] / later[0]:.1f}x", gap])
    note = "Cold / warm times of `core.fit` with p = 4, and the objectives' relative difference."
    yield Table("Fits", note, ["", "n", *SOLVERS, "warm ratio", "difference"], rows)
