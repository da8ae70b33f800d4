"""Tests of linear hypotheses while other constraints nearly bind."""

import functools

import jax
import numpy as np
import pytest
from scipy import signal

from jaxnsts import core

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

RUNS, N, EYE = 600, 200, np.eye(3)
FALLING = EYE - np.eye(3, k=1)
SQUARED, MEDIAN = core.Squared(), core.Quantile(0.5)
ERROR = np.sqrt(0.1 * 0.9 / RUNS)


@functools.cache
def sample():
    """Noise, and three lags of an AR(0.8) series."""
    rng = np.random.default_rng(0)
    series = signal.lfilter([1], [1, -0.8], rng.normal(size=(RUNS, N + 52)))[:, 50:]
    return rng.normal(size=(RUNS, N)), np.lib.stride_tricks.sliding_window_view(series, 3, axis=1)


@jax.jit(static_argnames="method")
def each_pvalue(rows, loss, method, options):
    test = functools.partial(core.linear_test, loss=loss, method=method, replicates=199, **options)
    return jax.lax.map(lambda row: test(*row).pvalue, rows)


def rate(beta, normals, term, value=0.0, loss=SQUARED, method="lr", signs=1, **options):
    """Rejections at 10% of ``beta[term] = value`` under ``normals @ beta >= 0``."""
    noise, x = sample()
    options["hypothesis"] = np.outer([1, -1], EYE[term]), np.array([value, -value])
    options["constraints"] = normals, np.zeros(3)
    rows = jax.random.split(jax.random.key(0), RUNS), noise + x * signs @ beta, x * signs
    pvalues = np.asarray(each_pvalue(rows, loss, method, options))
    assert np.isfinite(pvalues).all()
    return np.mean(pvalues <= 0.1)


@pytest.mark.parametrize(
    "case", [([0.05, 0.05, 0.05], EYE, 1, 0.05), ([0.06, 0.03, 0], FALLING, 2)]
)
def test_false_alarms_stay_at_their_level_where_shrinking_the_slack_fails(case):
    assert abs(rate(*case) - 0.1) < 3 * ERROR < rate(*case, shrinkage=N**0.25) - 0.1


def test_a_hypothesis_that_pins_other_coefficients_pools_their_evidence():
    """If the first of falling weights is zero, all are. No slack is then unknown."""
    case = [0.03, 0.03, 0.03], FALLING, 0
    assert rate(*case) == rate(*case, shrinkage=N**0.25) > 0.6


def test_a_median_far_from_the_hypothesis_is_always_rejected():
    """The draws follow a quadratic, which far away outgrows the loss."""
    assert rate([0, 30, 0], EYE, 1, loss=MEDIAN, signs=np.array([1, -1, 1])) == 1


def test_a_false_constraint_gets_the_draws_that_shrink_the_slack():
    """Given the rest, every draw would be zero, and the least statistic significant."""
    case = [0, 2.4, -3], EYE, 1
    assert rate(*case) == rate(*case, shrinkage=N**0.25)


def test_a_medians_rank_test_stays_near_its_level():
    assert rate([0.04, 0.02, 0], FALLING, 2, loss=MEDIAN, method="rank") < 0.1 + 3 * ERROR
