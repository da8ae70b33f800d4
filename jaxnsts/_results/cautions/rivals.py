"""A term that moves with time, such as a trend, picks up the changes in the other terms."""

import numpy as np


def rival_break(y: np.ndarray, x: np.ndarray, blamed: list[int], index: int) -> int | None:
    """The rows before a break in the other columns, if it explains the ``blamed`` ones' break."""
    (n, p), q = x.shape, len(blamed)
    axes = np.linalg.qr(np.hstack([np.delete(x, blamed, 1), x[:, blamed]]))[0]
    residuals, others, rows = y - axes @ (y @ axes), axes[:, : p - q], np.arange(n)[:, None]

    def left(*changes: np.ndarray) -> float:
        both = np.hstack([axes, *changes])
        return float(np.sum((residuals - both @ np.linalg.lstsq(both, residuals, 1e-9)[0]) ** 2))

    # What a break in each other column would gain at each date, given all the regressors.
    gains = np.zeros(n)
    for column in others.T:
        known = np.sum(np.cumsum(axes * column[:, None], axis=0) ** 2, axis=1)
        gains += np.cumsum(column * residuals) ** 2 / (np.cumsum(column**2) - known + 0.1 / n)
    rival = int(np.argmax(gains[:-1])) + 1
    own = axes[:, p - q :] * (rows < index)
    here, there = others * (rows < index), others * (rows < rival)
    seen, least = max(left() - left(own), left(here) - left(here, own)), left(here, there, own)
    remaining, variance = left(here, there) - least, least / n
    return rival if remaining < min(seen / 2 - variance, 10 * q * variance) else None
