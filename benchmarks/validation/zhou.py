"""Zhou (2015), Tables I and II, coverage near the boundary, and that of joint regions."""

import itertools

import numpy as np

from jaxnsts import core, simulate

from . import inference
from .designs import each, samples
from .inference import SLOPE, at_least_zero, covers
from .tables import Table, percent, rejects

TITLE = "Zhou (2015)"
MODELS, CASES, SQUARED = ["i", "ii", "iii", "iv"], ["UC", "B", "NB"], core.Squared()
# By model, n, level and case.
TABLE_I = np.array([
    5.8, 3.3, 7, 11.4, 9.5, 13.2, 5.2, 4.3, 4.3, 10.2, 9.9, 9.7,
    3.6, 3.6, 3.8, 8.6, 11.3, 10.6, 4.3, 5.6, 4.3, 10.5, 11.7, 11.3,
    3.6, 3.7, 6.4, 8, 10.6, 13.3, 3.8, 4.7, 5.1, 9.3, 9.3, 12,
    5, 4.2, 3.4, 11.6, 7.8, 13.6, 5.1, 4.3, 6, 10.4, 9.4, 12.2,
]).reshape(4, 2, 2, 3)  # fmt: skip
# By level, n and model.
TABLE_II = {
    ("CI", "UC"): "93.2 93 92.2 93.1 94.2 94.8 93.8 93.2 87.1 87.6 86.9 87.8 89.9 89 88 90.8",
    ("CI", "B"): "93.6 94.2 93.2 93.9 94.9 94.6 94 94.8 87.8 88.9 87.2 88.4 89.6 89.7 88.3 88.9",
    ("CI", "NB"): "93.1 93.4 92.3 92 93.5 95 93.2 93.8 87.2 88 86.9 86.7 88 88.5 88 90.5",
    ("SUB", "B"): "98.7 99.4 87.9 99.6 97.6 99.8 91.5 99.4 97.6 99.4 87.2 99.6 94.1 99.8 91 99.4",
    ("SUB", "NB"): "96 97.1 87.9 100 95.7 97.7 90.4 100 91.2 93.6 81 100 91 93.3 84 100",
    ("RSS", "UC"): "7 6.4 6.6 6.1 5.6 5.2 6.2 4.8 12 12.1 11.9 8.8 11.1 11.5 11.3 10.2",
    ("RSS", "B"): "6.1 5.9 6.9 6.1 5.1 4.9 6.1 5 12 10.7 11.8 10.8 9.2 9 12 10.5",
}  # fmt: skip
LEVELS, SIZES = (0.05, 0.1), (200, 400)


def paper(key, y, x, constraints):
    options = {
        "norm": "euclidean",
        "multipliers": "gaussian",
        "walk": "rows",
        "window_rule": "volatility",
    }
    result = core.coefficient_test(key, y, x, constraints=constraints, replicates=199, **options)
    return result.pvalue, result.process, result.draws, result.window


def default(key, y, x, constraints):
    return core.coefficient_test(key, y, x, constraints=constraints, replicates=199).pvalue


def subsampling_coverage(data, windows, slope):
    """Equation (21) for a slope that is at least zero, from running sums."""
    halves, estimates = [], []
    for y, x, m in zip(np.asarray(data.y), np.asarray(data.x)[..., 1], windows, strict=True):
        sums = np.cumsum(np.pad([x, y, x * x, x * y], ((0, 0), (1, 0))), axis=1)

        def slopes(size, sums=sums):
            a, b, aa, ab = sums[:, size:] - sums[:, :-size]
            return np.maximum((size * ab - a * b) / (size * aa - a * a), 0)

        estimates.append(slopes(len(y))[0])
        distances = np.abs(slopes(m) - estimates[-1]) * np.sqrt(m / len(y))
        halves.append(np.quantile(distances, 1 - np.array(LEVELS)))
    half = dict(zip(LEVELS, np.transpose(halves), strict=True))
    return lambda alpha: covers([estimates - half[alpha], estimates + half[alpha]], slope)


def regions(runs):
    count, rows = runs(2000), []
    for n, case in [*itertools.product(SIZES, ["UC", "NB"]), (200, "slope 0.1")]:
        rows.append([f"{case}, n = {n}"])
        for model in MODELS:
            slope = 0.1 if case not in CASES else 0.5 if model == "iv" else 1.0
            data = samples(23, count, simulate.zhou, n, model, slope=slope)
            limits = at_least_zero(SLOPE, case != "UC")
            projected, robust = inference.region_coverage(data, limits, np.array([1, slope]))
            rows[-1].append(percent(projected, default=robust))
    note = (
        "Coverage of the projected / the default 95% region for the intercept and slope, both with "
        f"the default window; {count} replications, 199 draws. The last row is near the boundary."
    )
    return Table("Joint regions", note, ["", *(f"({model})" for model in MODELS)], rows)


def tables(runs):
    count, cache = runs(1000), {}

    def setting(model, n, case):
        slope = 0.0 if case == "B" else 0.5 if model == "iv" else 1.0
        if (model, n, slope) not in cache:
            cache[model, n, slope] = samples(21, count, simulate.zhou, n, model, slope=slope)
        return cache[model, n, slope], at_least_zero(SLOPE, case != "UC"), slope

    rows, causes = [], []
    for (i, model), (k, case) in itertools.product(enumerate(MODELS), enumerate(CASES)):
        rows.append([f"({model}) {case}"])
        for j, n in enumerate(SIZES):
            data, limits, _ = setting(model, n, case)
            (ours, process, draws, window), usual = (
                each(f, data, limits) for f in (paper, default)
            )
            for figure, alpha in zip(TABLE_I[i, j, :, k], LEVELS, strict=True):
                rows[-1].append(percent(rejects(ours, alpha), figure, 1000, rejects(usual, alpha)))
            if case == "UC" and n == 200:
                place = np.arange(1, n + 1)
                shared = (place >= window[:, None]) & (place < n - window[:, None])
                trimmed = (1 + (draws >= (process * shared).max(axis=1)[:, None]).sum(axis=1)) / 200
                outside = ~shared[np.arange(count), process.argmax(axis=1)]
                cells = [rejects(ours), rejects(ours) * outside, rejects(trimmed)]
                causes.append([f"({model})", *map(percent, [*cells, rejects(usual)])])
    note = (
        f"Size of the stability test; {count} replications, 199 draws. UC is unconstrained; B and "
        "NB have a binding and a slack constraint."
    )
    yield Table("Table I", note, ["", "n = 200, 5%", "10%", "n = 400, 5%", "10%"], rows)
    note = (
        "Unconstrained, n = 200, 5% level. The paper's statistic searches from observation p + 1, "
        "but its draws only from the window m; the second and third columns isolate that. The last "
        "also weights each split by its precision, as the default does."
    )
    columns = ["model", "size", "of which peaks outside the draws' range", "one range", "default"]
    yield Table("The excess size in model (iv)", note, columns, causes)

    rows = []
    for ((kind, case), text), (j, n) in itertools.product(TABLE_II.items(), enumerate(SIZES)):
        printed = np.array(text.split(), float).reshape(2, 2, 4)[:, j]
        pair = [[f"{kind}, {case}, n = {n}, {alpha:.0%}"] for alpha in LEVELS]
        for i, model in enumerate(MODELS):
            data, limits, slope = setting(model, n, case)
            if kind == "RSS":
                data = setting(model, n, "B")[0]
                found = [
                    inference.zero_slope_pvalues(data, SQUARED, limits, "lr", variant)
                    for variant in ("paper", "robust")
                ]
                ours, usual = (lambda alpha, p=p: rejects(p, alpha) for p in found)
            else:
                ours, windows = inference.projected_coverage(data, SQUARED, limits, slope)
                usual = inference.robust_coverage(data, SQUARED, limits, slope)
                if kind == "SUB":
                    ours, usual = subsampling_coverage(data, windows, slope), lambda _: None
            for row, alpha, figure in zip(pair, LEVELS, printed[:, i], strict=True):
                row.append(percent(ours(alpha), figure, 1000, usual(alpha)))
        rows += pair
    note = (
        "Coverage of the bootstrap (CI) and subsampling (SUB) intervals for the slope, and size of "
        f"the RSS test; {count} replications."
    )
    yield Table("Table II", note, ["", *(f"({model})" for model in MODELS)], rows)

    count, slopes, rows = runs(2000), [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1], []
    for model in MODELS:
        rows.append([f"({model})"])
        for slope in slopes:
            if model == "iv" and slope > 0.5:
                rows[-1].append("")
                continue
            data = samples(22, count, simulate.zhou, 200, model, slope=float(slope))
            arguments = (data, SQUARED, at_least_zero(SLOPE), slope)
            ours = inference.projected_coverage(*arguments)[0](0.05)
            rows[-1].append(percent(ours, default=inference.robust_coverage(*arguments)(0.05)))
    note = (
        "Coverage of the paper's 95% interval / the default one, by true slope, under slope >= 0; "
        f"n = 200, {count} replications."
    )
    yield Table("Near the boundary", note, ["model", *map(str, slopes)], rows)
    yield regions(runs)
