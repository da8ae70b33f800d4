"""The figures in docs/papers.md that no family's own tests hold."""

import itertools

import numpy as np
import pytest

import jaxnsts as nsts
from tests import oracles
from tests.papers.victoria import fit_victoria

# Wu and Zhou's Table 4: window, bandwidth, statistic, 90% and 95% critical values. Then our
# statistic and p-value.
HONG_KONG = {
    0.2: (13, 0.84, 61.27, 48.65, 53.83, 61.272, 0.020),
    0.3: (12, 0.67, 79.74, 68.34, 78.23, 76.661, 0.055),
    0.4: (7, 0.16, 85.53, 74.75, 85.33, 85.534, 0.052),
    0.5: (12, 0.36, 81.84, 75.16, 82.92, 69.562, 0.14),
    0.6: (12, 0.26, 74.52, 96.39, 112.42, 71.239, 0.33),
    0.7: (12, 0.16, 78, 104.7, 120.74, 77.991, 0.29),
    0.8: (17, 0.27, 70.27, 102.83, 115.41, 70.270, 0.39),
}


@pytest.mark.parametrize("tau", HONG_KONG)
def test_hong_kong_quantiles(reference, tau):
    window, bandwidth, printed, *critical, ours, pvalue = HONG_KONG[tau]
    data = reference("hong_kong_admissions").iloc[365:]
    options = {"loss": nsts.Quantile(tau), "window": window, "bandwidth": bandwidth}
    result = nsts.stability_test(
        "num ~ SO2 + NO2 + Dust", data, variant="paper", replicates=19_999, **options
    )
    assert result.statistic == pytest.approx(ours, abs=5e-4)
    # Three standard errors of a figure with 1999 draws.
    assert result.pvalue == pytest.approx(pvalue, abs=3 * np.sqrt(pvalue * (1 - pvalue) / 1999))
    np.testing.assert_allclose([result.critical_value(a) for a in (0.1, 0.05)], critical, rtol=0.04)

    y, x = data["num"].to_numpy(float), np.c_[np.ones(365), data[["SO2", "NO2", "Dust"]]]
    residuals = y - x @ oracles.quantile_fit(y, x, tau)
    zero, statistics = np.abs(residuals) < 1e-8, []
    for below in itertools.product([True, False], repeat=4):
        negative = residuals < 0
        negative[zero] = below
        sums = np.cumsum((tau - negative)[:, None] * x, axis=0)
        statistics.append(np.linalg.norm(sums, axis=1).max() / np.sqrt(365))
    # The first choice of signs is the paper's definition, and one of them gives its figure.
    assert result.statistic == pytest.approx(statistics[0], rel=1e-9)
    assert np.abs(np.array(statistics) - printed).min() < 0.01


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("constraints", "printed"),
    [
        ("log(RRP_positive) <= 0", [[0.010, 0.027], [0.001, 0.001], [0.030, 0.041]]),
        (None, [[0.122, 0.040], [0.007, 0.001], [0.031, 0.037]]),
    ],
)
def test_victoria_verdicts(reference, constraints, printed):
    fits = fit_victoria(
        reference, constraints=constraints, window="volatility", bandwidth="cv", replicates=9999
    )
    claim = f"`{fits.params.index[-1]}` = 0"
    found = [[fit.test(claim, m, variant="paper").pvalue for m in ("lr", "rank")] for fit in fits]
    np.testing.assert_array_equal(np.less(found, 0.05), np.less(printed, 0.05))
