"""The calendar period, if any, at which residuals may repeat."""

import math
from typing import NamedTuple

import numpy as np

from jaxnsts._data.helpers import HARMONICS, MOST_DUMMIES

PERIODS = (2, 3, 4, 5, 6, 7, 12, 24, 48, 52, 168, 365.25)
_LEVEL = 1e-3


class Season(NamedTuple):
    """A period in rows; with ``waves``, only so many pairs of them are fitted."""

    period: float
    waves: int | None

    @property
    def size(self) -> int:
        """The columns that it adds."""
        return 2 * self.waves if self.waves else int(self.period) - 1

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """As ``season`` in a formula spans them, with time last."""
        if self.waves is None:
            return 1.0 * (positions.round() % self.period == np.arange(1, self.period)[:, None])
        angles = np.outer(np.arange(1, self.waves + 1), 2 * np.pi / self.period * positions)
        return np.vstack([np.cos(angles), np.sin(angles)])

    @property
    def price(self) -> float:
        """The deviance that so many columns seldom gain by chance."""
        from scipy import special

        return float(special.chdtri(self.size, 1e-5))


def likeliest_season(
    shocks: np.ndarray, positions: np.ndarray, natural: float | None
) -> Season | None:
    """The one that explains most of these nearly white ``shocks``, if that is notable."""
    whole, squares = positions.round().astype(int), shocks @ shocks
    span, tried, shares = whole[-1] - whole[0] + 1, [], []
    known = dict.fromkeys([*filter(None, [natural]), *PERIODS])
    periods = [period for period in known if 2.5 * period <= len(shocks)]
    if span == len(shocks) and not _may_repeat(shocks, squares, periods):
        return None
    # Most series never come this far, and a command is spared the import.
    from scipy import special

    for period in periods:
        if period == round(period) and period <= MOST_DUMMIES:
            phases = whole % int(period)
            sums = np.bincount(phases, shocks, int(period))
            tried.append(Season(period, None))
            shares.append(sums @ (sums / np.maximum(np.bincount(phases, None, int(period)), 1)))
        if period > 24:
            turn, waves, power = np.exp(2j * np.pi / period * positions), shocks + 0j, []
            for _ in range(HARMONICS):
                waves *= turn
                power.append(abs(waves.sum()) ** 2 * 2 / len(shocks))
            tried += [Season(period, 2), Season(period, HARMONICS)]
            shares += [np.sum(power[:2]), np.sum(power)]
    if not tried:
        return None
    sizes = np.array([each.size for each in tried])
    gains = -(len(shocks) - sizes / 2) * np.log1p(-np.minimum(np.divide(shares, squares), 0.999))
    # The calendar's own period comes first, and wins a near tie.
    own = np.array([each.period == natural for each in tried])
    best = int(np.argmax(gains - special.chdtri(sizes, _LEVEL) + 3 * own))
    return tried[best] if special.chdtrc(sizes[best], gains[best]) < _LEVEL else None


def _may_repeat(shocks: np.ndarray, squares: float, periods: list[float]) -> bool:
    """A quick look: a peak in the spectrum, or a correlation at one of these lags."""
    n, waves = len(shocks), np.fft.rfft(shocks, 2 << len(shocks).bit_length())
    power = waves.real**2 + waves.imag**2
    alike = np.fft.irfft(power)[[round(period) for period in periods]]
    return power.max() > (math.log(n) + 3) * squares or alike.max() > 2.7 * squares / math.sqrt(n)
