"""Noise without a change, in NumPy: the designs that set constants, and those that judge them."""

import functools

import numpy as np


def arma(rng, n, ar=0.0, ma=0.0, sd=1.0, shocks=None, lag=1):
    """``ar`` and ``sd`` may be functions of time in [0, 1]."""
    time = np.clip(np.arange(-100, n) / n, 0, 1)
    ar, sd = (each(time) if callable(each) else np.full(n + 100, each) for each in (ar, sd))
    values = rng.normal(size=n + 100) if shocks is None else shocks(n + 100)
    values[1:] += ma * values[:-1]
    for t in range(lag, n + 100):
        values[t] += ar[t] * values[t - lag]
    return (sd * values)[100:]


def garch(rng, n, arch, memory):
    values, variance = rng.normal(size=n + 100), 1.0
    for t in range(n + 100):
        values[t] *= variance**0.5
        variance = 1 - arch - memory + arch * values[t] ** 2 + memory * variance
    return values[100:]


def leveraged(rng, n):
    values = rng.normal(size=n + 100)
    for t in range(2, n + 100):
        past = values[t - 2 : t]
        values[t] *= (0.4 + np.where(past < 0, 0.45, 0.15) @ past**2) ** 0.5
    return values[100:]


def _of(**options):
    return lambda rng, n: arma(rng, n, **options)


def _student(freedom, **options):
    return lambda rng, n: arma(rng, n, shocks=lambda m: rng.standard_t(freedom, m), **options)


def _within(start, stop, inside, outside):
    return lambda t: np.where((t >= start) & (t < stop), inside, outside)


TUNING = {
    "independent": _of(),
    **{f"AR {ar}": _of(ar=ar) for ar in (0.2, 0.4, 0.7, 0.85, -0.5)},
    "AR 0.7 sin(3 pi t)": _of(ar=lambda t: 0.7 * np.sin(3 * np.pi * t)),
    "AR -0.4 to 0.8": _of(ar=lambda t: 1.2 * t - 0.4),
    "AR 0.75, then 0.1": _of(ar=_within(0, 0.3, 0.75, 0.1)),
    "sd times 5 from 30%": _of(sd=_within(0, 0.3, 1, 5)),
    "AR 0.3, sd drifts": _of(ar=0.3, sd=lambda t: np.exp(np.sin(5 * t))),
    "AR 0.5, sd times 3 for 12%": _of(ar=0.5, sd=_within(0.2, 0.32, 3, 1)),
    "MA 0.6": _of(ma=0.6),
    "ARMA 0.7, -0.4": _of(ar=0.7, ma=-0.4),
    "ARMA 0.85, -0.6": _of(ar=0.85, ma=-0.6),
    "ARMA 0.75, -0.3": _of(ar=0.75, ma=-0.3),
    "AR 0.5, t(4)": _student(4, ar=0.5),
    "t(2.5)": _student(2.5),
    **{
        f"GARCH {arch}, {memory}": functools.partial(garch, arch=arch, memory=memory)
        for arch, memory in [(0.3, 0), (0.5, 0), (0.75, 0), (0.35, 0.4), (0.4, 0.55), (0.2, 0.75)]
    },
    "skewed, sd times 3 from 60%": lambda rng, n: arma(
        rng, n, sd=_within(0, 0.6, 1, 3), shocks=lambda m: rng.exponential(size=m) - 1
    ),
    "chi-squared(1)": lambda rng, n: rng.normal(size=n) ** 2 - 1,
    "AR 0.3, skewed, sd doubles": lambda rng, n: arma(
        rng, n, ar=0.3, sd=lambda t: 1 + t, shocks=lambda m: rng.gamma(2, size=m) - 2
    ),
    "Poisson 1.5": lambda rng, n: rng.poisson(1.5, n) - 1.5,
    "AR 0.6 at lag 12": _of(ar=0.6, lag=12),
}
"""The designs on which the constants of the search for steps were set."""

SCOREBOARD = {
    "independent": _of(),
    "AR 0.5": _of(ar=0.5),
    "AR 0.8": _of(ar=0.8),
    "AR 0.75 cos(2 pi t)": _of(ar=lambda t: 0.75 * np.cos(2 * np.pi * t)),
    "AR 0, then 0.7": _of(ar=_within(0, 0.5, 0, 0.7)),
    "sd triples at the middle": _of(sd=_within(0, 0.5, 1, 3)),
    "AR 0.4, sd triples at 85%": _of(ar=0.4, sd=_within(0, 0.85, 1, 3)),
    "sd times 4 for 7% of the rows": _of(sd=_within(0.5, 0.57, 4, 1)),
    "MA 0.8": _of(ma=0.8),
    "AR 0.3, t(3)": _student(3, ar=0.3),
    "GARCH 0.1, 0.85": lambda rng, n: garch(rng, n, 0.1, 0.85),
    "ARMA 0.8, -0.5": _of(ar=0.8, ma=-0.5),
}
"""The designs that the targets were stated for."""

HELD_OUT = {
    "AR 0.6": _of(ar=0.6),
    "MA -0.4": _of(ma=-0.4),
    "ARMA 0.5, 0.4": _of(ar=0.5, ma=0.4),
    "AR 0.1 to 0.7, sd falls by half": _of(ar=lambda t: 0.1 + 0.6 * t, sd=lambda t: 2 - t),
    "AR 0.6 in the middle third, else -0.3": _of(ar=_within(1 / 3, 2 / 3, 0.6, -0.3)),
    "AR 0.3, sd 1 + 0.7 sin(6 pi t)": _of(ar=0.3, sd=lambda t: 1 + 0.7 * np.sin(6 * np.pi * t)),
    "sd times 6 in the last 10%": _of(sd=_within(0, 0.9, 1, 6)),
    "AR 0.4, t(5), sd halves at 25%": _student(5, ar=0.4, sd=_within(0, 0.25, 2, 1)),
    "ARCH(2) 0.3, 0.3, more after falls": lambda rng, n: leveraged(rng, n),
    "stochastic volatility": lambda rng, n: np.exp(arma(rng, n, ar=0.7) / 3) * rng.normal(size=n),
    "2% outliers of 8 sd": lambda rng, n: rng.normal(size=n) * (1 + 7 * (rng.random(n) < 0.02)),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.7, n),
    "AR 0.4, rounded to 1 sd": lambda rng, n: arma(rng, n, ar=0.4).round(),
}
"""Designs that had no part in setting any constant."""

LASTING_SHOCKS = {
    "AR 0.8, t(3.5)": _student(3.5, ar=0.8),
    "AR 0.9, t(5)": _student(5, ar=0.9),
    "AR 0.9, t(3.5)": _student(3.5, ar=0.9),
    "AR 0.88, Laplace": lambda rng, n: arma(rng, n, ar=0.88, shocks=lambda m: rng.laplace(size=m)),
    "AR 0.9, 1% shocks of 8 sd": lambda rng, n: arma(
        rng, n, ar=0.9, shocks=lambda m: rng.normal(size=m) * (1 + 7 * (rng.random(m) < 0.01))
    ),
}
"""Persistent noise with heavy tails. Other designs of this kind set its allowance."""
