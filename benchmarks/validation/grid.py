"""The coarse grid's draws against those that walk the rows."""

import itertools

import numpy as np
from scipy import signal

import jaxnsts as nsts

from .tables import Table, percent

TITLE = "The coarse grid"
LEVELS = (0.1, 0.05, 0.01, 0.001)
GRADIENT = {"method": "gradient"}


def sample(n, p, scale=None, dummy=False):
    """AR(0.5) noise with t(5) shocks, on an intercept and normal regressors."""
    rng, t = np.random.default_rng([n, p]), np.arange(n) / n
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    if dummy:
        x[:, -1] = abs(t - 0.4) < 0.015
    noise = signal.lfilter([1], [1, -0.5], rng.standard_t(5, n))
    return noise * (scale(t) if scale else 1), x


def designs():
    for n, p in [(100, 1), (100, 4), (400, 1), (3000, 1), (3000, 4), (1000, 20)]:
        yield f"n = {n}, p = {p}", sample(n, p), GRADIENT
    plain, brief = sample(1500, 3), sample(1500, 3, dummy=True)
    yield "normal multipliers", plain, GRADIENT | {"multipliers": "gaussian"}
    yield "sd times 4 in the last fifth", sample(1500, 3, lambda t: 1 + 3 * (t > 0.8)), GRADIENT
    burst = sample(1500, 3, lambda t: 1 + 9 * (abs(t - 0.3) < 0.01))
    yield "sd times 10 in 2% of the rows", burst, GRADIENT
    yield "a dummy for 3% of the rows (singular cells)", brief, GRADIENT
    yield "that dummy among six terms", sample(1500, 6, dummy=True), GRADIENT
    yield "that dummy, tested alone", brief, GRADIENT | {"terms": [2]}
    yield "three quantiles jointly", plain, GRADIENT | {"loss": nsts.Quantile([0.2, 0.5, 0.8])}
    yield "coefficient test", plain, {"method": "coefficient"}
    yield "the same, with the dummy", brief, {"method": "coefficient"}
    yield "three constraints that bind", plain, {"constraints": (np.eye(3), np.zeros(3))}
    yield "autocovariances at three lags", plain[:1], {"lag": [0, 1, 2]}
    yield "the variance, n = 200", sample(200, 1)[:1], {"lag": 0, "method": "bootstrap"}


def tables(runs):
    # One seed for all would give every design the same Monte Carlo error.
    rows, count, seeds = [], runs(1_000_000), itertools.count()
    for name, data, options in designs():
        test = nsts.autocovariance_change_test if "lag" in options else nsts.stability_test
        grid, walked = (
            test(*data, walk=walk, replicates=count, seed=next(seeds), **options)
            for walk in ("grid", "rows")
        )
        cells = [percent(grid.draws > walked.critical_value(alpha)) for alpha in LEVELS]
        for cell in cells:
            # The critical value is as uncertain as the share above it.
            cell.error, cell.digits = cell.error * 2**0.5, 3
        rows.append([name, *cells])
    note = (
        f"The share of {count:,} draws on the grid that exceed the critical values of as many on "
        "the rows. A smaller share makes the grid reject more often. The noise is AR(0.5) with "
        "t(5) shocks; n = 1500 and p = 3 unless stated."
    )
    yield Table("Against the rows", note, ["", *(f"{100 * a:g}%" for a in LEVELS)], rows)
