"""``fit_arch`` tells bursts of volatility from a change in it."""

import numpy as np
import pytest
from scipy import stats

import jaxnsts as nsts
from benchmarks.validation.noises import garch


def rejections(weight, sds, runs):
    rng = np.random.default_rng(0)
    series = (garch(rng, 500, weight, 0) * np.repeat(sds, 250) for _ in range(runs))
    return sum(nsts.fit_arch(y, order=1, replicates=199).stability.pvalue <= 0.05 for y in series)


@pytest.mark.slow
def test_strong_arch_is_no_change_but_a_doubled_deviation_is():
    assert rejections(0.6, [1, 1], 150) <= stats.binom.isf(0.01, 150, 0.05)
    assert rejections(0.2, [1, 2], 20) >= 15


def test_one_burst_does_not_cost_the_fit():
    y = np.random.default_rng(0).normal(size=100) + 20 * (np.arange(100) == 50)
    with pytest.warns(nsts.DataWarning, match="one large step or burst"):
        result = nsts.fit_arch(y, replicates=199)
    assert (result.stability.method, result.stability.pvalue > 0.05) == ("gradient", True)
    assert result.params.iloc[1] >= 0
