"""Constrained fits, intervals and tests of linear hypotheses."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnsts as nsts
from jaxnsts import core, simulate
from jaxnsts._procedures.inference.result import interval_table
from tests import oracles
from tests.papers.victoria import fit_victoria

N = 120
Y, X = oracles.regression(0)
FRAME = pd.DataFrame({"y": Y, "a": X[:, 1], "b": X[:, 2]})
OLS = np.linalg.lstsq(X, Y)[0]
POSITIVE = (np.eye(3)[1:], np.zeros(2))


def normals(count, replicates):
    """The normals behind the first chunk of draws for seed 0."""
    key = jax.random.fold_in(jax.random.key(0), 0)
    return np.asarray(jax.random.normal(key, (count, 256), "float32"), float)[:, :replicates]


def noise_root(blocks):
    """The root of the blocks' variance that the library uses, so that draws can be compared."""
    upper = np.linalg.qr(X, mode="r") / np.sqrt(N)
    upper *= np.sign(np.diag(upper))[:, None]
    return np.linalg.qr(blocks @ np.linalg.inv(upper), mode="r") @ upper


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("aa >= 0", "no coefficient 'aa'; did you mean 'a'"),
        ("a >= 1, a <= 0", "contradict"),
        ("a = 1, a = 2", "contradict"),
        ("a * b >= 0", "linear"),
        ("a + b", "needs >="),
        ("a => 0", "cannot be read"),
        ("__import__('os') >= 0", "no coefficient"),
        ((np.eye(2), np.zeros(2)), "3 coefficients"),
        ("Intercept = 0, a = 0, b = 0", "nothing to estimate"),
    ],
)
def test_bad_constraints(given, message):
    with pytest.raises(nsts.InputError, match=message):
        nsts.fit("y ~ a + b", FRAME, constraints=given)


def test_redundant_constraints_and_arrays_give_the_same_fit():
    plain = nsts.fit("y ~ a + b", FRAME, constraints="a >= 0, b >= 0")
    expected = oracles.project(OLS, X.T @ X, *POSITIVE)
    np.testing.assert_allclose(plain.params, expected, atol=1e-10)
    assert plain.binding == ("b >= 0",)
    assert plain.params["b"] == 0
    assert "binding" in plain.summary().splitlines()[-1]
    for constraints in ("a >= 0, b >= 0, 2*b >= 0, a + b >= -5", POSITIVE):
        other = nsts.fit("y ~ a + b", FRAME, constraints=constraints)
        np.testing.assert_allclose(other.params, plain.params, atol=1e-12)
        np.testing.assert_allclose(other.conf_int(), plain.conf_int(), atol=1e-12)


def test_an_equality_is_a_substitution():
    tied = nsts.fit("y ~ a + b", FRAME, constraints="a = b")
    merged = nsts.fit("y ~ I(a + b)", FRAME)
    assert tied.params["a"] == tied.params["b"] == pytest.approx(merged.params.iloc[1])
    np.testing.assert_allclose(tied.conf_int().loc["b"], merged.conf_int().iloc[1])
    assert tied.conf_int(terms="a - b").to_numpy().tolist() == [[0, 0]]


def test_robust_interval_matches_its_formula():
    leverage = np.einsum("ip,pq,iq->i", X, np.linalg.inv(X.T @ X), X)
    blocks = oracles.block_sums(X * ((Y - X @ OLS) / (1 - leverage))[:, None], 8, "centered")
    weights = np.array([0, 1, 2.0])
    terms = blocks @ np.linalg.solve(X.T @ X, weights) * np.sqrt(N / (1 - 8 / N))
    kurtosis = np.mean(terms**4) / np.mean(terms**2) ** 2
    half = stats.t.ppf(0.95, 1.5 * N / 8 / max(1, (kurtosis - 1) / 2)) * np.linalg.norm(terms)
    found = nsts.fit("y ~ a + b", FRAME, window=8).conf_int(0.1, terms="a + 2*b - 1")
    np.testing.assert_allclose(found.iloc[0], weights @ OLS - 1 + np.array([-half, half]))


def test_robust_interval_is_feasible_and_never_a_point():
    result = nsts.fit("y ~ a + b", FRAME, constraints="b >= 2, a + b <= 2.25, a >= 0")
    ends = result.conf_int()
    assert result.params["b"] == ends.loc["b", "lower"] == 2
    assert 2 < ends.loc["b", "upper"] <= 2.25
    assert (ends["lower"] <= result.params).all()
    assert (result.params <= ends["upper"]).all()


def projected_errors(beta, shrinkage):
    """199 draws of Zhou's Proposition 3 with a window of 8, and their unconstrained variance."""
    metric, centre = X.T @ X / N, np.sqrt(N) / (shrinkage or N**0.25) * beta[:, None]
    root = noise_root(oracles.block_sums(X * (Y - X @ beta)[:, None], 8, "forward"))
    spread = np.linalg.solve(metric, root.T)
    drawn = oracles.project_many(centre + spread @ normals(3, 199), metric, *POSITIVE)
    return (drawn - centre) / np.sqrt(N), spread @ spread.T / N


@pytest.mark.parametrize("shrinkage", [None, 9])
def test_projected_interval_and_region_match_their_formulas(shrinkage):
    options = {"window": 8, "replicates": 199, "shrinkage": shrinkage}
    result = nsts.fit("y ~ a + b", FRAME, constraints=POSITIVE, **options)
    beta = result.params.to_numpy()
    errors, variance = projected_errors(beta, shrinkage)
    expected = beta[:, None] - np.sort(errors)[:, [194, 4]]
    np.testing.assert_allclose(result.conf_int(method="projected"), expected, atol=1e-7)

    region = result.conf_region(["a", "b"], 0.1, "projected")
    shape = np.linalg.inv(X.T @ X)[1:, 1:]
    bound = np.sort(np.sum(errors[1:] * np.linalg.solve(shape, errors[1:]), axis=0))[179]
    np.testing.assert_allclose(region.radius**2 * region.covariance, bound * shape, rtol=1e-6)
    assert np.trace(np.linalg.solve(region.covariance, variance[1:, 1:])) == pytest.approx(2)
    steps = np.random.default_rng(0).normal(size=(60, 2)) * np.sqrt(bound * np.diag(shape))[None]
    inside = np.sum(steps.T * np.linalg.solve(shape, steps.T), axis=0) <= bound
    inside &= (beta[None, 1:] + steps >= 0).all(axis=1)
    assert 5 < inside.sum() < 55
    assert [region.contains(beta[1:] + step) for step in steps] == inside.tolist()


@pytest.mark.parametrize("variant", ["robust", "paper"])
def test_shrinkage_moves_a_tests_draws_as_it_moves_the_slack(variant):
    def draws(bound, shrinkage):
        options = {"window": 8, "replicates": 199, "shrinkage": shrinkage}
        fit = nsts.fit("y ~ a + b", FRAME, constraints=f"a >= 0, b >= {bound:.15f}", **options)
        return fit.test(f"a = {OLS[1]:.15f}", variant=variant).draws

    # Both fits are the unconstrained one, whose b is barely above its bound.
    halved = draws(OLS[2] - 0.04, 2)
    np.testing.assert_allclose(halved, draws(OLS[2] - 0.02, 1), atol=1e-8)
    assert np.abs(halved - draws(OLS[2] - 0.04, 1)).max() > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrinkage": 0.5}, "at least 1"),
        ({"shrinkage": "n"}, "shrinkage must be a finite number"),
        ({"solver": "highs"}, "'interior', 'osqp'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nsts.InputError, match=message):
        nsts.fit("y ~ a + b", FRAME, **options)


def test_osqp_gives_the_same_constrained_fit():
    result = nsts.fit("y ~ a + b", FRAME, constraints=POSITIVE, solver="osqp")
    np.testing.assert_allclose(result.params, oracles.project(OLS, X.T @ X, *POSITIVE), atol=1e-10)
    assert (result.params["b"], result.solver) == (0, "osqp")


def test_subsampling_interval_matches_its_formula():
    result = nsts.fit("y ~ a + b", FRAME, constraints=POSITIVE, window=15)
    runs = [(Y[j : j + 15], X[j : j + 15]) for j in range(N - 14)]
    fits = [oracles.project(np.linalg.lstsq(x, y)[0], x.T @ x, *POSITIVE) for y, x in runs]
    half = np.quantile(abs(fits - result.params.to_numpy()), 0.95, axis=0) * np.sqrt(15 / N)
    ends = result.conf_int(method="subsampling")
    np.testing.assert_allclose(ends["upper"] - result.params, half, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "shrinkage", "a", "least"),
    [(method, None, a, -0.2) for method in ("lr", "rank", "wald") for a in (0.3, 1.5)]
    + [("lr", N**0.25, 0.3, 0), ("lr", None, 0.3, 1)],
)
def test_linear_tests_match_their_formulas(method, shrinkage, a, least):
    """A value of a, near the fit's or far, under a >= 0 and b >= least. The data refute b >= 1."""
    limits, options = (POSITIVE[0], np.array([0, least])), {"window": 8, "replicates": 199}
    result = nsts.fit("y ~ a + b", FRAME, constraints=limits, shrinkage=shrinkage, **options)
    found = result.test(f"a = {a}", method)
    metric, slope = X.T @ X / N, np.array([0, 1.0, 0])
    null = (np.vstack([POSITIVE[0], slope, -slope]), np.array([0, least, a, -a]))
    wide, narrow = (oracles.project_many(OLS[:, None], metric, *c) for c in (limits, null))

    scores = X * (Y - X @ wide[:, 0])[:, None] / (1 - 3 / N)
    blocks = oracles.block_sums(scores, 8, "centered") / np.sqrt(1 - 8 / N)
    terms = blocks @ np.linalg.solve(metric, slope)
    freedom = 1.5 * N / 8 / max(1, (np.mean(terms**4) / np.mean(terms**2) ** 2 - 1) / 2)
    z, spread = normals(4, 199), 2 / (9 * freedom)
    u = noise_root(blocks).T @ z[1:] / (1 - spread + np.sqrt(spread) * z[0]) ** 1.5
    influence, root_n = blocks @ np.linalg.inv(metric), np.sqrt(N)
    errors, bounds = np.linalg.norm(influence @ null[0].T, axis=0), null[1]
    refuted = root_n * (least - OLS[2]) > 4 * errors[1]
    assert refuted == (least == 1)
    if shrinkage or refuted:
        shrinkage = N**0.25
        bounds = bounds - oracles.unshrunk(null[0] @ narrow[:, 0] - bounds, errors, N)
    else:
        along = influence.T @ terms / (terms @ terms)
        rest = root_n * (OLS - narrow[:, 0] - along * (OLS[1] - a))
        error = np.linalg.norm(influence[:, 2] - along[2] * terms)
        lowest = root_n * (least - narrow[2, 0]) - 3 * error
        assert (rest[2] < lowest) == (a > 1)
        rest[2] = max(rest[2], lowest)
        u = metric @ (np.outer(along, np.linalg.solve(metric, u)[1]) + rest[:, None])
    scale, sets = root_n / (shrinkage or 1), ((POSITIVE[0], bounds[:2]), (null[0], bounds))
    free = narrow + np.linalg.solve(metric, u) / scale
    draws = [scale * (oracles.project_many(free, metric, *c) - narrow) for c in sets]

    def statistic(first, second, u):
        if method == "lr":
            rss = [np.sum(d * (metric @ d - 2 * u), axis=0) for d in (first, second)]
            return rss[1] - rss[0]
        variance = terms @ terms if method == "wald" else np.linalg.inv(metric)[1, 1]
        return (first - second)[1] ** 2 / variance

    total = X.T @ (Y[:, None] - X @ narrow) / root_n
    assert found.statistic == pytest.approx(statistic(root_n * (wide - narrow), 0 * wide, total)[0])
    # XLA's two code generators round one float32 normal in 25 differently, by up to 5e-7.
    gaps = np.abs(found.draws - statistic(*draws, u))
    assert gaps.max() < 1e-6 * found.draws.max()
    assert np.median(gaps) < 1e-10


def test_quantile_statistics_match_their_formulas():
    result = nsts.fit("y ~ a + b", FRAME, loss=nsts.Quantile(0.4), constraints=POSITIVE)
    wide = oracles.quantile_fit(Y, X, 0.4, POSITIVE)
    narrow = oracles.quantile_fit(Y, X[:, [0, 2]], 0.4, (np.array([[0, 1.0]]), np.zeros(1)))
    rise = oracles.check_loss(Y - X[:, [0, 2]] @ narrow, 0.4) - oracles.check_loss(
        Y - X @ wide, 0.4
    )
    assert result.test("a = 0").statistic == pytest.approx(rise, rel=1e-9)
    tied = result.test("b = 0")
    assert (tied.statistic, tied.pvalue) == (0, 1)


def test_quantile_covariance_is_the_powell_sandwich(x64):
    e = Y - X @ oracles.quantile_fit(Y, X, 0.4)
    fit = core.fit(Y, X, core.Quantile(0.4))
    bread = np.linalg.inv((X.T * stats.norm.pdf(e, scale=0.5)) @ X / N)
    blocks = oracles.block_sums(X * np.asarray(fit.scores)[:, None], 6, "forward")
    found = core.covariance(Y, X, core.Quantile(0.4), window=6, bandwidth=0.5, variant="paper")
    np.testing.assert_allclose(found.covariance, bread @ blocks.T @ blocks @ bread / N, rtol=1e-8)


def test_cross_validated_bandwidth_minimises_the_exact_criterion():
    result = nsts.fit(Y, X, loss=nsts.Quantile(0.5), bandwidth="cv")
    e = result.residuals.to_numpy()
    gaps = e[:, None] - e[None]

    def criterion(h):
        left_out = stats.norm.pdf(gaps[~np.eye(N, dtype=bool)], scale=h).mean()
        return stats.norm.pdf(gaps, scale=h * 2**0.5).mean() - 2 * left_out

    grid = oracles.silverman(e) * np.geomspace(0.25, 4, 33)
    assert result.bandwidth == pytest.approx(min(grid, key=criterion), rel=0.1)


def test_sensitivity_rows_are_the_refits():
    def refit(window):
        return nsts.fit("y ~ a + b", FRAME, constraints=POSITIVE, window=window, replicates=199)

    result = refit(np.array([3, 9, 40]))
    fit, test = pickle.loads(pickle.dumps((result, result.test("a = 0.3"))))
    ends, pvalues = fit.sensitivity(), test.sensitivity()
    projected = interval_table(fit, 0.1, "projected", "a - b + 1").sensitivity()
    assert pvalues.index.tolist() == [3, 9, 40]
    assert pvalues["pvalue"].nunique() > 1
    assert pvalues[pvalues["chosen"]]["pvalue"].to_dict() == {fit.window: test.pvalue}
    for window in (3, 9, 40):
        other = refit(window)
        np.testing.assert_allclose(ends.loc[window, ["lower", "upper"]], other.conf_int())
        expected = other.conf_int(0.1, "projected", terms="a - b + 1")
        np.testing.assert_allclose(projected.loc[window, ["lower", "upper"]], expected, rtol=1e-5)
        assert pvalues.loc[window, "pvalue"] == other.test("a = 0.3").pvalue
    assert not test.sensitivity("shrinkage", [2, 3])["chosen"].any()
    # A candidate that fails leaves the others as they are.
    partly = test._dials()["window"].sweep(np.array([0, 9]))["pvalue"]
    np.testing.assert_array_equal(partly, [np.nan, pvalues.loc[9, "pvalue"]])
    assert [ax.get_title("left") for ax in fit.plot_sensitivity()] == ["Intercept", "a", "b"]
    with pytest.raises(nsts.InputError, match="one of 'window'; got 'bandwidth'"):
        fit.sensitivity("bandwidth")


def test_sensitivity_of_quantile_fits_to_the_bandwidth():
    fits = nsts.fit("y ~ a + b", FRAME, loss=nsts.Quantile([0.25, 0.75]))
    table = fits.sensitivity("bandwidth", [0.3, 2])
    np.testing.assert_allclose(table[table["chosen"]][["lower", "upper"]], fits.conf_int())
    wider = nsts.fit("y ~ a + b", FRAME, loss=nsts.Quantile(0.75), bandwidth=2)
    np.testing.assert_allclose(table.xs(2.0)[["lower", "upper"]].iloc[3:], wider.conf_int())
    assert fits.plot_sensitivity("bandwidth")[-1].get_title("left") == "b, quantile 0.75"


def test_hypotheses_must_be_possible_and_new():
    result = nsts.fit("y ~ a + b", FRAME, constraints="a >= 0, b = 0")
    with pytest.raises(nsts.InputError, match="contradicts"):
        result.test("a = -1")
    with pytest.raises(nsts.InputError, match="already impose"):
        result.test("b = 0")


def test_region_is_an_ellipsoid_cut_to_the_feasible_set():
    free = nsts.fit("y ~ a + b", FRAME)
    single, ends = free.conf_region("a"), free.conf_int().loc["a"]
    assert single.contains([ends["upper"] - 1e-6])
    assert not single.contains([ends["upper"] + 1e-6])
    region = nsts.fit("y ~ a + b", FRAME, constraints=POSITIVE).conf_region(["a", "b"])
    a = region.center["a"]
    assert region.contains({"b": 0.01, "a": a})
    assert not region.contains([a, -0.01])
    assert not region.contains([a, 2])
    assert region.plot().patches[0].get_xy()[:, 1].min() == pytest.approx(0, abs=1e-8)


def test_predict_uses_the_fits_categories_and_the_new_lags():
    frame = FRAME.assign(g=list("uvw") * 40)
    result = nsts.fit("y ~ lag(a) + g + center(b)", frame)
    pd.testing.assert_series_equal(result.predict(frame.iloc[50:53]), result.predict().loc[51:52])
    with pytest.raises(nsts.InputError, match="categor"):
        result.predict(frame.assign(g="x"))
    np.testing.assert_allclose(nsts.fit(Y, X).predict(X[:2]), X[:2] @ OLS)


def test_predict_keeps_numeric_categories_and_time_order():
    frame = FRAME.assign(g=pd.Categorical([0, 1, 2] * 40), day=pd.date_range("2020", periods=N))
    result = nsts.fit("y ~ g", frame)
    np.testing.assert_allclose(result.predict({"g": [0, 1, 2]}), result.predict()[:3])
    lagged = nsts.fit("y ~ center(lag(a)) + b", frame, time="day")
    with pytest.warns(nsts.DataWarning):
        pd.testing.assert_series_equal(lagged.predict(frame.iloc[::-1]), lagged.predict())


def test_weights_by_name():
    result = nsts.fit("y ~ a + b", FRAME)
    for weights in ({"b": np.float64(2), "a": 1}, pd.Series({"b": 2, "a": 1, "Intercept": 0})):
        pd.testing.assert_frame_equal(
            result.conf_int(terms=weights), result.conf_int(terms="a+2*b")
        )


def test_a_dummy_for_one_row_gets_the_noise_of_one_row():
    result = nsts.fit("y ~ a + b", FRAME.assign(b=FRAME.index == 50))
    assert result.std_errors["b"] == pytest.approx(result.residuals.std(), rel=0.15)


def test_several_quantiles():
    fits = nsts.fit("y ~ a + b", FRAME, loss=nsts.Quantile([0.25, 0.75]))
    np.testing.assert_allclose(fits.params[0.75], oracles.quantile_fit(Y, X, 0.75), atol=1e-8)
    assert fits[0.25] is fits[0]
    assert fits.conf_int().shape == (6, 2)
    assert [ax.get_title("left") for ax in fits.plot()] == ["Intercept", "a", "b"]


@pytest.mark.slow
def test_coverage_near_the_boundary_and_size(x64):
    def experiment(key):
        return simulate.zhou(key, 100, "ii", slope=0.05)

    data = jax.device_get(simulate.monte_carlo(jax.random.key(0), experiment, 200))
    fits = [
        nsts.fit(y, x, constraints="x1 >= 0", replicates=99) for y, x in zip(*data, strict=True)
    ]
    ends = np.array([fit.conf_int(terms="x1").iloc[0] for fit in fits])
    assert np.mean((ends[:, 0] <= 0.05) & (ends[:, 1] >= 0.05)) >= 0.93
    assert 0.01 <= np.mean([fit.test("x1 = 0.05").pvalue <= 0.05 for fit in fits]) <= 0.1
    assert np.mean([fit.test("x1 = 0.7").pvalue <= 0.05 for fit in fits]) >= 0.9


@pytest.mark.slow
def test_mark_dollar(reference):
    returns = reference("mark_dollar_10min")["pct_change"]
    last = nsts.fit_arch(returns.iloc[1296:1440], order=3, window=17)
    np.testing.assert_allclose(last.params, [0.00313, 0.20549, 0, 0], atol=5e-6)
    assert last.fit.test("arch2 = 0, arch3 = 0").pvalue == 1
    paper = last.fit.test("arch1 = 0, arch2 = 0, arch3 = 0", variant="paper")
    assert paper.pvalue == pytest.approx(0.005, abs=0.005)

    squares = pd.DataFrame({"s": returns.iloc[:1440] ** 2})
    formula = "s ~ lag(s, 1) + lag(s, 2) + lag(s, 3)"
    options = {"method": "coefficient", "variant": "paper", "replicates": 4999}
    positive = (np.eye(4)[1:], np.zeros(3))
    for rows, constraints, window, expected in [
        (squares.iloc[1296:], positive, 17, 0.07),
        (squares, positive, 26, 0.39),
        (squares, None, 26, 0.82),
    ]:
        found = nsts.stability_test(
            formula, rows, constraints=constraints, window=window, **options
        )
        # Three standard errors of the difference from a figure with 1000 draws.
        assert found.pvalue == pytest.approx(expected, abs=0.1 * np.sqrt(expected * (1 - expected)))


@pytest.mark.slow
def test_victoria(reference):
    fits = fit_victoria(reference, constraints="log(RRP_positive) <= 0", time="date")
    assert fits.nobs == 1822
    np.testing.assert_allclose(100 * fits.params.iloc[-1], [3.320, 3.388, 1.729], atol=5e-4)
