"""Rows that lie far beyond their neighbours, and beyond what the other rows' tail would give."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NEAREST = 8.0
"""In local standard deviations: nothing nearer is gross."""
_ODDS, _SPARED, _AROUND = 400.0, 5, 12


def outliers(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The gross rows, worst first; how far each is from its neighbours; and the worst's size."""
    n, jumps = len(residuals), np.abs(np.diff(residuals))
    none = np.zeros(0, int), np.zeros(0), 0.0
    if jumps.max() < 0.6 * NEAREST * jumps.mean():
        return none
    # A running median follows steps, and any regime of three rows.
    windows = sliding_window_view(np.pad(residuals, 2, "reflect"), 5)
    apart = residuals - np.partition(windows, 2, axis=1)[:, 2]
    ranked = np.sort(np.abs(apart))[::-1]
    spared = max(_SPARED, n // 200)
    tail = ranked[spared : spared + min(max(n // 8, 18), 10 * spared)]
    tail = tail[tail > 1e-9 * ranked[0]]
    if len(tail) < 4:
        return none
    # Hill's (1975) index of the tail says how large its maximum may be by chance.
    odds = _ODDS * spared / _SPARED * max(260 / n, 1)  # a short series shows its tail less well
    limit = tail[0] * odds ** min(np.log(tail / tail[-1]).mean(), 0.6)
    rows = np.flatnonzero(np.abs(apart) > max(limit, 2.5 * tail[0]))
    rows = rows[np.argsort(-np.abs(apart[rows]))]
    usual = max(np.median(jumps), np.minimum(jumps, tail[0]).mean() / 1.2)
    near = [np.median(jumps[max(row - _AROUND, 0) : row + _AROUND]) for row in rows]
    sizes = np.abs(apart[rows]) / np.maximum(np.multiply(near, 0.8), usual)
    gross = sizes > NEAREST
    return (rows[gross], apart[rows[gross]], float(sizes[gross][0])) if gross.any() else none
