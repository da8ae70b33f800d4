"""The CUSUM tests of a constant mean and variance."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnsts as nsts
from jaxnsts import core, simulate
from jaxnsts.core._series.trim import rows_in
from tests import series_formulas as plain

X = plain.volatile()


@pytest.mark.parametrize("block", [5, 12, 40])
@pytest.mark.parametrize("method", ["self-normalized", "studentized-cusum", "cusum"])
def test_statistic_and_draws_follow_the_formulas(method, block):
    result = nsts.mean_change_test(X, block=block, method=method, replicates=30)
    process, where, residuals = plain.cusum(X, block, method)
    np.testing.assert_allclose(result.process, process, rtol=1e-9)
    assert (result.break_index, result.searched) == (where, (9, 89))
    assert result.statistic == pytest.approx(process.max())
    assert result.after == pytest.approx(X[where:].mean())
    if method == "self-normalized":
        copies = residuals * plain.signs(100, 30)
    else:
        copies = plain.block_copies(residuals, block, 30)
    draws = np.array([plain.cusum(copy, block, method)[0].max() for copy in copies])
    np.testing.assert_allclose(result.draws, draws, rtol=1e-8)
    assert result.pvalue == (1 + np.sum(draws >= process.max())) / 31


def test_variance_test_is_the_mean_test_of_squared_deviations():
    result = nsts.variance_change_test(X, replicates=50)
    same = nsts.mean_change_test((X - X.mean()) ** 2, replicates=50)
    for name in ("statistic", "draws", "break_index", "before", "after"):
        np.testing.assert_allclose(getattr(result, name), getattr(same, name))


@pytest.mark.parametrize(
    ("block", "mean", "variance", "printed"),
    [
        (12, 1.276637, 4.031261, 0.001),
        (14, 1.150575, 3.025683, 0.006),
        (16, 1.238926, 4.120864, 0.001),
        (18, 1.532264, 3.309312, 0.010),
    ],
)
def test_gnp(reference, block, mean, variance, printed):
    gnp = reference("us_gnp_quarterly")
    growth = pd.Series(np.diff(np.log(gnp["gnp"])), pd.PeriodIndex(gnp["date"][1:], freq="Q"))
    level = nsts.mean_change_test(growth, block=block)
    spread = nsts.variance_change_test(growth, block=block, replicates=20_000)
    np.testing.assert_allclose([level.statistic, spread.statistic], [mean, variance], atol=1e-5)
    assert level.pvalue > 0.7
    assert spread.pvalue == pytest.approx(printed, abs=0.0005 + 3 * (printed / 20_000) ** 0.5)
    assert (spread.break_index, str(spread.break_label)) == (149, "1984Q2")


@pytest.mark.parametrize("test", [nsts.mean_change_test, nsts.variance_change_test])
@given(power=st.integers(-150, 150), offset=st.sampled_from([0, -1e4, 1e8]), flip=st.booleans())
def test_units_and_origin_do_not_matter(test, power, offset, flip):
    base, moved = (
        test(X, replicates=99),
        test((-1) ** flip * 10.0**power * (X + offset), replicates=99),
    )
    assert moved.statistic == pytest.approx(base.statistic, rel=1e-6)
    assert (moved.pvalue, moved.break_index) == (base.pvalue, base.break_index)


@given(st.integers(0, 1000))
def test_reversing_time_mirrors_the_break(seed):
    x = plain.volatile(seed=seed)
    forward, backward = (nsts.mean_change_test(y, block=10, replicates=1) for y in (x, x[::-1]))
    assert backward.statistic == pytest.approx(forward.statistic)
    assert backward.break_index == 100 - forward.break_index


def test_a_step_far_larger_than_the_noise():
    x = X + 1e5 * (np.arange(100) >= 43)
    result = nsts.mean_change_test(x, block=10, replicates=99)
    assert (result.break_index, result.pvalue) == (43, 0.01)
    assert result.statistic == pytest.approx(plain.cusum(x, 10)[0].max(), rel=1e-5)


def test_tied_draws_count_a_constant_block_as_one():
    x = np.tile([0.0, 1, 1, 0, 1, 0, 0, 1], 12)
    x[:8] = [1, 1, 0, 1, 0, 0, 1, 0]
    x[40:] += 5
    result = nsts.mean_change_test(x, block=4, replicates=60)
    copies = plain.cusum(x, 4)[2] * plain.signs(96, 60)
    assert any(np.ptp(plain.full_blocks(copy, 4), axis=1).min() == 0 for copy in copies)
    np.testing.assert_allclose(result.draws, [plain.cusum(copy, 4)[0].max() for copy in copies])


@pytest.mark.parametrize(
    "procedure", [nsts.mean_interval, nsts.mean_change_test, nsts.variance_change_test]
)
@pytest.mark.parametrize("noise", [0, 1e-16])
def test_a_constant_block_is_an_error_that_says_where(procedure, noise):
    x = pd.Series(X, range(1900, 2000))
    x.iloc[10:20] = 0.7 + noise * np.resize([1, -1, 0], 10)
    x.iloc[60:] += 5
    with pytest.raises(nsts.InputError, match="constant over the whole block from 1910 to 1919"):
        procedure(x, block=10)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.full(100, 0.1), {}, "constant"),
        (np.tile([0.1, 0.7], 50), {}, "squared deviations of 'y' are constant"),
        (X[:8], {}, "too few rows"),
        (np.append(X, np.nan), {}, "NaN"),
        (X, {"block": 3}, "from 4 to 50"),
        (X, {"trim": 0.5}, "trim must be"),
        (X[:99], {"trim": 0.499}, "no date to search"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(nsts.InputError, match=message):
        nsts.variance_change_test(x, **options)


@pytest.mark.parametrize("procedure", [nsts.mean_interval, nsts.mean_change_test])
def test_equal_block_means_are_not_called_a_constant_block(procedure):
    x = np.tile([0.0, 1, 1, 0], 25)
    if procedure is nsts.mean_change_test:
        x[40:] += 5
    with pytest.raises(nsts.InputError, match="the same mean in every block of 4"):
        procedure(x, block=4)


@given(st.integers(1, 499), st.integers(8, 2_000_000_000))
def test_trimmed_rows_are_exact(thousandths, n):
    expected = thousandths * n // 1000, -(-thousandths * n // 1000)
    assert rows_in(thousandths / 1000, np.int32(n)) == expected


def test_size_and_power_under_a_variance_jump():
    def experiment(key, shift):
        data, draws = jax.random.split(key)
        x = simulate.li_modulated(data, shift=shift)
        return core.mean_change_test(draws, x, block=10, replicates=99).pvalue

    def rate(shift, runs):
        pvalues = simulate.monte_carlo(jax.random.key(0), experiment, runs, shift, batch=1)
        return simulate.rejection_rate(pvalues).rate

    assert abs(rate(0.0, 500) - 0.05) < 3 * (0.95 * 0.05 / 500) ** 0.5
    assert rate(0.6, 500) > 0.9
