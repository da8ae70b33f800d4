"""Do the cautions see what breaks the assumptions, and keep quiet otherwise?"""

import re

import numpy as np
import pandas as pd

import jaxnsts as nsts

from .changes import judged
from .noises import HELD_OUT, SCOREBOARD, arma
from .tables import Table, percent

TITLE = "Cautions"
LENGTHS = (100, 260, 1000)
SOUND = list((SCOREBOARD | HELD_OUT).values())


def noise(rng, n):
    """One of the sound noises, at unit size."""
    values = SOUND[rng.integers(len(SOUND))](rng, n)
    return (values - values.mean()) / values.std()


def steps(rng, n):
    """One to five, of 1 to 8 standard deviations."""
    dates = rng.choice(np.arange(1, 20) * n // 20, rng.integers(1, 6), replace=False)
    jumps = np.isin(np.arange(n), dates) * rng.choice([-1, 1], n) * 8 ** rng.random(n)
    return np.cumsum(jumps)


def fractional(rng, n, d):
    weights = np.cumprod(np.r_[1, (np.arange(3 * n - 1) + d) / np.arange(1, 3 * n)])
    return np.convolve(weights, rng.normal(size=3 * n))[2 * n : 3 * n]


def seasonal(period):
    def draw(rng, n):
        pattern = rng.normal(size=period)
        return np.resize(pattern / pattern.std(), n) + arma(rng, n, ar=0.3)

    return draw


def rising(size, shape=lambda t: t):
    return lambda rng, n: size * shape(np.arange(n) / n) + arma(rng, n, ar=0.3)


def spiked(size):
    return lambda rng, n: arma(rng, n, ar=0.3) + size * (np.arange(n) == rng.integers(n))


FAULTS = {
    "random walk": ("persistence", 85, "D", lambda rng, n: rng.normal(size=n).cumsum()),
    "AR 0.95": ("persistence", 0, "D", lambda rng, n: arma(rng, n, ar=0.95)),
    "fractional, d = 0.3": ("persistence", 0, "D", lambda rng, n: fractional(rng, n, 0.3)),
    "a line that rises 5 s.d.": ("trend", 90, "D", rising(5)),
    "a parabola that rises 8": ("trend", 90, "D", rising(8, np.square)),
    "a line that rises 3": ("trend", 0, "D", rising(3)),
    "weekly pattern of 1 s.d.": ("season", 95, "D", seasonal(7)),
    "monthly": ("season", 95, "MS", seasonal(12)),
    "quarterly": ("season", 95, "QS", seasonal(4)),
    "an outlier of 25 s.d.": ("outlier", 98, "D", spiked(25)),
    "of 12 s.d.": ("outlier", 0, "D", spiked(12)),
}
"""The kind of caution, its target if the fault is a clear one, the labels, and the series."""


def test(y, frequency="D", model="y ~ 1", **options):
    table = pd.DataFrame({"y": y}, pd.date_range("1750", periods=len(y), freq=frequency))
    return nsts.stability_test(model, table, replicates=255, **options)


def followed(y, frequency, caution):
    """The test again, with the first thing that the caution says to type."""
    typed = re.search("`([^`]*)`", caution.message)[1]
    if typed.startswith("loss="):
        return test(y, frequency, loss=eval(typed.removeprefix("loss=")))
    return test(y, frequency, f"{typed} ~ 1" if typed.startswith("diff") else f"y ~ {typed}")


def seen(runs, rng):
    count, rows = runs(200), []
    for name, (kind, target, frequency, draw) in FAULTS.items():
        row, cured, silent = [name], [], []
        for n in LENGTHS:
            hits = []
            for _ in range(count):
                result = test(y := draw(rng, n), frequency)
                own = [each for each in result.cautions if each.kind == kind]
                hits.append(bool(own))
                if n == 260:
                    silent.append(result.pvalue <= 0.05 and not result.cautions)
                    if own and len(cured) < count // 4:
                        after = followed(y, frequency, own[0]).cautions
                        cured.append(all(each.kind != kind for each in after))
            row.append(judged(hits, target) if target and n > 100 else percent(hits))
        alarms = percent(silent) if kind == "persistence" else ""
        rows.append([*row, f"{sum(cured)} of {len(cured)}", alarms])
    note = (
        f"A caution of the right kind from the default test; {count} replications. The last two "
        "columns are at n = 260: how often typing the advice removed the caution, and how often a "
        "change was reported with no caution at all. Sizes are in the shocks of AR(0.3) noise."
    )
    columns = ["", *(f"n = {n}" for n in LENGTHS), "advice worked", "unwarned alarms"]
    yield Table("Faults seen", note, columns, rows)


def quiet(runs, rng):
    count = runs(400)
    kinds = {"no change": noise, "with steps": lambda rng, n: noise(rng, n) + steps(rng, n)}
    kinds["AR 0.8 alone"] = SCOREBOARD["AR 0.8"]
    kinds["AR 0.3, t(3) alone"] = SCOREBOARD["AR 0.3, t(3)"]
    rows = [
        [name]
        + [judged([bool(test(draw(rng, n)).cautions) for _ in range(count)], 0, 7) for n in LENGTHS]
        for name, draw in kinds.items()
    ]
    note = (
        f"Any caution on sound series; {count} replications. The noise is drawn from "
        f"{len(SOUND)} dependent, changing and heavy-tailed kinds, of which only the "
        "independent one and the two shown set any price. There are one to five steps, of 1 to 8 "
        "s.d."
    )
    yield Table("False cautions", note, ["", *(f"n = {n}" for n in LENGTHS)], rows)


def tables(runs):
    for number, part in enumerate((seen, quiet)):
        yield from part(runs, np.random.default_rng(171 + number))
