"""Wu and Zhou (2018), Tables 1-3."""

import numpy as np

from jaxnsts import core, simulate

from .designs import WU_ZHOU, each, samples
from .peers import qu_test
from .tables import Table, percent, rejects

TITLE = "Wu and Zhou (2018)"
# Per model: 5% and 10% at n = 300, then at n = 600.
PRINTED = {
    "Huber": "4.25 11.55 4.35 11 4.45 10.35 4.55 9.95 4.1 10.35 4.75 10.3 4.05 9.95 5.2 10.75 "
    "4.3 10.55 4.95 10.85 3.15 8 5.1 10.85",
    "L1.5": "5.3 13.05 4.8 11.55 3.85 9.8 4.25 10.4 4.35 10.3 4.7 10.2 3.7 9.25 4.2 10.05 "
    "4.3 10.85 4.65 10.3 3.9 8.75 4.75 10.25",
    "squared": "5.55 13.2 5.35 12.25 4.8 12.05 5.2 11.6 5.65 12.35 4.8 10.9 4.9 11.7 4.2 10.65 "
    "3.95 10.6 4.45 10.15 3.15 7.95 4.4 9.6",
    0.5: "4.8 14.05 4.1 10.9 4.05 11.35 4.25 11.1 4.7 12.05 4.25 10.6 3.1 10.1 3.65 9.05 "
    "4.35 9.2 5.2 10.3 4 8.55 4.25 9.45 4.05 9.2 4.95 10.85",
    0.8: "4.8 13.45 4.55 10.75 4.95 12.55 4.35 9.95 5.6 12.3 4.65 10.9 3.6 10.75 3.8 9.65 "
    "3.95 10.2 4.3 10.15 3.65 10.1 4.5 10.2 4.2 9.25 5.55 10.25",
}
PRINTED_SQ = {
    0.5: "15 24.8 15.65 24.85 5.55 10.55 5.55 11.45 5.7 10.25 6 10.8 4.8 9.3 5.9 11.75 "
    "2.25 4.7 3.1 6.15 9.15 18.75 9.5 19.65 5.4 10.45 4.65 10.1",
    0.8: "11.3 19.1 14.9 24.2 5.15 10.8 6.55 12.7 5.2 10.8 6.05 12.2 6.75 12.15 7.1 13.3 "
    "5.7 10.8 6.85 13.05 9.05 17.9 9.9 20.2 3.85 7.55 4.85 9.45",
}
SMOOTH = {"Huber": core.Huber(1.5, scale=1.0), "L1.5": core.Lq(1.5), "squared": core.Squared()}
COLUMNS = ["loss, model", "n = 300, 5%", "10%", "n = 600, 5%", "10%"]


def paper(key, y, x, loss):
    rules = {"window_rule": "volatility", "bandwidth_rule": "volatility"}
    options = {"norm": "euclidean", "multipliers": "gaussian", "walk": "rows", "replicates": 199}
    return core.gradient_test(key, y, x, loss, **options, **rules).pvalue


def default(key, y, x, loss):
    return core.gradient_test(key, y, x, loss, replicates=199).pvalue


def printed_rows(text):
    return zip(WU_ZHOU, np.array(text.split(), float).reshape(-1, 2, 2), strict=False)


def tables(runs):
    count, cache = runs(500), {}

    def data(model, n, tau):
        key = model, n, None if tau == 0.5 else tau
        if key not in cache:
            cache[key] = samples(11, count, simulate.wu_zhou, n, model, tau=key[2])
        return cache[key]

    def row(label, printed, pvalues):
        cells = []
        for n, figures in zip((300, 600), printed, strict=True):
            ours, usual = pvalues(n)
            for alpha, figure in zip((0.05, 0.1), figures, strict=True):
                defaults = None if usual is None else rejects(usual, alpha)
                cells.append(percent(rejects(ours, alpha), figure, 2000, defaults))
        return [label, *cells]

    def both(model, tau, loss):
        return lambda n: [each(test, data(model, n, tau), loss) for test in (paper, default)]

    note = (
        f"Size; {count} replications, 199 draws. The paper states neither its replications (its "
        "figures imply 2000) nor its grids of windows and bandwidths."
    )
    rows = [
        row(f"{name}, {model}", printed, both(model, None, loss))
        for name, loss in SMOOTH.items()
        for model, printed in printed_rows(PRINTED[name])
    ]
    yield Table("Table 1", note, COLUMNS, rows)
    rows = [
        row(f"quantile {tau}, {model}", printed, both(model, tau, core.Quantile(tau)))
        for tau in (0.5, 0.8)
        for model, printed in printed_rows(PRINTED[tau])
    ]
    yield Table("Table 2", "Size for quantiles, as above.", COLUMNS, rows)

    def sq(model, tau):
        return lambda n: (qu_test(data(model, n, tau), tau), None)

    rows = [
        row(f"quantile {tau}, {model}", printed, sq(model, tau))
        for tau in (0.5, 0.8)
        for model, printed in printed_rows(PRINTED_SQ[tau])
    ]
    note = "Size of Qu's SQ test. Model III is centred at each quantile here."
    yield Table("Table 3", note, COLUMNS, rows)
