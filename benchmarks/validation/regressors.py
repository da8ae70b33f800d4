"""Inference on hard regressors: the response's own lags, and skewed ones that scale noise."""

import itertools

import numpy as np

import jaxnsts as nsts

from .noises import arma
from .tables import Table, percent, rejects

TITLE = "Lags and skewed regressors"
LENGTHS = (200, 800)


def on_lags(series, lags, *others):
    """The last rows of a series, an intercept, its lags, and other regressors."""
    start = max(lags)
    columns = [series[start - lag : len(series) - lag] for lag in lags]
    columns += [each[start:] for each in others]
    return series[start:], np.column_stack([np.ones(len(series) - start), *columns])


def _two_roots(rng, n):
    return on_lags(arma(rng, n, ar=0.96, shocks=lambda m: arma(rng, m, ar=-0.45)), [1, 2])


def _distributed(rng, n):
    x = arma(rng, n + 100, ar=0.6)
    return on_lags(arma(rng, n, ar=0.88, shocks=lambda m: x + rng.normal(size=m)), [1], x[100:])


def _predictive(rng, n):
    shocks = rng.normal(size=n + 100)
    x = arma(rng, n, ar=0.96, shocks=lambda _: shocks.copy())
    return rng.normal(size=n - 1) - shocks[101:], np.column_stack([np.ones(n - 1), x[:-1]])


def _scaled(draw, power=1.0, ar=0.0):
    def design(rng, n):
        x = draw(rng, n)
        return arma(rng, n, ar=ar) * x.sum(axis=1) ** power, np.column_stack([np.ones(n), x])

    return design


def _sticky(rng, n):
    """Two states, each of which lasts about 15 rows."""
    return on_lags(np.cumsum(rng.random(n) < 1 / 15) % 2.0, [1])


def _louder(rng, n):
    shocks = rng.normal(size=n + 100) * np.linspace(1, 2, n + 100)
    return on_lags(arma(rng, n, ar=0.93, shocks=lambda _: shocks), [1])


def _measured(ar, share):
    """One lag is too few where an error makes up this share of the variance."""
    sd = (share / (1 - share) / (1 - ar**2)) ** 0.5

    def design(rng, n):
        return on_lags(arma(rng, n, ar=ar) + sd * rng.normal(size=n), [1])

    return design, ar * (1 - share)


LAGS = {
    "AR 0.85 with t(5) shocks, on its lag": (
        lambda rng, n: on_lags(arma(rng, n, ar=0.85, shocks=lambda m: rng.standard_t(5, m)), [1]),
        0.85,
    ),
    "AR 0.93 whose sd doubles, on its lag": (_louder, 0.93),
    "AR 0.9 on its lag and a trend†": (
        lambda rng, n: on_lags(arma(rng, n, ar=0.9), [1], np.arange(n) / n),
        0.9,
    ),
    "AR(2) with roots 0.96 and -0.45, on two lags": (_two_roots, 0.51),
    "AR 0.88 on its lag and an AR 0.6 input": (_distributed, 0.88),
    "on the lag of an AR 0.96 that shares its shocks": (_predictive, 0),
    "a random walk with t(6) shocks, on its lag": (
        lambda rng, n: on_lags(rng.standard_t(6, n).cumsum(), [1]),
        1,
    ),
    "AR 0.93 with an error of measurement, on its lag†": _measured(0.93, 0.1),
    "AR 0.85 with a larger one, on its lag": _measured(0.85, 0.3),
}
"""Each with the coefficient of its first lag."""

DESIGNS = {
    **{name: design for name, (design, _) in LAGS.items()},
    "a random walk with one shock of 12 sd, on its lag†": lambda rng, n: on_lags(
        np.cumsum(rng.normal(size=n) + 12 * (np.arange(n) == n // 3)), [1]
    ),
    "a chain of two states, on its lag†": _sticky,
    "the square of an AR 0.8, on its lag†": lambda rng, n: on_lags(arma(rng, n, ar=0.8) ** 2, [1]),
    "the absolute value of an AR 0.9, on its lag†": lambda rng, n: on_lags(
        abs(arma(rng, n, ar=0.9)), [1]
    ),
    "the exponential of an AR 0.7, on two lags": lambda rng, n: on_lags(
        np.exp(arma(rng, n, ar=0.7, sd=0.6)), [1, 2]
    ),
    "sd as an exponential regressor": _scaled(lambda rng, n: rng.exponential(size=(n, 1))),
    "sd as the sum of two Pareto(3) regressors": _scaled(lambda rng, n: rng.pareto(3, (n, 2))),
    "AR 0.4, variance as a chi-squared(1) regressor": _scaled(
        lambda rng, n: rng.normal(size=(n, 1)) ** 2, 0.5, 0.4
    ),
    "differences of t(2), on an intercept": lambda rng, n: (
        np.diff(rng.standard_t(2, n + 1)),
        np.ones((n, 1)),
    ),
}


OTHERS = {
    "median": {"loss": nsts.Quantile(0.5)},
    "gradient": {"method": "gradient"},
    "coefficient": {"method": "coefficient"},
}


COUNTED = {
    "default": {},
    "in the intercept alone": {"terms": [0]},
    "`dependent=False`": {"dependent": False},
}


def pvalue(y, x, options):
    try:
        return nsts.stability_test(y, x, replicates=199, **options).pvalue
    except nsts.InputError:
        return np.nan


def alarms(designs):
    """At 5% and 1% by default, then at 5% for the others."""
    found = [[pvalue(*design, each) for each in ({}, *OTHERS.values())] for design in designs]
    usual, *others = np.transpose(found)
    return [percent(rejects(usual)), percent(rejects(usual, 0.01)), *map(percent, rejects(others))]


def errors(y, x, truth):
    """Whether the lag's interval misses it and its test rejects it, and a known date's alarm."""
    fit, row = nsts.fit(y, x, replicates=199), np.eye(x.shape[1])[1]
    lower, upper = fit.conf_int().iloc[1]
    test = fit.test(([row, -row], [truth, -truth]))
    dated = pvalue(y, x, {"at": 2 * len(y) // 3})
    return not lower <= truth <= upper, *rejects([test.pvalue, dated])


def counted(y, x):
    return [nsts.find_breaks(y, x, replicates=199, **way).n_breaks > 0 for way in COUNTED.values()]


def finds(rng, ar, shape, size):
    """A change in the level of an autoregression, which is regressed on its lag."""
    series = arma(rng, 300, ar=ar) + size * shape / (1 - ar**2) ** 0.5
    return rejects(nsts.stability_test(*on_lags(series, [1]), replicates=199).pvalue)


def tables(runs):
    count, rng = runs(400), np.random.default_rng(83)
    rows = [
        [name, n, *alarms(design(rng, n) for _ in range(count))]
        for name, design in DESIGNS.items()
        for n in LENGTHS
    ]
    note = (
        "At 5% by the default test for the mean, then at 1%, for the median, and by "
        f'`method="gradient"` and `"coefficient"`. {count} replications. Other designs of the '
        "same kinds set the constants; those marked † were in view."
    )
    yield Table("False alarms", note, ["response", "n", "default", "at 1%", *OTHERS], rows)

    count, rows = runs(1000), []
    for (name, (design, truth)), n in itertools.product(LAGS.items(), (120, 500)):
        found = [errors(*design(rng, n), truth) for _ in range(count)]
        rows.append([name, n, *map(percent, np.transpose(found))])
    note = (
        "How often `fit`'s 95% interval misses the first lag's coefficient, its test rejects that "
        f"value at 5%, and a test at a known date raises a false alarm; {count} replications."
    )
    yield Table("Fits", note, ["response", "n", "interval", "test", "known date"], rows)

    count, rows = runs(400), []
    for name, (design, _) in list(LAGS.items())[:3]:
        found = [counted(*design(rng, 200)) for _ in range(count)]
        rows.append([name, *map(percent, np.transpose(found))])
    note = f"How often `find_breaks` reports any, in 200 rows; {count} replications."
    yield Table("False breaks", note, ["response", *COUNTED], rows)

    count, time = runs(200), np.arange(300)
    shapes = {
        "from the middle": time >= 150,
        "for 20 rows": abs(time - 199.5) < 10,
        "every other 30 rows": time // 30 % 2,
        "in one smooth wave": (1 + np.sin(time / 48)) / 2,
    }
    cases = [(ar, size) for ar in (0.3, 0.85, 0.95) for size in (2, 5)]
    rows = [
        [name, *(percent([finds(rng, a, shape, s) for _ in range(count)]) for a, s in cases)]
        for name, shape in shapes.items()
    ]
    note = (
        "An autoregression of 300 rows is regressed on its lag, and its level rises by so many of "
        f"its standard deviations. The default test at 5%; {count} replications."
    )
    columns = ["higher", *(f"AR {ar}, by {size}" for ar, size in cases)]
    yield Table("Changes found", note, columns, rows)
