"""What ``fit_arch`` says of its own limits."""

import numpy as np
import pandas as pd
import pytest

import jaxnsts as nsts
from benchmarks.validation.noises import garch


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "cautioned"), [(0, False), (0.7, True)])
def test_a_change_in_strong_arch_is_doubted(weight, cautioned):
    returns = garch(np.random.default_rng(0), 500, weight, 0)
    series = pd.Series(returns * np.repeat([1, 1.6], 250), name="r")
    result = nsts.fit_arch(series, order=2, replicates=199)
    assert result.stability.pvalue <= 0.1
    assert any("`abs(r) ~ 1`" in each.message for each in result.cautions) == cautioned
    assert result.verdict.count("heavy tails can explain that") == cautioned
