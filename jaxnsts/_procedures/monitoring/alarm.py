"""After an alarm: when the change began, and which coefficient moved."""

import numpy as np

OUTLIER = 4.0
"""Prediction errors are cut off at so many robust standard deviations."""
CLEAR = 5.0
"""What a lone slope must add to a shift in level to be named, as a chi-squared statistic."""


def explain(errors: np.ndarray, x: np.ndarray, basis: np.ndarray) -> tuple[int, int, bool]:
    """The rows before the change, the column that moved, and whether it rose.

    The rows end at the alarm, and the first is known to come before the change.
    """
    limit = OUTLIER * max(1.0, 1.48 * np.median(np.abs(errors)))
    errors, z = errors.clip(-limit, limit), x @ basis
    sums, squares = (np.cumsum(each[:0:-1], axis=0)[::-1] for each in (z * errors[:, None], z**2))
    before = 1 + int(np.argmax(_ratio(sums**2, squares).max(axis=1)))

    level = np.flatnonzero((np.ptp(x, axis=0) == 0) & (x[0] != 0))[:1]
    errors, x = errors[before:], x[before:]
    if not level.size:
        column = int(np.argmax(_ratio((errors @ x) ** 2, (x**2).sum(axis=0))))
        return before, column, bool(errors @ x[:, column] > 0)
    # A slope is judged beside a free level, so that the regressors' origins do not matter.
    centred = x - x[0] - (x - x[0]).mean(axis=0)
    gains = _ratio((errors @ centred) ** 2, (centred**2).sum(axis=0))
    column = int(np.argmax(gains))
    noise = max(1.0, (len(errors) * errors.var() - gains[column]) / max(len(errors) - 2, 1))
    if gains[column] > noise * (CLEAR + 2 * np.log(max(x.shape[1] - 1, 1))):
        return before, column, bool(errors @ centred[:, column] > 0)
    return before, int(level[0]), bool(errors.sum() * x[0, level[0]] > 0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)
