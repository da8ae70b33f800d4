"""False alarms of other tools on the same series."""

import numpy as np
from scipy import special

from jaxnsts import core, simulate

from ..rscript import has_package, run_r
from . import designs
from .defaults import gradient
from .designs import each, samples
from .tables import Table, percent, rejects

TITLE = "Other tools"
STRUCCHANGE = """
library(strucchange)
shape <- read("shape"); y <- matrix(read("y"), shape[2]); x <- array(read("x"), rev(shape))
write(sapply(seq_len(shape[1]), function(i) {
  d <- data.frame(y = y[, i], t(x[, , i])[, -1, drop = FALSE])
  c(sctest(Fstats(y ~ ., data = d))$p.value,
    sctest(gefp(y ~ ., data = d, fit = lm, vcov = kernHAC))$p.value)
}))
"""


def _scores(key, y, x, tau):
    return core.Quantile(tau).score(core.fit(y, x, core.Quantile(tau)).residuals)


def qu_test(data, tau):
    """P-values of the SQ test as Wu and Zhou (2018, section 4.1) state it, from its limit law."""
    x = np.asarray(data.x)
    values, vectors = np.linalg.eigh(x.mT @ x)
    whitened = x @ (vectors / np.sqrt(values)[:, None]) @ vectors.mT
    sums = np.cumsum(whitened * each(_scores, data, tau)[..., None], axis=1)
    bridge = sums - np.linspace(0, 1, x.shape[1] + 1)[1:, None] * sums[:, -1:]
    statistic = np.abs(bridge).max(axis=(1, 2)) / np.sqrt(tau * (1 - tau))
    return 1 - (1 - special.kolmogorov(statistic)) ** x.shape[2]


def statsmodels_cusum(data):
    from statsmodels.stats.diagnostic import breaks_cusumolsresid

    pairs = zip(np.asarray(data.y), np.asarray(data.x), strict=True)
    residuals = [y - x @ np.linalg.lstsq(x, y)[0] for y, x in pairs]
    return [breaks_cusumolsresid(e, ddof=data.x.shape[2])[1] for e in residuals]


def tables(runs):
    count, with_r = runs(400), has_package("strucchange")
    series = {
        f"Wu-Zhou {m}": samples(1, count, simulate.wu_zhou, 300, m) for m in ("I", "II", "IV")
    }
    series |= {e: samples(2, count, designs.regression, 300, e) for e in designs.ERRORS}
    late = "AR 0.4, late variance break"
    series[late] = samples(3, count, designs.regression, 300, late)
    rows = []
    for name, data in series.items():
        pvalues = [
            each(gradient, data, core.Squared()),
            statsmodels_cusum(data),
            qu_test(data, 0.5),
        ]
        if with_r:
            found = run_r(STRUCCHANGE, shape=data.x.shape, y=data.y, x=data.x)
            pvalues += list(found.reshape(-1, 2).T)
        rows.append([name, *(percent(rejects(p)) for p in pvalues)])
    columns = ["design", "jaxnsts gradient test", "statsmodels CUSUM", "Qu SQ (median)"]
    note = f"False alarms at 5% with constant coefficients; n = 300, {count} replications."
    if with_r:
        columns += ["strucchange supF", "strucchange HAC fluctuation"]
        note += " The last two are `sctest` of `Fstats` and of `gefp(vcov = kernHAC)`."
    else:
        note += " R's strucchange was not installed."
    yield Table("False alarms", note, columns, rows)
