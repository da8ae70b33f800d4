"""The search for breaks in a long series, beside skchange and ruptures."""

import numpy as np

import jaxnsts as nsts

from ..validation.tables import Table
from . import baselines
from .measure import cold, regression, seconds, show, verdict, warm

TITLE = "Breaks in a long series"
N, SIZE = 100_000, 50
TRUTH = np.array([6, 13, 27, 35, 50, 58, 71, 86, 93]) * 1000 + 137


def sample(p):
    """Every coefficient goes up by one at a break, and back down at the next."""
    y, x = regression(N, p)
    return y + np.searchsorted(TRUTH, np.arange(N), "right") % 2 * x.sum(axis=1), x


def ours(y, x):
    def printed():
        found = nsts.find_breaks(y, x, n_breaks=9, min_size=SIZE)
        return found.summary() and found.break_indices

    return {
        "`n_breaks=9`": lambda: nsts.find_breaks(y, x, n_breaks=9, min_size=SIZE).break_indices,
        "the same, printed with its intervals": printed,
        "counted, allowing for the noise": lambda: (
            nsts.find_breaks(y, x, min_size=SIZE).break_indices
        ),
    }


def peers(y, x):
    """Penalties are set from the noise's true long-run variance at its largest, 8."""
    import ruptures
    from skchange.detectors import FPOP, MovingWindow
    from skchange.interval_scorers import CostChangeScore, LinearRegressionCost

    if x.shape[1] == 1:
        scaled, price = y[:, None] / 8**0.5, 2 * np.log(N)
        pelt = ruptures.KernelCPD("linear", min_size=SIZE)
        return {
            "skchange, FPOP": lambda: FPOP().fit(scaled).predict(scaled),
            "ruptures, PELT in C": lambda: pelt.fit(scaled).predict(pen=price)[:-1],
        }
    table, score = np.column_stack([y, x]), CostChangeScore(LinearRegressionCost(0))
    moving = MovingWindow(score, penalty_scale=3.0, bandwidth=500)
    sliding = ruptures.Window(1000, "linear", min_size=SIZE, jump=5)
    return {
        "skchange, moving window": lambda: moving.fit(table).predict(table),
        "ruptures, window, told 9": lambda: sliding.fit(table).predict(n_bkps=9)[:-1],
    }


def tables():
    short = regression(20_000, 4)
    base, rows = warm(lambda: baselines.gradient_draws(*short, 10, 1999)), []
    for p in (4, 1):
        y, x = sample(p)
        for name, search in (ours(y, x) | peers(y, x)).items():
            found = []
            first = cold(lambda search=search, found=found: found.append(search()))
            times, dates = (first, seconds(search) if first > 20 else warm(search)), np.ravel(found)
            error = np.abs(dates[:, None] - TRUTH).min(axis=0).max() if len(dates) else ""
            share = times[1] / base
            share = verdict(share, 0.12, at_most=True) if not rows else f"{share:.2f}x"
            rows.append([p, name, *map(show, times), share, len(dates), error])
    note = (
        f"n = {N:,}, nine breaks, `min_size={SIZE}`; MA(1) noise whose variance grows. The unit is "
        f"the NumPy bootstrap at n = 20,000, {show(base)}. The peers assume independent noise; "
        "their penalties were raised to suit this one. The last column is the furthest that a true "
        "break lies from a date found."
    )
    columns = ["p", "search", "cold", "warm", "in units", "breaks", "rows off"]
    yield Table("Nine breaks", note, columns, rows)
