"""Li (2013), chapters 3 and 4: means, variances and autocovariances of one series."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsts import core, simulate

from .li_series_printed import BEST_BLOCKS, COVERAGE, POWER, SIZE
from .tables import Table, percent, rejects

TITLE = "Single series: Li (2013), chapters 3 and 4"
DRAWS = 199
INTERVALS = {"SN": "asymptotic", "WB": "wild", "ST": "stationary"}
INTERVALS |= {"BB": "block", "SBB": "studentized-block"}
CUSUMS = {"self-normalized": "self-normalized", "T1": "studentized-cusum", "T2": "cusum"}
LAGS, WINDOWS = (0, 1, 2), (8, 10, 12)


def tables(runs):
    # Every design has its own key, so cells of different rows are independent.
    keys = (jax.random.fold_in(jax.random.key(2013), i) for i in itertools.count())
    yield best_blocks(keys, runs(4000))
    yield coverage(keys, runs(1000), "B1", "3.1")
    yield coverage(keys, runs(1000), "B2", "3.2")
    yield cusum_size(keys, runs(1000))
    yield awkward_data(keys, runs(1000))
    yield variance_power(keys, runs(1000))
    for model in (1, 2):
        yield from autocovariance_power(keys, runs(1000), model)
    yield autocovariance_dependence(keys, runs(1000))
    yield from named_rules(runs)


def named_rules(runs):
    keys = (jax.random.fold_in(jax.random.key(361), i) for i in itertools.count())
    yield simulated_blocks(keys, runs(2000))
    yield priestley_chao(keys, runs(2000))


def sample(keys, count, process):
    """``count`` series, each with a key for its bootstrap."""
    data, draws = jax.random.split(next(keys), (2, count))
    return draws, jax.vmap(process)(data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each(function, fixed, runs, traced):
    return jax.lax.map(lambda run: function(*run, **dict(fixed), **traced), runs)


def each(function, runs, method=None, **traced):
    """``function`` of every series. All designs and block lengths share its compilation."""
    fixed = (("replicates", DRAWS), *([("method", method)] if method else []))
    return jax.device_get(_each(function, fixed, runs, traced))


def covers(result, truth=0.0):
    return np.where(result.status == 0, (result.lower <= truth) & (truth <= result.upper), np.nan)


def modulated(keys, count, errors, dependence, scale):
    options = {"errors": errors, "dependence": dependence, "scale": scale}
    return sample(keys, count, lambda key: simulate.li_modulated(key, 120, **options))


def best_blocks(keys, count):
    blocks, rows = np.arange(6, 37), []

    def errors(key, zeros):
        x = jax.random.normal(key, zeros.shape)
        fit = functools.partial(core.mean_interval, key, x, method="asymptotic")
        return (jnp.sqrt(jax.vmap(lambda k: fit(block=k).long_run_variance)(blocks)) - 1) ** 2

    for n, printed in BEST_BLOCKS.items():
        error = np.mean(simulate.monte_carlo(next(keys), errors, count, jnp.zeros(n)), axis=0)
        chosen = int(core.mean_interval(next(keys), jnp.arange(n), method="asymptotic").block)
        excess = [
            f"{100 * (error[k - blocks[0]] / error.min() - 1):.1f}" for k in (printed, chosen)
        ]
        rows.append([n, printed, blocks[error.argmin()], chosen, *excess])
    return Table(
        "Best block lengths (section 3.6.1)",
        f"The block length with the least mean of (tau - 1)² over {count} independent normal "
        "series, and by how much the printed and the default lengths exceed that least error.",
        ["n", "printed", "simulated", "default", "excess, printed", "excess, default"],
        rows,
    )


def simulated_blocks(keys, count):
    options = {"block_rule": "simulated", "method": "asymptotic"}
    chosen = {
        n: core.mean_interval(next(keys), jnp.arange(n), **options).block for n in BEST_BLOCKS
    }
    rows = []
    for design in SIZE:
        runs = modulated(keys, count, *design)
        covered = covers(each(core.mean_interval, runs, block=chosen[120]))
        rejected = rejects(each(core.mean_change_test, runs, block=chosen[120]).pvalue)
        rows.append(
            [f"{design[0]} {design[1]:g}, {design[2]}", percent(covered), percent(rejected)]
        )
    return Table(
        'Error rates with `block="simulated"`',
        f"For n = {', '.join(map(str, chosen))} the rule gives "
        f"{', '.join(map(str, chosen.values()))}; the thesis prints about "
        f"{', '.join(map(str, BEST_BLOCKS.values()))}. Below, n = 120, with {count} runs of "
        f"{DRAWS} draws.",
        ["errors, scale", "coverage of the 95% interval", "size of the 5% test of the mean"],
        rows,
    )


def coverage(keys, count, errors, number):
    rows = []
    for design, text in COVERAGE.items():
        if design[0] != errors:
            continue
        runs = modulated(keys, count, *design)
        default = covers(each(core.mean_interval, runs))
        printed = np.array(text.split(), float).reshape(3, 5)
        for block, figures in zip((8, 10, 12), printed, strict=True):
            row = [f"{design[1]:g}, {design[2]}, {block}"]
            for method, paper in zip(INTERVALS.values(), figures, strict=True):
                covered = covers(each(core.mean_interval, runs, method, block=block))
                row.append(percent(covered, paper, default=default if method == "wild" else None))
            rows.append(row)
    return Table(
        f"Table {number}: coverage of 95% intervals for the mean, errors {errors}",
        f"n = 120, {count} runs, {DRAWS} draws. The columns are the methods "
        f"{', '.join(f'`{name}`' for name in INTERVALS.values())}. Our SBB studentizes each draw "
        "by its own long-run variance, as the thesis describes. The printed SBB column is lower, "
        "and follows the BB column instead.",
        [f"{'theta' if errors == 'B1' else 'beta'}, scale, block", *INTERVALS],
        rows,
    )


def cusum_size(keys, count):
    rows = []
    for design, figures in SIZE.items():
        runs = modulated(keys, count, *design)
        default = rejects(each(core.mean_change_test, runs).pvalue)
        row = [f"{design[0]} {design[1]:g}, {design[2]}"]
        for method, paper in zip(CUSUMS.values(), figures, strict=True):
            rejected = rejects(each(core.mean_change_test, runs, method, block=10).pvalue)
            row.append(percent(rejected, paper, default=default if len(row) == 1 else None))
        rows.append(row)
    return Table(
        "Table 3.3: size of the 5% tests of a constant mean",
        f"n = 120, block 10, {count} runs, {DRAWS} draws.",
        ["errors, scale", *CUSUMS],
        rows,
    )


def awkward_data(keys, count, n=240):
    random, rows = jax.random, []

    def zero_returns(key):
        trades, sizes = random.split(key)
        return random.bernoulli(trades, 0.7, (n,)) * jnp.round(2 * random.normal(sizes, (n,)))

    designs = {
        "normal": (lambda key: random.normal(key, (n,)), 0),
        "AR(1) 0.5": (lambda key: simulate.recursive_arma(key, n, ar=0.5), 0),
        "AR(1) 0.8": (lambda key: simulate.recursive_arma(key, n, ar=0.8), 0),
        "t, 5 degrees of freedom": (lambda key: random.t(key, 5, (n,)), 0),
        "exponential": (lambda key: random.exponential(key, (n,)), 1),
        "Poisson, mean 1": (lambda key: random.poisson(key, 1, (n,)).astype(float), 1),
        "0 or 1, mean 0.4": (lambda key: random.bernoulli(key, 0.4, (n,)).astype(float), 0.4),
        "rounded returns, 44% zero": (zero_returns, 0),
    }
    for name, (process, mean) in designs.items():
        runs = sample(keys, count, process)
        events = [
            1 - covers(each(core.mean_interval, runs), mean),
            1 - covers(each(core.mean_contrast, runs, breaks=n // 3)),
            rejects(each(core.mean_change_test, runs).pvalue),
            rejects(each(core.variance_change_test, runs).pvalue),
        ]
        rows.append([name, *map(percent, events)])
    return Table(
        "Beyond the thesis: error rates of the defaults on dependent, skewed and tied data",
        f"Nominal 5%, n = {n}, {count} runs, {DRAWS} draws. The contrast compares the first third "
        "with the rest. A series with a constant block is refused.",
        ["series", "mean interval", "contrast", "mean change", "variance change"],
        rows,
    )


def variance_power(keys, count, n=240):
    rows = []
    for ar, ratio in ((0, 1), (0.8, 1), (0, 1.5), (0, 2), (0, 3)):
        scale = simulate.piecewise([0.5], [1.0, ratio])
        runs = sample(
            keys, count, functools.partial(simulate.recursive_arma, n=n, ar=ar, scale=scale)
        )
        tests = [each(core.variance_change_test, runs, method) for method in (None, "cusum")]
        rows.append([f"{ar:g}, {ratio:g}", *(percent(rejects(test.pvalue)) for test in tests)])
    return Table(
        "Beyond the thesis: size and power of the 5% tests of a constant variance",
        f"Normal AR(1) series whose scale is multiplied by a ratio halfway. n = {n}, {count} runs, "
        f"{DRAWS} draws.",
        ["coefficient, ratio", "self-normalized", "cusum"],
        rows,
    )


def autocovariance_tests(key, x, *, replicates):
    """Statistics by window and lag, default p-values by lag, and the joint test's p-value."""
    joint = core.autocovariance_change_test(key, x, lag=jnp.array(LAGS), replicates=replicates)

    def by_lag(window):
        options = {"window": window, "bandwidth": joint.bandwidth}
        test = functools.partial(core.autocovariance_change_test, key, x, **options)
        return jax.vmap(lambda lag: test(lag=lag))(jnp.array(LAGS))

    return jax.vmap(by_lag)(jnp.array(WINDOWS)).statistic, by_lag(None).pvalue, joint.pvalue


def size_corrected(statistics, null, paper):
    """Power at the simulated critical value, whose own error counts in both standard errors."""

    def spread(runs):
        shift = math.sqrt(0.05 * 0.95 / runs)
        low, high = np.quantile(null, [0.95 - shift, min(0.95 + shift, 1)])
        return 50 * np.mean((statistics > low) & (statistics <= high))

    cell = percent(statistics > np.quantile(null, 0.95), paper)
    cell.error = math.hypot(cell.error, spread(len(null)))
    cell.paper_error = math.hypot(cell.paper_error, spread(1000))
    return cell


def autocovariance_power(keys, count, model):
    changes = (0, 0.2, 0.4, 0.6, 0.8)[: 3 + model]
    results = []
    for change in changes:
        process = functools.partial(simulate.li_autocovariance, model=model, change=change)
        runs = sample(keys, count if change else 2 * count, process)
        results.append(each(autocovariance_tests, runs))
    raw, corrected = [], []
    for (w, window), lag in itertools.product(enumerate(WINDOWS), LAGS):
        printed, label = POWER[model, window, lag], f"{window}, {lag}"
        statistics = [result[0][:, w, lag] for result in results]
        defaults = [rejects(result[1][:, lag]) for result in results]
        cells = zip(statistics, (printed[0], *printed[1::2]), defaults, strict=True)
        raw.append([label, *(percent(s >= 1.26, paper, default=d) for s, paper, d in cells)])
        cells = zip(statistics[1:], printed[2::2], strict=True)
        corrected.append([label, *(size_corrected(s, statistics[0], paper) for s, paper in cells)])
    raw.append(["default, joint 0-2", *(percent(rejects(result[2])) for result in results)])
    columns = [f"lambda = {change:g}" for change in changes]
    yield Table(
        f"Table 4.{model}: size and power of the 5% autocovariance test, model {model}",
        f"n = 600, {count} runs ({2 * count} for the size). The paper's options include its "
        f"critical value 1.26. The joint test, with {DRAWS} draws, is not in the thesis.",
        ["window, lag", *columns],
        raw,
    )
    yield Table(
        f"Table 4.{model}: size-corrected power, model {model}",
        "The same runs, with the critical value simulated at lambda = 0.",
        ["window, lag", *columns[1:]],
        corrected,
    )


def both_smoothers(key, x, *, replicates):
    """P-values by lag: Priestley-Chao, that at the plug-in bandwidth, and local linear."""

    def by_lag(**options):
        test = functools.partial(core.autocovariance_change_test, key, x, **options)
        return jax.vmap(lambda lag: test(lag=lag))(jnp.array(LAGS))

    linear = by_lag()
    uncapped = by_lag(smoother="priestley-chao", bandwidth=linear.bandwidth[0])
    return by_lag(smoother="priestley-chao").pvalue, uncapped.pvalue, linear.pvalue


def priestley_chao(keys, count):
    def series(key, model, change, slope):
        x = simulate.li_autocovariance(key, model=model, change=change)
        t = jnp.arange(1, len(x) + 1) / len(x)
        return x + slope * t - (slope != 0) * jnp.cos(2 * jnp.pi * t)

    designs = {
        "size: model 1": (1, 0, 0),
        "size: model 2": (2, 0, 0),
        "size: model 1, trend 10 t": (1, 0, 10),
        "size: model 1, trend 100 t": (1, 0, 100),
        "power: model 1, lambda = 0.4": (1, 0.4, 0),
        "power: model 2, lambda = 0.4": (2, 0.4, 0),
    }
    rows = []
    for name, design in designs.items():
        runs = sample(keys, count, lambda key, design=design: series(key, *design))
        found = each(both_smoothers, runs)
        rows += [[f"{name}; {k}", *(percent(rejects(p[:, k])) for p in found)] for k in LAGS]
    return Table(
        "The 5% autocovariance test with the Priestley-Chao trend (4.9)",
        f"n = 600, {count} runs, the default window. The straight trends replace the thesis's "
        "cosine; the noise has a standard deviation of 0.2.",
        ["design; lag", "Priestley-Chao", "the same, at the plug-in bandwidth", "local linear"],
        rows,
    )


def autocovariance_dependence(keys, count):
    rows = []
    for ar in (0.5, 0.8, 0.95):
        options = {"ar": ar, "scale": 0.2, "mean": lambda t: jnp.cos(2 * jnp.pi * t)}
        process = functools.partial(simulate.locally_stationary, n=600, **options)
        statistics, pvalues, joint = each(autocovariance_tests, sample(keys, count, process))
        cells = [percent(statistics[:, 0, k] >= 1.26, default=rejects(pvalues[:, k])) for k in LAGS]
        rows.append([f"{ar:g}", *cells, percent(rejects(joint))])
    return Table(
        "Beyond the thesis: size of the 5% autocovariance test under AR(1) errors",
        f"n = 600, {count} runs. A cell has the thesis's window 8 and critical value 1.26, then "
        "the defaults.",
        ["coefficient", *(f"lag {k}" for k in LAGS), "joint, defaults"],
        rows,
    )
