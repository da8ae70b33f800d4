"""What ``find_breaks`` sees, beside skchange and ruptures on the same series."""

import numpy as np

import jaxnsts as nsts

from .noises import SCOREBOARD, arma
from .tables import Table, percent

TITLE = "Seeing changes"


def signal(n, breaks, levels):
    return np.repeat(np.array(levels, float), np.diff([0, *breaks, n]))


CHANGES = {
    "0.4 at the middle": (signal(300, [150], [0, 0.4]), 78),
    "last 15 rows, 1.5": (signal(300, [285], [0, 1.5]), 85),
    "last 8 rows, 3": (signal(300, [292], [0, 3]), 90),
    "last 8 rows, 10": (signal(300, [292], [0, 10]), 99),
    "30 middle rows, 1": (signal(300, [135, 165], [0, 1, 0]), 45),
    "30 middle rows, 2": (signal(300, [135, 165], [0, 2, 0]), 95),
    "15 middle rows, 3": (signal(300, [142, 157], [0, 3, 0]), 95),
    "15 middle rows, 10": (signal(300, [142, 157], [0, 10, 0]), 99),
    "ten stretches at 0, 3, 0, ...": (signal(300, range(30, 300, 30), [0, 3] * 5), 99),
}
"""Each signal, and the percentage of runs in which it should be found."""

SIGNALS = {
    "blocks": (
        signal(
            2048,
            [204, 266, 307, 471, 511, 819, 901, 1331, 1556, 1597, 1658],
            [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        ),
        10, 50, 55,
    ),
    "fms": (
        signal(497, [138, 225, 242, 299, 308, 332], [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16]),
        0.3, 80, 92,
    ),
    "mix": (
        signal(
            560,
            [10, 20, 40, 60, 90, 120, 160, 200, 250, 300, 360, 420, 490],
            [sign * size for size in range(7, 0, -1) for sign in (1, -1)],
        ),
        4, 33, 35,
    ),
    "teeth10": (signal(140, range(10, 140, 10), [0, 1] * 7), 0.4, 25, 70),
    "stairs10": (signal(150, range(10, 150, 10), range(1, 16)), 0.3, 70, 92),
}  # fmt: skip
"""Fryzlewicz's (2014) signals, their noise, and the targets by default and if independent."""


def ours(y, **options):
    return nsts.find_breaks(y, replicates=499, **options).n_breaks


def peers(y):
    """The counts of skchange's FPOP and ruptures' PELT, with BIC's penalty and a robust scale."""
    import ruptures
    from skchange.detectors import FPOP

    scaled = y[:, None] / (np.median(np.abs(np.diff(y))) / 0.6745 / 2**0.5)
    pelt = ruptures.KernelCPD("linear", min_size=2).fit(scaled)
    return len(FPOP().fit(scaled).predict(scaled)), len(pelt.predict(pen=2 * np.log(len(y)))) - 1


def judged(events, low=0, high=100):
    cell, target = percent(events), f"{low}-{high}" if low and high < 100 else low or high
    return f"{cell} ({target}: {'met' if low <= cell.ours + 1e-9 <= high + 2e-9 else '**missed**'})"


def compared(series):
    return np.array([[ours(y), *peers(y)] for y in series]).T


def scoreboard(runs, rng):
    columns, count, rows = ["", "jaxnsts (target)", "skchange", "ruptures"], runs(500), []
    for name, (mean, target) in CHANGES.items():
        found = compared(mean + rng.normal(size=(count, 300))) > 0
        rows.append([name, judged(found[0], target), *map(percent, found[1:])])
    note = (
        f"Any break found; n = 300, standard normal noise, {count} replications. The peers run "
        "FPOP and PELT with the penalty 2 log n, on data scaled by the median absolute difference; "
        "both assume independent noise of one variance. The signals and noises of this section "
        "were in view while the constants were set, so its figures may flatter; those of the next "
        "were not."
    )
    yield Table("Changes found", note, columns, rows)

    count, rows = runs(1000), []
    for name, noise in SCOREBOARD.items():
        found = compared([noise(rng, 300) for _ in range(count)]) > 0
        limits = (3, 6) if name == "independent" else (0, 8 if "ARMA" in name else 6.5)
        rows.append([name, judged(found[0], *limits), *map(percent, found[1:])])
    yield Table("False alarms", f"No change; n = 300, {count} replications.", columns, rows)

    count, rows = runs(300), []
    for name, (mean, sd, target, vouched) in SIGNALS.items():
        series, truth = (
            mean + sd * rng.normal(size=(count, len(mean))),
            np.count_nonzero(np.diff(mean)),
        )
        right, alone = (
            compared(series) == truth,
            [ours(y, dependent=False) == truth for y in series],
        )
        rows.append(
            [name, judged(right[0], target), judged(alone, vouched), *map(percent, right[1:])]
        )
    columns = [*columns[:2], "`dependent=False`", *columns[2:]]
    note = f"Exactly the right count, for Fryzlewicz's (2014) signals; {count} replications."
    yield Table("Counts", note, columns, rows)


def drifting(rng, n):
    """AR(0.3) noise whose standard deviation drifts from 0.5 to 1.5."""
    return arma(rng, n, ar=0.3, sd=lambda t: (0.5 + t) * 0.91**0.5)


def shapes(runs, rng):
    count, time, rows = runs(200), np.arange(300), []
    kinds = {
        "one shift": time >= 150,
        "first 10 rows": time < 10,
        "last 10 rows": time >= 290,
        "pulse of 15 rows": (time >= 190) & (time < 205),
        "alternating every 25 rows": time // 25 % 2,
        "kink": np.maximum(time - 150, 0) / 150,
        "last 10 rows, by 6 s.d. of the noise there": 1.5 * (time >= 290),
    }
    for name, shape in kinds.items():
        pvalues = []
        for seed in range(count):
            x = np.column_stack([np.ones(300), rng.normal(size=300)])
            pvalues.append([
                nsts.stability_test(
                    6 * shape * column + drifting(rng, 300), x,
                    loss=[nsts.Squared(), nsts.Quantile(0.5)], replicates=499, seed=seed,
                ).by_loss["pvalue"]
                for column in x.T
            ])  # fmt: skip
        found = np.reshape(pvalues, (count, 4)).T <= 0.05
        rows.append([name, *(judged(each, 90) for each in found)])
    note = (
        "Rejections by `stability_test` of a change of 6 in an intercept or a slope, in AR(0.3) "
        f"noise whose s.d. drifts from 0.5 to 1.5; n = 300, {count} replications."
    )
    columns = ["", "level, mean", "level, median", "slope, mean", "slope, median"]
    yield Table("Large changes", note, columns, rows)


def six_breaks(runs, rng):
    count, truth, rows = runs(300), np.array([70, 150, 240, 300, 390, 510]), []
    for jump in (2, 3, 4, 6):
        mean = jump * signal(600, truth, [0, 1, 0, -1, 0, 1, 0])
        results = [
            nsts.find_breaks(mean + drifting(rng, 600), replicates=499) for _ in range(count)
        ]
        ends = [r.conf_int()[["lower_index", "upper_index"]] for r in results if r.n_breaks == 6]
        low, high = np.array(ends).transpose(2, 0, 1)
        covered = ((low <= truth[None]) & (truth[None] <= high)).ravel()
        exact = judged([r.n_breaks == 6 for r in results], 80)
        alone = percent(np.ravel([r.break_indices == truth for r in results if r.n_breaks == 6]))
        width = f"{np.mean(high - low + 1):.1f}"
        rows.append([jump, exact, judged(covered, 92, 98), width, alone])
    note = (
        f"The same noise, n = 600, {count} replications. Coverage is of the 95% intervals, where "
        "the count was right. An interval holds at least one date, so it must cover more than 95% "
        "once the estimate alone is right that often."
    )
    columns = ["jump", "exact count", "coverage", "dates in an interval", "estimate alone"]
    yield Table("Six breaks", note, columns, rows)


def tables(runs):
    for number, part in enumerate((scoreboard, shapes, six_breaks)):
        yield from part(runs, np.random.default_rng(61 + number))
