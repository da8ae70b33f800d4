"""What the glance at a long series spares, and what it costs in changes found."""

import itertools

import numpy as np

import jaxnsts as nsts
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._runtime.run import in_float64
from jaxnsts._runtime.tasks import run_tasks

from .noises import HELD_OUT, SCOREBOARD, arma
from .tables import Table, percent, rejects

TITLE = "The glance at a long series"
NOISES = SCOREBOARD | HELD_OUT
SHAPES = ("one step", "a pulse", "a few steps", "many steps", "alternating", "a wave")
REGRESSORS = (
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: arma(rng, n, ar=0.5),
    lambda rng, n: arma(rng, n, ar=0.95) / 3,
    lambda rng, n: np.linspace(-1.7, 1.7, n) ** rng.integers(1, 3) + rng.normal(size=n) / 100,
    lambda rng, n: rng.standard_t(4, n),
    lambda rng, n: 2.0 * (rng.random(n) < 0.2),
)


def _spread(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def change(rng, n, shape):
    """A coefficient's path, scaled so that a typical regime stands out by about one s.d."""
    rows = np.arange(n)
    if shape == "one step":
        length = int(_spread(rng, 3, n / 2))
        return (rows < length)[:: rng.choice([1, -1])] / length**0.5
    if shape == "a pulse":
        length = int(_spread(rng, 3, n / 3))
        return np.roll(rows < length, rng.integers(n - length)) / length**0.5
    span = int(min(n, _spread(rng, 100, 4 * n)))
    count = rng.integers(3, 7) if shape == "a few steps" else int(_spread(rng, 7, span / 5))
    if shape == "a wave":
        count = rng.integers(1, 9)
        path = np.sin(np.pi * count * rows[:span] / span)
    elif shape == "alternating":
        path = rows[:span] * count // span % 2 * 2 - 1.0
    else:
        dates = np.sort(rng.integers(span, size=count - 1))
        path = rng.normal(size=count)[dates.searchsorted(rows[:span])]
    return np.roll(np.pad(path, (0, n - span)), rng.integers(n - span + 1)) / (span / count) ** 0.5


def sample(rng, n, p, noise, shape=None):
    """A regression with such a change, or none, in one coefficient or in all.

    Its size runs from too faint for any test to plain.
    """
    kinds = rng.integers(len(REGRESSORS), size=p - 1)
    x = np.column_stack([np.ones(n), *(REGRESSORS[kind](rng, n) for kind in kinds)])
    errors = noise(rng, n)
    if shape is None:
        return errors, x
    column = [x[:, 0], x[:, -1], x @ rng.normal(size=p) / p**0.5][rng.integers(3)]
    moved = change(rng, n, shape) * column
    nearby = errors[np.convolve(moved != 0, np.ones(25), "same") > 0] if moved.any() else errors
    return errors + _spread(rng, 3, 30) * np.std(nearby) * moved, x


@in_float64
def missed(y, x):
    """For a calm series, the p-value of the steps that the search would find; else NaN."""
    search = Search(y, x)
    if search.spared() is None:
        return np.nan
    return np.exp(search.searched(nsts.Squared()).log_pvalue)


def unchanged(count, rng):
    rows = []
    for name, noise in NOISES.items():
        series = [sample(rng, 2000, 1 + 3 * (i % 2), noise) for i in range(count)]
        calm = run_tasks(lambda pair: Search(*pair).spared() is not None, series)
        pvalues = [nsts.stability_test(*pair, seed=i).pvalue for i, pair in enumerate(series)]
        rows.append([name, percent(calm), percent(rejects(pvalues))])
    note = (
        f"n = 2000 and {count} replications, half with p = 1 and half with p = 4. Each regressor "
        "is independent, persistent, a trend, heavy-tailed or a dummy. The false alarms are those "
        "of the whole default test at 5%. No noise here had a part in the glance's constants, but "
        "for the independent one."
    )
    return Table("Without a change", note, ["noise", "spared the search", "false alarms"], rows)


def mild(rng, n):
    """Independent or MA 0.4 noise whose s.d. rises or falls steadily, by a factor of up to 3."""
    shocks, scales = rng.normal(size=n + 1), np.linspace(1, rng.uniform(1, 3), n)
    return (shocks[1:] + rng.choice([0, 0.4]) * shocks[:-1]) * scales[:: rng.choice([1, -1])]


def changed(title, note, noises, counts, rng):
    rows = []
    for (n, count), shape in itertools.product(counts.items(), SHAPES):
        cases = [(rng.choice([1, 4]), noises[i % len(noises)]) for i in range(count)]
        series = [sample(rng, n, *case, shape) for case in cases]
        pvalues = np.array(run_tasks(lambda pair: missed(*pair), series), float)
        lost = np.flatnonzero(pvalues <= 0.05)
        unseen = sum(nsts.stability_test(*series[i]).pvalue > 0.05 for i in lost)
        least = f"{pvalues[lost].min():.1g}" if len(lost) else ""
        rows.append([f"{n:,}", shape, count, np.isfinite(pvalues).sum(), len(lost), unseen, least])
    columns = ["n", "change", "series", "called calm", "though the search rejects at 5%"]
    columns += ["and the gradient test does not", "the search's least p-value"]
    return Table(title, note, columns, rows)


def tables(runs):
    yield unchanged(runs(400), np.random.default_rng(81))
    note = (
        "Counts of series under the same noises and regressors. A typical regime stands out by 3 "
        "to 30 standard errors of independent noise, so many of the changes are too faint for any "
        "test. The shapes were in view while the constants were set."
    )
    counts, noises = {1500: runs(2000), 16_000: runs(400)}, list(NOISES.values())
    yield changed("With a change", note, noises, counts, np.random.default_rng(82))
    note = (
        "Most of those noises are searched in any case. This one is usually spared, so more is at "
        "stake: it is independent or MA 0.4, and its s.d. rises or falls steadily by a factor of "
        "up to 3. It was in view while the glance was designed."
    )
    counts = {1500: runs(1000), 16_000: runs(300)}
    yield changed("With a change, in mild noise", note, [mild], counts, np.random.default_rng(84))
