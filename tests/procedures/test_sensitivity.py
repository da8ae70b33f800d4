"""Candidates for the tuning rules of stability tests, and ``sensitivity``."""

import pickle

import numpy as np
import pytest
from scipy import stats

import jaxnsts as nsts
from tests import oracles

Y, X = oracles.regression(0)
MEDIAN = nsts.Quantile(0.5)


def gradient(**options):
    return nsts.stability_test(Y, X, method="gradient", **options)


def test_the_default_rules_take_the_nearest_candidate():
    usual = gradient(loss=MEDIAN)
    windows, widths = [1, usual.window + 1, 40], usual.bandwidth * np.array([3, 0.8, 1.3])
    chosen = gradient(loss=MEDIAN, window=windows, bandwidth=widths)
    assert (chosen.window, chosen.bandwidth) == (windows[1], widths[1])


def test_named_rules_choose_among_the_candidates():
    windows, widths = np.array([2, 3, 5, 8, 13]), np.array([0.02, 0.1, 0.5, 2.0])
    e = Y - X @ oracles.quantile_fit(Y, X, 0.5)
    gaps, n = e[:, None] - e, len(e)
    overlaps = [stats.norm.pdf(gaps, 0, np.sqrt(2) * h).mean() for h in widths]
    left_out = [stats.norm.pdf(gaps[~np.eye(n, dtype=bool)], 0, h).mean() for h in widths]
    best = widths[np.argmin(overlaps - 2 * np.array(left_out))]
    assert gradient(loss=MEDIAN, window=5, bandwidth=["cv", *widths]).bandwidth == best

    scores = np.linalg.qr(X)[0] * (Y - X @ np.linalg.lstsq(X, Y)[0])[:, None]
    ends = np.arange(1, 33) * (n - windows[-1] + 1) // 32
    blocks = [oracles.block_sums(scores, m, "forward") for m in windows]
    paths = np.array([[w[:r].T @ w[:r] for r in ends] for w in blocks])
    spread = [paths[j - 1 : j + 2].var(0).sum((1, 2)).max() for j in (1, 2, 3)]
    assert gradient(window=["volatility", *windows[::-1]]).window == windows[1 + np.argmin(spread)]


@pytest.mark.parametrize(
    ("window", "cause"),
    [
        ([], "needs numbers"),
        (["adaptive", "volatility", 3], "at most one rule"),
        (["volatility", 2, 4], "at least 3 candidates"),
        ([3, 61], "from 1 to 60"),
    ],
)
def test_bad_candidates_name_their_fault(window, cause):
    with pytest.raises(nsts.InputError, match=cause):
        gradient(window=window)


@pytest.mark.parametrize(
    "options",
    [{}, {"constraints": (np.eye(3), np.full(3, 1 / 3))}, {"loss": [nsts.Squared(), MEDIAN]}],
    ids=["default", "constrained", "two losses"],
)
def test_each_row_is_the_test_at_that_window(options):
    y = Y + 5 * (np.arange(len(Y)) > 113)
    result = nsts.stability_test(y, X, window=4, seed=3, **options)
    table = pickle.loads(pickle.dumps(result)).sensitivity(values=[9, 2])
    each = [nsts.stability_test(y, X, window=m, seed=3, **options).pvalue for m in (2, 4, 9)]
    assert table["chosen"].to_dict() == {2: False, 4: True, 9: False}
    np.testing.assert_allclose(table["pvalue"], each, rtol=1e-9)


def test_the_users_candidates_are_swept_and_plotted():
    result = gradient(loss=MEDIAN, bandwidth=[0.1, 0.4, 1.0])
    table = result.sensitivity()
    assert (table.index.name, list(table.index)) == ("bandwidth", [0.1, 0.4, 1.0])
    assert table.loc[table["chosen"], "pvalue"].to_dict() == {result.bandwidth: result.pvalue}
    assert table.loc[0.1, "pvalue"] == gradient(loss=MEDIAN, bandwidth=0.1).pvalue
    marks = [line for line in result.plot_sensitivity().lines if line.get_label() == "chosen"]
    assert [line.get_xdata()[0] for line in marks] == [result.bandwidth]
    with pytest.raises(nsts.InputError, match="one of 'window'; got 'bandwidth'"):
        gradient().sensitivity("bandwidth")
    with pytest.raises(nsts.InputError, match="from 1 to 60"):
        result.sensitivity("window", [0])


def test_breaks_sweep_their_test_for_any_break():
    found = nsts.find_breaks(Y, X, window=[2, 4, 9])
    table = found.sensitivity()
    assert list(table.index) == [2, 4, 9]
    assert list(table.loc[table["chosen"], "pvalue"]) == [found.tests[0]]
