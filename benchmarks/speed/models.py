"""What the cautions add, and how the models beyond the papers scale."""

import dataclasses

import numpy as np

import jaxnsts as nsts

from ..validation.tables import Table
from .measure import regression, show, verdict, warm

TITLE = "Cautions and models"
PROCEDURES = {
    "known date": lambda y, x, t: nsts.stability_test(y, x, at=len(y) // 2),
    "Poisson fit": lambda y, x, t: nsts.fit(np.round(np.exp(y / 3)), x, loss=nsts.Poisson()),
    "two partial breaks": lambda y, x, t: nsts.find_breaks(
        y + 2 * (np.abs(t - 0.5) < 0.2), x, terms=0, n_breaks=2
    ),
    "a kink, counted": lambda y, x, t: nsts.find_breaks(
        y + 20 * np.abs(t - 0.5), np.column_stack([x[:, 0], t]), kinks=1
    ),
}
SERIES = {
    "no change": lambda n: 0,
    "a step of 3": lambda n: 3 * (np.arange(n) > n / 2),
    "a step of 1.5": lambda n: 1.5 * (np.arange(n) > n / 2),
    "a random walk": lambda n: np.random.default_rng(1).normal(size=n).cumsum(),
    "a season": lambda n: 2 * np.sin(np.arange(n) * np.pi / 6),
}


def checks(n, p):
    (y, x), cells = regression(n, p), []
    for values in (y + signal(n) for signal in SERIES.values()):
        result = nsts.stability_test(values, x)
        test = warm(lambda values=values: nsts.stability_test(values, x).pvalue)
        added = warm(lambda result=result: dataclasses.replace(result).cautions, 0.3)
        cells.append(f"{show(added)}, {verdict(added / test, 0.15, at_most=True)}")
    return cells


def tables():
    rows = [[n, p, *checks(n, p)] for n, p in [(100, 1), (260, 1), (1000, 1), (2000, 4)]]
    note = (
        "The time of the checks, and its ratio to that of the warm default test. Plain noise, "
        "alone or about large steps, passes a quick check; the rest get the whole comparison."
    )
    yield Table("Cautions", note, ["n", "p", *SERIES], rows)

    rows = []
    for name, procedure in PROCEDURES.items():
        data = ((*regression(n, 2), np.arange(n) / n) for n in (4000, 40_000))
        small, large = (warm(lambda d=each, f=procedure: f(*d).params, 0.5) for each in data)
        rows.append([name, show(small), verdict(large / small, 13, at_most=True)])
    yield Table("Models", "Warm times, from n = 4000 and p = 2.", ["", "time", "ten times n"], rows)
