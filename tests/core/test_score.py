"""``core.score_test`` against the gradient test, plain NumPy and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnsts as nsts
from benchmarks.validation import score as designs
from jaxnsts import core
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
Y, X = oracles.regression(0, ar=0.6)
OLS = np.linalg.lstsq(X, Y)[0]


def squares(params, row):
    return (row["y"] - params["level"] - row["x"] @ params["slopes"]) ** 2


def linear(y=Y, x=X, coefs=OLS, **options):
    params = {"level": coefs[0], "slopes": coefs[1:]}
    return core.score_test(KEY, squares, params, {"y": y, "x": x[:, 1:]}, **options)


@pytest.mark.parametrize("options", [{}, {"time_blocked": True, "multipliers": "gaussian"}])
def test_it_equals_the_gradient_test_on_a_linear_model(options):
    expected = core.gradient_test(KEY, Y, X, **options)
    for coefs in (OLS, OLS + 0.01):
        found = linear(coefs=coefs, **options)
        for name in set(found._fields) - {"shifts"}:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)


def test_draws_follow_the_formula_when_curvature_has_full_rank():
    y, x = rows = jax.device_get(designs.sample(KEY, designs.squares, 64, 0.0))
    a, b = params = np.asarray(designs.fitted(designs.squares, rows))
    errors, slopes = y - a - np.exp(b * x), np.column_stack([np.ones(64), x * np.exp(b * x)])
    scores, curvature = -errors[:, None] * slopes, slopes[:, :, None] * slopes[:, None]
    curvature[:, 1, 1] -= errors * x * slopes[:, 1]
    metric = np.linalg.inv(curvature.mean(axis=0))

    def largest(sums):
        return np.sqrt(np.einsum("ia...,ab,ib...->i...", sums, metric, sums).max(axis=0))

    walk = np.cumsum(scores[..., None] * oracles.multipliers(0, "rademacher", 64, 99)[:, None], 0)
    draws = largest(walk - np.cumsum(curvature, axis=0) @ metric @ walk[-1] / 64)
    found = core.score_test(
        KEY, designs.squares, params, rows, window=1, replicates=99, walk="rows"
    )
    np.testing.assert_allclose(found.draws / found.statistic, draws / largest(scores.cumsum(0)))


def test_it_names_the_parameter_that_moved():
    y = Y - 4 * X[:, 2] * (np.arange(120) >= 60)
    found = linear(y, coefs=np.linalg.lstsq(X, y)[0])
    assert found.pvalue < 0.01
    assert -found.shifts["slopes"][1] > max(abs(found.shifts["slopes"][0]), found.shifts["level"])


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"coefs": OLS + 5}, core.Status.NOT_A_MINIMUM),
        ({"x": X[:, [0, 1, 1]]}, core.Status.NOT_A_MINIMUM),
        ({"y": np.r_[np.nan, Y[1:]]}, core.Status.NOT_FINITE),
        ({"y": X @ OLS}, core.Status.NO_VARIATION),
        ({"window": 61}, core.Status.BAD_ARGUMENT),
    ],
)
def test_failures_have_a_status_and_no_pvalue(arguments, status):
    found = linear(**arguments)
    assert found.status == status
    assert jnp.isnan(found.pvalue)


def test_rows_of_unequal_length_are_refused():
    with pytest.raises(nsts.InputError, match="arrays of one length"):
        linear(Y[1:])


@pytest.mark.parametrize("row_loss", [designs.logistic, designs.squares])
def test_size_with_dependent_regressors(row_loss):
    pvalues, _ = designs.experiments(row_loss, 600, 0.0, seed=0)
    assert not np.isnan(pvalues).any()
    assert 0.025 <= np.mean(pvalues <= 0.05) <= 0.075
