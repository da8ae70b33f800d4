"""Sun and Zhou, Table 1, and the power that a constraint adds."""

import itertools

import numpy as np

from jaxnsts import core, simulate

from . import inference
from .designs import samples
from .inference import at_least_zero, zero_slope_pvalues
from .tables import Table, percent, rejects

TITLE = "Sun and Zhou"
SETTINGS, ROWS = ["i", "ii", "iii"], ["rank", "lr", "interval, B", "interval, NB"]
LEVELS, CELLS = (0.05, 0.1), list(itertools.product((400, 800), (0.5, 0.8)))
# By setting, row, level, and n and quantile.
PRINTED = np.array([
    5.4, 6.1, 4.7, 6.3, 10.4, 9.8, 9.9, 11, 5.3, 4.9, 5.3, 5.5, 10.2, 8.3, 8.8, 10.4,
    95.6, 96, 95.8, 95.4, 91.9, 93.1, 92.9, 92.6, 93.6, 92.6, 94.5, 93, 88.2, 86.5, 89.9, 87.3,
    5.6, 5.8, 5, 5.2, 11.1, 11.3, 8.8, 10.7, 5.3, 4.4, 4.7, 5.2, 8.4, 8.7, 8.6, 9.4,
    95.2, 95.5, 96.6, 95.7, 92.6, 92.2, 93.6, 93.3, 94.6, 93.7, 94.9, 93.8, 89.9, 88, 89.8, 88.3,
    6, 5.7, 5.5, 5.5, 10.9, 10.9, 11.2, 10.3, 5.6, 6.2, 5, 6.7, 8.9, 10.3, 9.4, 10.5,
    95.2, 95.5, 95.6, 95.8, 93.3, 92.8, 92, 92.5, 94.5, 93.2, 94.6, 93.7, 88.6, 88.8, 89.7, 88.6,
]).reshape(3, 4, 2, 4)  # fmt: skip
POSITIVE, FREE = at_least_zero(np.eye(2)), at_least_zero(np.eye(2), constrained=False)


def tables(runs):
    cache = {}

    def data(count, setting, n, tau, slope):
        if (key := (count, setting, n, tau)) not in cache:
            cache[key] = samples(31, count, simulate.sun_zhou, n, setting, tau=tau)
        return cache[key]._replace(y=cache[key].y + slope * cache[key].x[..., 1])

    count, rows = runs(500), []
    for (i, setting), (j, kind) in itertools.product(enumerate(SETTINGS), enumerate(ROWS)):
        pair = [[f"({setting}) {kind}, {alpha:.0%}"] for alpha in LEVELS]
        for k, (n, tau) in enumerate(CELLS):
            slope = float(kind.endswith("NB"))
            arguments = (data(count, setting, n, tau, slope), core.Quantile(tau), POSITIVE)
            if kind.startswith("interval"):
                ours = inference.projected_coverage(*arguments, slope)[0]
                usual = inference.robust_coverage(*arguments, slope)
            else:
                found = [zero_slope_pvalues(*arguments, kind, v) for v in ("paper", "robust")]
                ours, usual = (lambda alpha, p=p: rejects(p, alpha) for p in found)
            for row, alpha, figure in zip(pair, LEVELS, PRINTED[i, j, :, k], strict=True):
                row.append(percent(ours(alpha), figure, 1000, usual(alpha)))
        rows += pair
    note = (
        "Size of the tests and coverage of the intervals, with a binding (B) and a slack (NB) "
        f"constraint; {count} replications, 199 draws."
    )
    yield Table("Table 1", note, ["", *(f"n = {n}, τ = {tau}" for n, tau in CELLS)], rows)

    methods, size_runs, rows = ["lr", "rank", "wald"], runs(2000), []
    for setting, tau in itertools.product(SETTINGS, (0.5, 0.8)):
        loss = core.Quantile(tau)
        null, moved = data(size_runs, setting, 400, tau, 0), data(count, setting, 400, tau, 0.15)
        row = [percent(rejects(zero_slope_pvalues(null, loss, POSITIVE, m))) for m in methods]
        for method in methods:
            found = [zero_slope_pvalues(moved, loss, c, method) for c in (POSITIVE, FREE)]
            row.append(", ".join(f"{100 * rejects(p).mean():.0f}" for p in found))
        rows.append([f"({setting}), τ = {tau}", *row])
    note = (
        f"n = 400, 5% level. Size from {size_runs} replications; power at slope 0.15, with and "
        f"without the constraints, from {count}."
    )
    columns = ["", *(f"{kind}, {m}" for kind in ("size", "power") for m in methods)]
    yield Table("Default tests", note, columns, rows)
