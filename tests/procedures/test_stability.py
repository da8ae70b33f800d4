"""``stability_test`` as analysts call it, and the published figures."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxnsts as nsts
from jaxnsts import core
from tests import oracles

Y, X = oracles.regression(0)
FRAME = pd.DataFrame({"y": Y, "a": X[:, 1], "b": X[:, 2]})


def test_the_nile_fell_after_1898():
    result = nsts.stability_test("flow ~ 1", nsts.datasets.nile(), time="year")
    assert (result.break_index, result.break_label) == (28, 1898)
    assert result.pvalue <= 0.01
    assert "between 1898 and 1899" in result.summary()
    assert result.process.max() == result.statistic > result.critical_value(0.01)


def test_draws_that_tie_with_the_statistic_count_however_they_round():
    y = np.random.default_rng(0).permutation(np.arange(20) % 2)
    # In whole numbers, n times the bridge is exact.
    steps, times = 2 * y[:, None] - 1, np.arange(1, 21)[:, None]
    sums = np.cumsum(steps * oracles.multipliers(0, "rademacher", 20, 1999), axis=0)
    draws, statistic = abs(20 * sums - times * sums[-1]).max(0), 20 * abs(np.cumsum(steps)).max()
    result = nsts.stability_test(y, method="gradient", window=1, walk="rows")
    assert np.mean(draws == statistic) > 0.02
    assert result.pvalue == (1 + np.sum(draws >= statistic)) / 2000
    for alpha in np.arange(1, 100) / 100:
        assert (result.statistic > result.critical_value(alpha)) == (result.pvalue <= alpha)


def test_labelled_fields_are_copies_and_survive_pickling():
    result = nsts.stability_test("y ~ a + b", FRAME)
    stored = pickle.loads(pickle.dumps(result))
    assert isinstance(vars(stored)["process"], pd.Series)
    process, params = result.process, result.params
    process.iloc[:], params.iloc[:] = 0, 0
    assert result.process.max() == result.statistic
    np.testing.assert_allclose(result.params[["Intercept", "a", "b"]], np.linalg.lstsq(X, Y)[0])
    assert stored.to_dict() == result.to_dict()


def test_hong_kong(reference):
    data = reference("hong_kong_admissions").iloc[365:]
    formula = "num ~ SO2 + NO2 + Dust"
    result = nsts.stability_test(formula, data, norm="euclidean", window=20)
    assert result.statistic == pytest.approx(10464.349, abs=5e-4)
    assert result.critical_value(0.1) == pytest.approx(10533, rel=0.04)
    assert result.critical_value(0.05) == pytest.approx(11974, rel=0.04)
    joint = nsts.stability_test(
        formula, data, loss=nsts.Quantile([0.2, 0.4, 0.7, 0.8]), norm="euclidean"
    )
    expected = [61.272, 85.534, 77.991, 70.270]
    np.testing.assert_allclose(joint.by_loss["statistic"], expected, atol=5e-4)


def test_both_layers_agree(x64):
    result = nsts.stability_test("y ~ a + b", FRAME, method="gradient", seed=5, replicates=600)
    pure = core.gradient_test(jax.random.key(5), Y, X, replicates=600)
    assert result.window == pure.window
    np.testing.assert_allclose(result.draws, pure.draws, rtol=1e-10)
    again = nsts.stability_test(
        Y, X, method="gradient", window=result.window, seed=5, replicates=600
    )
    assert again.pvalue == result.pvalue


@pytest.mark.parametrize("loss", [nsts.Squared(), nsts.Quantile(0.5), nsts.Huber()], ids=repr)
@given(seed=st.integers(0, 10**6), powers=st.tuples(*3 * [st.integers(-8, 8)]), shift=st.booleans())
def test_units_origins_and_column_order_do_not_matter(loss, seed, powers, shift):
    y, x = oracles.regression(seed)
    table = (
        np.column_stack([y, x[:, 1:]]) + shift * np.array([1e6, -300, 2020])
    ) * 10.0 ** np.array(powers)
    moved = np.column_stack([-table[:, 2], x[:, 0], table[:, 1]])
    first, second = (
        nsts.stability_test(*pair, loss=loss) for pair in ((y, x), (table[:, 0], moved))
    )
    assert (first.window, first.pvalue) == (second.window, second.pvalue)


def test_terms_isolate_the_coefficient_that_moved():
    frame = FRAME.assign(y=Y + 3 * FRAME.b * (FRAME.index >= 60))
    for method in ("gradient", "coefficient"):
        moved, other = (
            nsts.stability_test("y ~ a + b", frame, terms=term, method=method) for term in "ba"
        )
        assert moved.pvalue < 0.01
        assert other.pvalue > 0.05
    assert "b (up)" in nsts.stability_test("y ~ a + b", frame, method="coefficient").summary()
    with pytest.raises(nsts.InputError, match="no term 'c'"):
        nsts.stability_test("y ~ a + b", frame, terms=["c"])


def test_joint_test_is_the_maximum_on_shared_multipliers():
    losses = [nsts.Squared(), nsts.Quantile(0.5), nsts.Quantile(0.9)]
    joint = nsts.stability_test(Y, X, loss=losses, walk="rows")
    alone = [nsts.stability_test(Y, X, loss=loss, walk="rows") for loss in losses]
    draws = np.max([r.draws / r.draws.mean() for r in alone], axis=0)
    statistic = max(r.statistic / r.draws.mean() for r in alone)
    assert joint.pvalue == (1 + np.sum(draws >= statistic)) / 2000
    assert list(joint.by_loss["pvalue"]) == [r.pvalue for r in alone]
    assert (joint.by_loss["adjusted_pvalue"] >= joint.by_loss["pvalue"]).all()
    assert joint.by_loss["adjusted_pvalue"].min() == joint.pvalue


@pytest.mark.parametrize("shape", [np.arange(240) >= 120, np.arange(240) // 80 == 1])
def test_power_does_not_fall_as_a_break_grows(shape):
    y, x = oracles.regression(2, n=240, p=2, ar=0)
    assert all(nsts.stability_test(y + s * shape, x).pvalue <= 0.01 for s in (3, 10, 100, 1e4))


def test_a_step_dummy_has_no_split_of_its_own_but_leaves_the_others_theirs():
    frame = FRAME.assign(b=FRAME.index >= 90)
    for method in ("combined", "coefficient"):
        assert 0 < nsts.stability_test("y ~ a + b", frame, method=method).pvalue <= 1
    with pytest.raises(nsts.InputError, match="estimated on both sides"):
        nsts.stability_test("y ~ a + b", frame, method="coefficient", terms="b")


def test_the_papers_variant_is_one_keyword():
    paper = nsts.stability_test(Y, X, loss=nsts.Quantile(0.5), variant="paper")
    assert (paper.norm, paper.multipliers) == ("euclidean", "gaussian")
    assert paper.window >= 7
    assert paper.bandwidth > 0


def test_critical_value_agrees_with_the_pvalue():
    result = nsts.stability_test(Y, X, replicates=199)
    assert result.statistic > result.critical_value(result.pvalue)
    assert result.statistic <= result.critical_value(result.pvalue - 1 / 200)
    with pytest.raises(nsts.InputError, match="999 replicates"):
        result.critical_value(0.001)


def test_results_are_immutable_and_never_claim_stability():
    result = nsts.stability_test(Y, X)
    with pytest.raises(AttributeError):
        result.pvalue = 0
    with pytest.raises(ValueError, match="read-only"):
        result.draws[0] = 0
    process = result.process
    process[:] = 0
    assert result.process.max() == result.statistic
    assert result.verdict.startswith("No evidence")
    assert "stable" not in result.summary()
    record = json.loads(json.dumps(result.to_dict()))
    assert (record["pvalue"], record["window"], record["seed"]) == (result.pvalue, result.window, 0)


def test_nearby_lengths_and_the_gradient_test_share_the_defaults_compilation():
    compiled = []
    # A step also compiles the programs that only series with a sign of one need.
    nsts.stability_test(Y + 9 * (np.arange(len(Y)) > 60), X)

    def listen(event, *args, **kwargs):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for n in (70, 93, 119):
            for method in ("combined", "gradient"):
                nsts.stability_test(Y[:n], X[:n], method=method, replicates=n, seed=n)
        assert not compiled
        jax.jit(lambda: 1)()
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
