"""Prediction intervals where the residuals are few, or nearly all zero."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnsts as nsts

T = np.arange(100)


@pytest.mark.parametrize("rows", [3, 6, 7])
def test_a_short_regime_predicts_about_as_students_law_does(rows):
    y = np.random.default_rng(0).normal(size=100) + 20 * np.isin(T, 40 + np.arange(rows))
    table, own = pd.DataFrame({"y": y}), y[40 : 40 + rows]
    regime = nsts.find_breaks("y ~ 1", table, n_breaks=2).regimes[1]
    low, high = regime.predict_interval(table.tail(1)).iloc[0]
    half = stats.t.ppf(0.975, rows - 1) * own.std(ddof=1) * np.sqrt(1 + 1 / rows)
    assert low < own.min() < own.max() < high
    assert 0.5 < (high - low) / (2 * half) < 2


def test_a_run_of_exact_fits_gives_a_narrow_interval_and_no_nan():
    table = pd.DataFrame({"y": 1.0 * (T >= 60)})
    ends = nsts.fit("y ~ lag(y)", table, loss=nsts.Huber()).predict_interval(table.tail(2))
    np.testing.assert_allclose(ends, 1, atol=0.05)
