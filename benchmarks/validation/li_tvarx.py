"""Li (2013), chapter 5, and the default bands, orders and forecasts."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

import jaxnsts as nsts
from benchmarks.validation.kapetanios import simulated
from benchmarks.validation.tables import Cell, Table, percent, rejects
from jaxnsts import core, simulate
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._smoothing.local import interpolate
from jaxnsts._smoothing.plugin import plugin_bandwidth
from jaxnsts.core._smooth import bands, orders, time_varying

TITLE = "Li (2013), chapter 5: time-varying ARX models"
N, DRAWS = 600, 199
BANDWIDTHS = (0.10, 0.15, 0.20, 0.25)
DELTAS = (0.0, 0.1, 0.2, 0.3, 0.4)
TERMS = ["alpha", "phi_1", "phi_2", "beta_1", "beta_2"]
LAGS, INPUTS = (0, 1, 2, 0, 0), np.arange(5) >= 3
THESIS = bands.Options("sieve-wild", dependent=False, grid=40, lags=LAGS)
ORDERS = [(p, q) for p in (2, 3, 4) for q in (2, 3, 4)]


def printed(text, *shape):
    return np.array(text.split(), float).reshape(shape)


MISE, GAINS = (0.035, 0.031, 0.038, 0.053), (67, 82, 82, 79)
# By bandwidth (and then AIC at the last), and order.
TABLE_1 = printed(
    """16 8 9 5 7 7 18 13 17 0   43 10 11 12 1 4 10 6 3 0   56 9 8 12 3 3 8 1 0 0
    53 4 5 13 1 0 21 0 3 0   1 0 4 2 1 6 11 17 58 0""",
    5, 10,
)  # fmt: skip
# By bandwidth, level and term.
TABLE_3 = printed(
    """4.65 4.53 4.77 4.06 4.32 4.04 3.91 4.14 3.56 3.76 5.08 4.72 5.23 4.36 4.61 4.32 4.10 4.67
    3.89 4.02 5.55 5.24 6.15 4.95 4.97 4.81 4.64 5.59 4.29 4.40 6.38 5.80 7.93 5.40 5.30 5.46 5.09
    7.20 4.61 4.59""",
    4, 2, 5,
)  # fmt: skip
# By bandwidth, method (bootstrap, theory), level and term.
TABLE_4 = printed(
    """93.6 95.7 93.0 93.5 93.2 87.7 89.5 85.4 88.2 86.9 67.6 73.0 55.3 77.2 71.8 60.4 64.6 48.4
    69.1 65.6 94.1 93.9 85.1 93.9 94.8 87.2 87.8 71.5 89.1 89.2 62.4 65.2 15.2 72.6 69.9 55.8 59.2
    10.4 65.6 64.6 95.0 95.3 37.1 95.7 94.0 91.4 92.0 20.8 90.6 89.1 59.5 62.4 0.1 68.3 61.9 52.6
    53.3 0.0 61.4 54.5 95.5 96.3 14.3 93.4 94.3 88.5 91.3 4.7 86.9 88.8 42.4 52.3 0.0 56.1 55.8
    36.9 44.6 0.0 48.7 47.8""",
    4, 2, 2, 5,
)  # fmt: skip
# By bandwidth, level and delta.
TABLE_5 = printed(
    """8 15 53 91 100 13 23 64 97 100   6 9 44 90 100 11 21 62 98 100
    5 11 48 85 100 9 19 65 95 100   5 13 53 86 100 12 21 64 95 100""",
    4, 2, 5,
)  # fmt: skip


def arx(key, delta=1.0, p=2, q=2):
    """One sample as a regression: response, design and true curves on the usable rows."""
    x, z, truth = simulate.li_tvarx(key, N, delta=delta)
    lost = max(p, q - 1)
    columns = [x[lost - j : N - j] for j in range(1, p + 1)] + [
        z[lost - j : N - j] for j in range(q)
    ]
    return x[lost:], jnp.column_stack([jnp.ones(N - lost), *columns]), truth[lost:]


def at_points(curves):
    """Curves on the usable rows at the thesis's 19 points."""
    return interpolate(curves, (jnp.arange(1, 20) / 20 * len(curves) - 1) / (len(curves) - 1))


def squared_error(estimate, truth):
    return 0.05 * jnp.sum((estimate - at_points(truth)) ** 2)


def thesis_fit(key, bandwidth, delta):
    """The largest error of each curve in standard errors, the joint statistic, and the ISEs."""
    y, x, truth = arx(key, delta)
    linear = time_varying.prepare(y, x, len(y), bandwidth, INPUTS, THESIS)[1]
    constant = time_varying.prepare(y, x, len(y), bandwidth, INPUTS, THESIS._replace(degree=0))[1]
    se = jnp.sqrt(jnp.diagonal(linear.grid_covariance, axis1=1, axis2=2))
    worst = jnp.max(jnp.abs(linear.grid_centre - at_points(truth)) / se, axis=0)
    errors = [squared_error(fit.grid_centre, truth) for fit in (linear, constant)]
    return worst, linear.observed[-1], jnp.stack(errors)


def thesis_draws(key, bandwidth, delta):
    data, draws = jax.random.split(key)
    y, x, _ = arx(data, delta)
    setup = time_varying.prepare(y, x, len(y), bandwidth, INPUTS, THESIS)[0]
    chunk = functools.partial(bands.draw, setup, options=THESIS)
    return jnp.concatenate(lax.map(chunk, jax.random.split(draws)), axis=1)[:, :50]


def default_fit(key, delta):
    """Whether each 95% and 90% band covers all rows, the joint p-value, the ISE and bandwidth."""
    data, draws = jax.random.split(key)
    y, x, truth = arx(data, delta)
    options = bands.Options(dependent=False, lags=LAGS)
    bandwidth = time_varying.choose_bandwidth(y, x, len(y), "auto", options)
    setup, fit = time_varying.prepare(y, x, len(y), bandwidth, INPUTS, options)
    named = bands.unpack(bands.draw(setup, draws, options=options)[:, :DRAWS])
    covered = []
    for rank in (10, 20):  # 5% and 10% of DRAWS + 1
        multiples = jnp.sort(named.zero)[:, -rank]
        lower, upper = time_varying.band(fit.params, fit.centre, fit.se, multiples)
        covered.append(jnp.all((lower <= truth) & (truth <= upper), axis=0))
    pvalue = bootstrap_pvalue(fit.observed[-1], named.joint)
    return jnp.stack(covered), pvalue, squared_error(at_points(fit.params), truth), bandwidth


def pooled(draws, level, samples):
    """The pooled quantile of draws (samples, 50), and resampled ones from ``samples`` samples."""
    picks = np.random.default_rng(0).integers(len(draws), size=(200, samples))
    return np.quantile(draws, level), np.quantile(draws[picks].reshape(200, -1), level, axis=1)


def against_pooled(statistics, draws, level, paper, sizes, default, *, above):
    """A rate of exceeding a pooled quantile, or of not doing so, with that quantile's error too."""
    cut, ours = pooled(draws, level, len(draws))
    theirs = pooled(draws, level, sizes[0])[1]
    cell = percent((statistics > cut) == above, paper, sizes[1], default)
    spreads = [100 * np.mean(statistics[:, None] > cuts, axis=0).std() for cuts in (ours, theirs)]
    cell.error = math.hypot(cell.error, spreads[0])
    cell.paper_error = math.hypot(cell.paper_error, spreads[1])
    return cell


def mean_cell(values, paper, digits, default=None):
    spread = np.std(values)
    errors = spread / math.sqrt(len(values)), spread / math.sqrt(1000)
    return Cell(np.mean(values), errors[0], paper, errors[1], default, digits)


def band_tables(runs):
    count, samples = runs(1000), runs(120)
    fits = [simulated(1, thesis_fit, count, b, 1.0) for b in BANDWIDTHS]
    draws = [simulated(2, thesis_draws, samples, b, 1.0) for b in BANDWIDTHS]
    covered, _, default_errors, chosen = simulated(3, default_fit, count, 1.0)
    plugin = simulated(4, lambda key: plugin_bandwidth(simulate.li_tvarx(key).x, N), runs(200))

    def gain(errors, paper):
        linear, constant = errors.T
        ratio = linear.mean() / constant.mean()
        return mean_cell(
            100 * (1 - ratio - (linear - ratio * constant) / constant.mean()), paper, 0
        )

    yield Table(
        "Section 5.3.1: mean integrated squared error",
        f"Model (5.39), n = {N}, {count} runs. The median plug-in bandwidth is "
        f"{np.median(plugin):.3f} (thesis 0.07), and the median default {np.median(chosen):.3f}.",
        ["bandwidth", "MISE", "gain over the local constant fit, %"],
        [
            [b, mean_cell(fit[2][:, 0], MISE[i], 3, default_errors.mean()), gain(fit[2], GAINS[i])]
            for i, (b, fit) in enumerate(zip(BANDWIDTHS, fits, strict=True))
        ],
    )

    quantiles, coverage = [], []
    for i, b in enumerate(BANDWIDTHS):
        for j, level in enumerate((0.95, 0.9)):
            rows = (
                [f"{b}, {level:.0%}"],
                [f"{b}, {level:.0%}, bootstrap"],
                [f"{b}, {level:.0%}, theory"],
            )
            for k in range(5):
                worst, own, default = fits[i][0][:, k], draws[i][:, k], covered[:, j, k]
                (cut, ours), theirs = pooled(own, level, samples), pooled(own, level, 60)[1]
                rows[0].append(Cell(cut, ours.std(), TABLE_3[i, j, k], theirs.std(), digits=2))
                paper = TABLE_4[i, :, j, k]
                rows[1].append(
                    against_pooled(worst, own, level, paper[0], (60, 1000), default, above=False)
                )
                rows[2].append(
                    percent(worst <= stats.norm.isf((1 - level ** (1 / 19)) / 2), paper[1])
                )
            quantiles.append(rows[0])
            coverage += rows[1:]
    yield Table(
        "Table 5.3: bootstrap quantiles of the bands",
        f"Pooled over {samples} samples of 50 draws; the thesis pools 60.",
        ["bandwidth, level", *TERMS],
        quantiles,
    )
    yield Table(
        "Table 5.4: coverage of the bands",
        f"{count} runs, with the pooled quantiles, whose error is part of the standard errors. The "
        'thesis\'s bands are checked at its 19 points; "theory" is `method="asymptotic"`. The '
        f"default band has its own bandwidth and {DRAWS} draws, and is checked on every row.",
        ["bandwidth, level, band", *TERMS],
        coverage,
    )


def test_table(runs):
    count, samples, rows = runs(300), runs(30), {}
    for d, delta in enumerate(DELTAS):
        default = simulated(10 + d, default_fit, runs(500 if d == 0 else 100), delta)[1]
        for i, b in enumerate(BANDWIDTHS):
            joint = simulated(20 + d, thesis_fit, count, b, delta)[1]
            draws = simulated(30 + d, thesis_draws, samples, b, delta)[:, -1]
            for j, alpha in enumerate((0.05, 0.1)):
                cell = against_pooled(
                    joint, draws, 1 - alpha, TABLE_5[i, j, d], (20, 200), rejects(default, alpha),
                    above=True,
                )  # fmt: skip
                rows.setdefault(f"{b}, {alpha:.0%}", []).append(cell)
            limit = stats.chi2.isf(1 - 0.95 ** (1 / 19), 2)
            rows.setdefault(f"{b}, 5%, asymptotic", []).append(percent(joint > limit))
    return Table(
        "Table 5.5: size and power of the test of the inputs",
        f"{count} runs, with critical values pooled over {samples} samples of 50 draws. The "
        f"default has {runs(500)} runs for size and {runs(100)} for power.",
        ["bandwidth, level", *(f"delta = {delta}" for delta in DELTAS)],
        [[name, *cells] for name, cells in rows.items()],
    )


def order_table(runs):
    masks, count = orders.arx_masks((4, 4), 1), runs(200)

    def best(y, x, bandwidth, options, *criteria):
        misfits = orders.misfits(y, x, masks, len(y), bandwidth, options)
        prices = [orders.penalty(name, len(y), bandwidth, "gaussian") for name in criteria]
        return jnp.stack([jnp.argmin(misfits + price * masks.sum(axis=1)) for price in prices])

    def thesis(key, bandwidth):
        return best(*arx(key, p=4, q=4)[:2], bandwidth, THESIS, "bic", "aic")

    def default(key):
        (y, x, _), options = arx(key, p=4, q=4), bands.Options(dependent=False)
        bandwidth = time_varying.choose_bandwidth(y, x, len(y), "auto", options, False)
        return best(y, x, bandwidth, options, "local-bic")[0]

    def events(chosen):
        hits = [chosen == 5 * p + q for p, q in ORDERS]
        return [*hits, ~np.any(hits, axis=0)]

    found = [simulated(40, thesis, count, b) for b in BANDWIDTHS]
    choices = {f"BIC, {b}": chosen[:, 0] for b, chosen in zip(BANDWIDTHS, found, strict=True)}
    choices["AIC, 0.25"] = found[-1][:, 1]
    rows = [
        [name, *(percent(hit, paper, 100) for hit, paper in zip(events(chosen), row, strict=True))]
        for (name, chosen), row in zip(choices.items(), TABLE_1, strict=True)
    ]
    rows.append(["defaults", *map(percent, events(simulated(41, default, runs(500))))])
    return Table(
        "Table 5.1: the order chosen",
        f"The true order is (2, 2). {count} runs, and {runs(500)} with the defaults; the "
        "thesis has 100.",
        ["criterion, bandwidth", *map(str, ORDERS), "other"],
        rows,
    )


def designs(n):
    """Each design's (y, x, true curves) from a key."""
    t = jnp.arange(1, n + 1) / n
    sine, flat = jnp.sin(2 * jnp.pi * t), 0 * t

    def design(level=flat, slope=sine, noise=lambda x: 1, regressor=0.0, **errors):
        def sample(key):
            first, second = jax.random.split(key)
            x = simulate.recursive_arma(first, n, ar=regressor)
            y = level + slope * x + noise(x) * simulate.recursive_arma(second, n, **errors)
            return y, x, jnp.column_stack([level, slope])

        return sample

    return {
        "constant coefficients": design(slope=flat),
        "slope sin(2πt)": design(),
        "the same, error s.d. 0.1": design(noise=lambda x: 0.1),
        "the same, AR(1) 0.5 errors and x": design(regressor=0.5, ar=0.5),
        "the same, MA(1) 0.5 errors": design(ma=0.5),
        "the same, t(4) errors": design(innovations=lambda key, shape: jax.random.t(key, 4, shape)),
        "the same, s.d. triples in the last quarter": design(noise=lambda x: 1 + 2 * (t > 0.75)),
        "the same, variance 0.3 + 0.7 x²": design(noise=lambda x: jnp.sqrt(0.3 + 0.7 * x * x)),
        "the same, AR(1) 0.75 cos(2πt) errors": design(ar=0.75 * jnp.cos(2 * jnp.pi * t)),
        "slope sin(4πt)(1 - t)": design(slope=jnp.sin(4 * jnp.pi * t) * (1 - t)),
        "intercept sin(2πt), AR(1) 0.5 errors and x": design(sine, flat, regressor=0.5, ar=0.5),
        "constant, AR(1) 0.8 errors, 0.5 in x": design(slope=flat, regressor=0.5, ar=0.8),
    }


def default_table(runs, n=400):
    count, samplers = runs(500), designs(n)

    def outcome(key, y, x, truth, **options):
        x = jnp.column_stack([jnp.ones(n), x])
        fit = core.fit_time_varying(key, y, x, replicates=DRAWS, **options)
        covered = jnp.all((fit.lower <= truth) & (truth <= fit.upper), axis=0)
        return jnp.where(fit.status == 0, covered, jnp.nan), fit.pvalue[2:4], jnp.ptp(truth, axis=0)

    def fixed(key, number):
        data, draws = jax.random.split(key)
        return outcome(draws, *lax.switch(number, list(samplers.values()), data))

    def dynamic(key, ar):
        data, draws = jax.random.split(key)
        y, truth = simulate.recursive_arma(data, n + 1, ar=ar), jnp.tile(jnp.array([0, ar]), (n, 1))
        return outcome(draws, y[1:], y[:-1], truth, lags=(0, 1), dependent=False)

    found = {name: simulated(50 + j, fixed, count, j) for j, name in enumerate(samplers)}
    for ar in (0.5, 0.9, 0.97):
        found[f"TV-ARX(1, 0) of an AR(1) {ar}"] = simulated(70, dynamic, count, ar)
    return Table(
        "The default bands and constancy tests on other designs",
        f"`y ~ x` with a mean-zero regressor, n = {n}, {count} runs of {DRAWS} draws. Coverage of "
        "the 95% band over all rows, and size of the 5% test that a constant curve is constant.",
        ["design", "intercept band", "slope band", "intercept test", "slope test"],
        [
            [name, *map(percent, covered.T)]
            + [percent(rejects(pvalues[:, k])) if spans[0, k] == 0 else "" for k in range(2)]
            for name, (covered, pvalues, spans) in found.items()
        ],
    )


def forecast_table(runs, steps=5):
    count, hits = runs(200), []
    for x, z, truth in zip(*simulated(80, simulate.li_tvarx, count), strict=True):
        fit = nsts.fit_tvarx(x[:-steps], z[:-steps], order=(2, 2), replicates=DRAWS)
        ahead, (lower, upper) = fit.forecast(new=z[-steps:]), fit.conf_int()
        inside = ((ahead["lower"] <= x[-steps:]) & (x[-steps:] <= ahead["upper"])).to_numpy()
        pointwise = (lower <= truth[2:-steps]) & (truth[2:-steps] <= upper)
        hits.append([inside[0], inside[-1], pointwise.to_numpy().mean()])
    first, last, pointwise = np.array(hits, float).T
    return Table(
        "Forecast and pointwise intervals",
        f"Coverage of 95% intervals on model (5.39) with the defaults, {count} runs.",
        ["model", "one step ahead", f"{steps} steps ahead", "pointwise, over rows and terms"],
        [["TV-ARX(2, 2)", percent(first), percent(last), mean_cell(100 * pointwise, None, 1)]],
    )


def tables(runs):
    yield from band_tables(runs)
    yield order_table(runs)
    yield test_table(runs)
    yield default_table(runs)
    yield forecast_table(runs)
