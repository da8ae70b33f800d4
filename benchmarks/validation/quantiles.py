"""Intervals and tests under losses other than squared, where few residuals lie near zero."""

import numpy as np
from scipy import optimize, stats

import jaxnsts as nsts

from .noises import arma
from .tables import Table, percent, rejects

TITLE = "Quantiles and robust losses"
N, DATE = 250, 175
LATE = np.arange(N) >= DATE
LOSSES = [nsts.Quantile(tau) for tau in (0.5, 0.2, 0.95)] + [nsts.Huber(), nsts.Expectile(0.8)]
SCALES = {"constant": 1, "sd times 4": np.where(LATE, 4, 1), "sd times 15": np.where(LATE, 15, 1)}
SCALES |= {"sd over 4": np.where(LATE, 0.25, 1)}


def noise(rng, n):
    return arma(rng, n, ar=0.3, shocks=lambda m: rng.standard_t(6, m))


def centre(loss):
    """What the loss fits to the noise. Less that, the noise can be scaled and move no fit."""
    values = noise(np.random.default_rng(0), 10**6)
    if isinstance(loss, nsts.Huber):
        return 0.0
    if isinstance(loss, nsts.Quantile):
        return np.quantile(values, loss.tau)
    return optimize.brentq(lambda c: np.mean(loss.score(values - c)), *stats.norm.ppf([0.01, 0.99]))


def outcomes(rng, loss, shift, scale, seed):
    y, x = scale * (noise(rng, N) - shift), np.column_stack([np.ones(N), arma(rng, N, ar=0.5)])
    still, moved = (
        nsts.stability_test(y + step * LATE, x, at=DATE, loss=loss, seed=seed, replicates=499)
        for step in (0, np.max(scale))
    )
    low, high = still.changes().iloc[1][["lower", "upper"]]
    return rejects(still.pvalue), low <= 0 <= high, rejects(moved.pvalue)


def tables(runs):
    count, rng, cells = runs(1000), np.random.default_rng(31), []
    for loss in LOSSES:
        shift = centre(loss)
        found = [[outcomes(rng, loss, shift, s, i) for i in range(count)] for s in SCALES.values()]
        cells.append([list(map(percent, zip(*each, strict=True))) for each in found])
    notes = {
        "False alarms": f"Of the test at a known date, at 5%; n = {N}, {count} replications. The "
        "model has an intercept and an AR(0.5) regressor, and the noise is AR(0.3) with t(6) "
        f"shocks. Its size changes at that date, {N - DATE} rows from the end, about the point "
        "that the loss fits. None of these designs set a constant.",
        "Coverage": "Of the 95% interval for the slope's change.",
        "Power": "Against a step as large as the shocks' scale, on the side where that is larger.",
    }
    for j, (title, note) in enumerate(notes.items()):
        pairs = zip(LOSSES, cells, strict=True)
        rows = [[f"`{loss!r}`", *(each[j] for each in row)] for loss, row in pairs]
        yield Table(title, note, ["loss", *SCALES], rows)
