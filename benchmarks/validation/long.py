"""The default test's false alarms and power on long series, up to those searched in stretches."""

import numpy as np

import jaxnsts as nsts

from .noises import HELD_OUT, SCOREBOARD
from .tables import Table, percent, rejects

TITLE = "Long series"
NOISES = list((SCOREBOARD | HELD_OUT).values())
RUNS = {30_000: 500, 1_100_000: 100}
PULSE = 200


def pulse(rng, y):
    """Three local standard deviations, over too few rows for a running sum to notice."""
    start = rng.integers(len(y) - PULSE)
    y[start : start + PULSE] += 3 * y[max(start - PULSE, 0) : start + 2 * PULSE].std()
    return y


def pvalues(rng, n, count, changed):
    series = (NOISES[i % len(NOISES)](rng, n) for i in range(count))
    return np.array(
        [
            nsts.stability_test(pulse(rng, y) if changed else y, np.ones((n, 1)), seed=i).pvalue
            for i, y in enumerate(series)
        ]
    )


def tables(runs):
    rng, rows = np.random.default_rng(91), []
    for n, count in RUNS.items():
        null, moved = pvalues(rng, n, runs(count), False), pvalues(rng, n, runs(count // 4), True)
        rates = [rejects(null), null <= 0.01, rejects(moved)]
        rows.append([f"{n:,}", f"{len(null)} and {len(moved)}", *map(percent, rates)])
    note = (
        f"A mean, under each of the [{len(NOISES)} noises](glance.md#without-a-change) in turn, so "
        f"a rate is an average over them. The pulse raises {PULSE} rows, anywhere, by three times "
        "the s.d. around them. The longer series are searched "
        "[in stretches](../methods/steps.md#candidates)."
    )
    columns = ["n", "runs without and with it", "false alarms at 5%", "at 1%", "pulse found"]
    yield Table("False alarms, and a short pulse", note, columns, rows)
