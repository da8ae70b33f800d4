"""How well short-lived and persistent noise each explain a series: Whittle's (1953) likelihood."""

import functools
from typing import NamedTuple

import numpy as np

LONGEST_MEMORY = 13.0
"""The long-run variance of short-lived noise is at most so many variances, as in AR(0.86)."""
_AR = np.r_[np.arange(-8, 8) / 10, 0.75, 0.8, 0.85, 0.9, 0.93, 0.96, 0.98, 0.9999]
_MA = np.r_[-0.95, np.arange(-9, 10) / 10]
_FRACTIONS = np.array([0.24, 0.3, 0.37, 0.45, 1.5, 2])
_PRICES = {"ar": 1.0, "arma": 3.0, "persistent ar": 3.0, "persistent arma": 11.0, "fraction": 3.5}
"""Of each family, in deviance. Steps that were passed over look like a persistent ARMA."""
_WARINESS = 3.0


class _Table(NamedTuple):
    bands: np.ndarray
    precisions: np.ndarray
    logs: np.ndarray
    prices: np.ndarray
    short: int
    """How many of the models, which come first, are short-lived."""


@functools.lru_cache(32)
def _table(n: int) -> _Table:
    """ARMA(1, 1) and fractional spectra, in bands that are finest at the lowest frequencies."""
    edges = np.r_[np.geomspace(1, n, 30), np.linspace(1, n, 16)]
    edges = np.unique(edges.round().astype(int))
    cosines = np.cos(np.pi * (edges[:-1] + edges[1:] - 1) / (2 * n))[None]
    ar, ma = (each.reshape(-1, 1) for each in np.meshgrid(_AR, _MA))
    spectra = (1 + ma**2 + 2 * ma * cosines) / (1 + ar**2 - 2 * ar * cosines)
    memory = (1 + ma) ** 2 * (1 + ar) / ((1 - ar) * (1 + 2 * ar * ma + ma**2))
    long, plain = memory[:, 0] > LONGEST_MEMORY, ma[:, 0] == 0
    prices = np.array(list(_PRICES.values()))[2 * long + np.where(long, ma[:, 0] < 0, ~plain)]
    order = np.argsort(long, kind="stable")
    spectra = np.vstack([spectra[order], (2 - 2 * cosines) ** -_FRACTIONS[:, None]])
    prices = np.r_[prices[order], np.full(len(_FRACTIONS), _PRICES["fraction"])]
    logs = np.log(spectra) @ np.diff(edges) / (n - 1)
    return _Table(edges[:-1], 1 / spectra.T, logs, prices, int((~long).sum()))


def deviances(
    residuals: np.ndarray, worth: float, wary: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``residuals``, the least priced deviance as short and as persistent noise.

    The series is ``worth`` so many rows of even variance. Long memory costs less in the ``wary``
    rows: those where it would stand in for a change that was found.
    """
    n, table = residuals.shape[1], _table(residuals.shape[1])
    # Mirrored, a series has no jump where its ends meet.
    waves = np.fft.rfft(np.concatenate([residuals, residuals[:, ::-1]], axis=1))[:, :n]
    power = np.add.reduceat(waves.real**2 + waves.imag**2, table.bands, axis=1)
    spread = power @ table.precisions + 1e-12 * n**2
    found = worth * (np.log(spread) + table.logs) + table.prices
    found[:, -len(_FRACTIONS) :] -= _WARINESS * np.reshape(wary, (-1, 1))
    return found[:, : table.short].min(axis=1), found[:, table.short :].min(axis=1)
