"""False alarms of the default stability test, on designs that set none of its constants."""

import itertools

import numpy as np

import jaxnsts as nsts
from jaxnsts import simulate

from .designs import WU_ZHOU, samples
from .noises import HELD_OUT, LASTING_SHOCKS, arma
from .tables import Table

TITLE = "False alarms of the default test"
LOSSES = [nsts.Squared(), nsts.Huber(), nsts.Quantile(0.5)]
BESIDE_A_TREND = {
    "AR 0.88": lambda rng, n: arma(rng, n, ar=0.88),
    "ARMA 0.7, 0.3, sd doubles": lambda rng, n: arma(rng, n, ar=0.7, ma=0.3, sd=lambda t: 1 + t),
}


def rates(pairs):
    """At 5% and at 1%, for each loss alone."""
    results = (
        nsts.stability_test(y, x, loss=LOSSES, replicates=499, seed=i)
        for i, (y, x) in enumerate(pairs)
    )
    pvalues = np.array([result.by_loss["pvalue"] for result in results])
    found = [100 * np.mean(pvalues <= level * (1 + 1e-9), axis=0) for level in (0.05, 0.01)]
    return [" / ".join(f"{rate:.1f}" for rate in found[0]), f"{found[1].max():.1f}"]


def sample(rng, n, noise, slope):
    """A level, or else an intercept and a slope on an autoregressive regressor."""
    return noise(rng, n), np.column_stack([np.ones(n), arma(rng, n, ar=0.5)])[:, : 1 + slope]


def tables(runs):
    count, rng, lengths = runs(500), np.random.default_rng(71), (120, 300, 1000)

    def row(name, noise):
        cells = (rates(sample(rng, n, noise, i % 2) for i in range(count)) for n in lengths)
        return [name, *itertools.chain(*cells)]

    rows = [row(*each) for each in HELD_OUT.items()]
    error = 100 * (0.05 * 0.95 / count) ** 0.5
    note = (
        "False alarms at 5% for squared / Huber / median loss, then the largest of them at 1%. "
        f"{count} replications, so a rate near 5 has a standard error of {error:.1f}. Half test a "
        "level, and half an intercept and a slope. The targets are at most 7 and 2."
    )
    columns = [name for n in lengths for name in (f"n = {n}", "at 1%")]
    yield Table("Held-out noise", note, ["noise", *columns], rows)

    rows = [row(*each) for each in LASTING_SHOCKS.items()]
    note = "As above. Here a large shock lasts, and so looks like a step."
    yield Table("Persistent noise with heavy tails", note, ["noise", *columns], rows)

    rows = []
    for name, noise in BESIDE_A_TREND.items():
        lines = (np.vander(np.arange(n), 2) for n in lengths)
        cells = (rates((noise(rng, len(x)), x) for _ in range(count)) for x in lines)
        rows.append([name, *itertools.chain(*cells)])
    note = "As above, for an intercept and a trend. Other autoregressions set its allowance."
    yield Table("Beside a trend", note, ["noise", *columns], rows)

    rows = []
    for model in WU_ZHOU:
        data = [samples(72, count, simulate.wu_zhou, n, model) for n in (300, 600)]
        pairs = (zip(np.asarray(d.y), np.asarray(d.x), strict=True) for d in data)
        rows.append([model, *(cell for each in pairs for cell in rates(each))])
    columns = ["model", "n = 300", "at 1%", "n = 600", "at 1%"]
    yield Table("Wu and Zhou's models", "As above.", columns, rows)
