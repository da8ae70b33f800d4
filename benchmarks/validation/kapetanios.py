"""Kapetanios (2005), Tables 1-4, and the default smooth-change test on harder designs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

from benchmarks.validation.tables import Table, percent, rejects
from jaxnsts import core, simulate
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts.core._smooth import change as smooth
from jaxnsts.core._smooth import pointwise

TITLE = "Kapetanios (2005): tests against smooth change"
MODELS = ("null", "P1", "P2")
POINTS = {100: 20, 200: 25, 400: 40}
ROOTS = (4, 6, 8)
DRAWS = 199
INFLATION = 40
BLOCK = 20


def printed(text, *shape):
    """Published rates, in tenths of a percent, as percentages."""
    return np.array(text.split(), float).reshape(shape) / 10


# By l, then t = 0.04, ..., 1.
TABLE_1 = printed(
    """688 686 655 629 605 584 556 516 494 486 472 461 469 493 515 538 564 577 599 614 635 647 662
    679 665 610 596 574 548 523 493 460 419 367 316 257 223 230 254 302 345 395 448 486 528 551 573
    598 617 617 557 549 533 496 462 425 374 324 259 197 144 114 115 143 187 245 303 355 405 444 474
    501 524 556 569""",
    3, 25,
)  # fmt: skip
# By l, summary and T.
ASYMPTOTIC = printed(
    """96 268 431 699 882 968 547 792 933   52 165 251 564 765 906 376 637 822
    15 111 184 465 725 879 296 536 760""",
    3, 3, 3,
)  # fmt: skip
# By model, statistic (level, derivative), l, summary and T.
BOOTSTRAP = printed(
    """48 63 52 47 58 55 48 63 53   45 59 48 48 61 45 46 58 48   39 54 61 37 54 64 36 55 60
    39 66 53 44 62 54 44 62 54   52 55 42 45 63 49 45 63 49   37 58 57 38 56 61 38 56 61
    221 519 919 194 339 712 218 520 918   201 344 632 211 365 615 204 345 632
    239 391 638 245 421 692 244 394 645   380 798 994 264 635 988 264 635 988
    278 612 936 204 384 730 204 384 730   269 554 904 222 392 677 222 392 677
    121 301 655 113 213 394 120 301 652   129 207 392 138 229 371 132 211 391
    130 233 378 131 252 411 131 237 383   181 467 851 140 361 791 140 361 791
    166 358 681 139 240 449 139 240 449   147 338 598 129 233 398 129 233 398""",
    3, 2, 3, 3, 3,
)  # fmt: skip


def pvalues(key, y, x, bandwidth, options):
    """The p-values of the three summaries and of the inflated EXP, from one set of draws."""
    setup, found = smooth.prepare(y, x, len(y), bandwidth, None, options)
    paths = jnp.column_stack([found.process, smooth.draw_paths(setup, key, options)[:, :DRAWS]])
    values = [smooth.summarise(paths, found.searched, name) for name in smooth.SUMMARIES]
    values = jnp.stack([*values, smooth.summarise(INFLATION * paths, found.searched, "exp")])
    return bootstrap_pvalue(values[:, 0], values[:, 1:])


@functools.cache
def paper_experiment(n):
    def experiment(key, model):
        data, draws = jax.random.split(key)
        samplers = [functools.partial(simulate.kapetanios, n=n, model=name) for name in MODELS]
        y, x = lax.switch(model, samplers, data)
        bandwidths = n ** (-1 / jnp.array(ROOTS))
        ours, defaults = [], []
        # Dividing y by n gives the derivative per observation, which the paper's EXP implies.
        for statistic, unit in (("level", 1), ("derivative", n)):
            options = smooth.Options(statistic, method="iid", norm="euclidean", points=POINTS[n])
            run = functools.partial(pvalues, draws, y / unit, x, options=options)
            ours.append(jax.vmap(run)(bandwidths))
            defaults.append(pvalues(draws, y, x, None, smooth.Options(statistic)))
        return jnp.stack(ours), jnp.stack(defaults)

    return experiment


def asymptotic_experiment(
    n,
    statistic,
    norm,
):
    def experiment(key):
        y, x = simulate.kapetanios(key, n)
        options = smooth.Options(statistic, "sup", "asymptotic", norm, points=POINTS[n])

        def run(bandwidth):
            found = smooth.prepare(y, x, n, bandwidth, None, options)[1]
            average = found._replace(statistic=found.process.mean())
            tails = smooth.limit_pvalue(found, 1, "sup"), smooth.limit_pvalue(average, 1, "ave")
            return found.process, jnp.stack(tails)

        return jax.vmap(run)(n ** (-1 / jnp.array(ROOTS)))

    return experiment


def simulated(seed, experiment, count, *args):
    """``count`` runs, made in blocks so that every count shares one compilation."""
    keys = (jax.random.fold_in(jax.random.key(seed), i) for i in range(-(-count // BLOCK)))
    blocks = [simulate.monte_carlo(key, experiment, BLOCK, *args, batch=1) for key in keys]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def asymptotic_tables(runs):
    count, cut = runs(1000), stats.chi2.isf(0.05, 1)
    paper = {n: simulated(n, asymptotic_experiment(n, "level", "euclidean"), count) for n in POINTS}
    exact = {
        name: simulated(200, asymptotic_experiment(200, name, "standardized"), count)
        for name in ("level", "derivative")
    }
    yield Table(
        "Table 1: size of the pointwise level test, T = 200",
        f"{count} runs. The paper's figures cannot come from the variance that it states, with "
        'which the test is conservative. The last figure uses `norm="standardized"`.',
        ["t", *(f"l = {root}" for root in ROOTS)],
        [
            [f"{(j + 1) / 25:.2f}"]
            + [
                percent(
                    paper[200][0][:, i, j] > cut,
                    TABLE_1[i, j],
                    1000,
                    exact["level"][0][:, i, j] > cut,
                )
                for i in range(3)
            ]
            for j in range(25)
        ],
    )
    yield Table(
        "Table 2, first block: size of the asymptotic level tests",
        f"{count} runs, with Theorem 3 corrected. The same scale error as in Table 1 affects the "
        "paper's figures. Its EXP test has no limit law, so it is not run.",
        ["summary, l", *(f"T = {n}" for n in POINTS)],
        [
            [f"{name}, {root}"]
            + [
                percent(rejects(paper[n][1][:, i, s]), ASYMPTOTIC[i, s, t])
                if s < 2
                else f"{ASYMPTOTIC[i, s, t]:g} / none"
                for t, n in enumerate(POINTS)
            ]
            for s, name in enumerate(smooth.SUMMARIES)
            for i, root in enumerate(ROOTS)
        ],
    )
    yield Table(
        'Size of `method="asymptotic"` with the standardized norm',
        f"Nominal 5%, the paper's null design, T = 200, 25 points, {count} runs.",
        ["statistic, summary", *(f"l = {root}" for root in ROOTS)],
        [
            [f"{name}, {summary}"] + [percent(rejects(found[1][:, i, s])) for i in range(3)]
            for name, found in exact.items()
            for s, summary in enumerate(("sup", "ave"))
        ],
    )


def bootstrap_tables(runs):
    count = runs(600)
    titles = ["Table 2: size", "Table 3: power under P1", "Table 4: power under P2"]
    for m, title in enumerate(titles):
        found = [simulated(n + m, paper_experiment(n), count, m) for n in POINTS]
        rows = []
        for k, statistic in enumerate(("level", "derivative")):
            names = [*smooth.SUMMARIES, *([f"exp x {INFLATION}"] if statistic == "level" else [])]
            for s, name in enumerate(names):
                for i, root in enumerate(ROOTS):
                    paper = BOOTSTRAP[m, k, i, min(s, 2)]
                    cells = [
                        percent(
                            rejects(ours[:, k, i, s]), paper[t], 1000,
                            rejects(default[:, k, s]) if s < 3 else None,
                        )
                        for t, (ours, default) in enumerate(found)
                    ]  # fmt: skip
                    rows.append([f"{statistic}, {name}, {root}", *cells])
        yield Table(
            f"{title}, bootstrap tests",
            f"{count} runs of {DRAWS} draws at 5%; the paper's runs are taken as 1000. The default "
            "has its own bandwidth, so it does not vary with l. The paper's level EXP tracks its "
            f"SUP, as an inflated statistic would; the rows `exp x {INFLATION}` multiply ours by "
            "that factor, which was fitted to the paper's figures.",
            ["statistic, summary, l", *(f"T = {n}" for n in POINTS)],
            rows,
        )


def designs(n):
    """Each design's (y, x) from a key. ``ar`` makes series with the given coefficient."""
    t = jnp.arange(1, n + 1) / n
    jump = simulate.piecewise([0.75], [1.0, 3.0])

    def design(signal=lambda x: 0, scale=lambda x: 1, regressor=0.0, **errors):
        def sample(key):
            first, second = jax.random.split(key)
            x = simulate.recursive_arma(first, n, ar=regressor)
            return signal(x) + scale(x) * simulate.recursive_arma(second, n, **errors), x

        return sample

    return {
        "size: iid": design(),
        "size: AR(1) 0.5, also in x": design(regressor=0.5, ar=0.5),
        "size: AR(1) 0.8, 0.5 in x": design(regressor=0.5, ar=0.8),
        "size: AR(1) -0.5": design(ar=-0.5),
        "size: MA(1) 0.5": design(ma=0.5),
        "size: MA(1) -0.5": design(ma=-0.5),
        "size: s.d. triples in the last quarter": design(scale=lambda x: jump(t)),
        "size: AR(1) 0.5 and that jump": design(scale=lambda x: jump(t), regressor=0.5, ar=0.5),
        "size: variance 0.3 + 0.7 x²": design(scale=lambda x: jnp.sqrt(0.3 + 0.7 * x * x)),
        "size: AR(1) 0.75 cos(2πt)": design(ar=lambda t: 0.75 * jnp.cos(2 * jnp.pi * t)),
        "power: P1": design(lambda x: x * jnp.sin(4 * jnp.pi * t) * (1 - t)),
        "power: slope 0.7 t": design(lambda x: 0.7 * t * x),
        "power: intercept steps by 0.6": design(lambda x: 0.6 * (t > 0.5)),
    }


def default_table(runs, n=200):
    count, samplers = runs(1000), designs(n)

    def both(key, y, x, lags=None):
        test = functools.partial(core.smooth_change_test, key, y, x, replicates=DRAWS, lags=lags)
        return test().pvalue, test(
            method="iid", norm="euclidean", bandwidth=n**-0.25, points=25
        ).pvalue

    def fixed(key, number):
        data, draws = jax.random.split(key)
        y, x = lax.switch(number, list(samplers.values()), data)
        return both(draws, y, jnp.column_stack([jnp.ones(n), x]))

    def dynamic(key, ar):
        data, draws = jax.random.split(key)
        y = simulate.recursive_arma(data, n + 1, ar=ar)
        return both(draws, y[1:], jnp.column_stack([jnp.ones(n), y[:-1]]), (0, 1))

    found = {name: simulated(j, fixed, count, j) for j, name in enumerate(samplers)}
    for ar in (0.5, 0.9):
        found[f"size: y on its own lag, {ar}"] = simulated(99, dynamic, runs(500), ar)
    return Table(
        "The default test, with an intercept",
        f"`y ~ x` at T = {n}, nominal 5%, {count} runs ({runs(500)} with a lagged response) of "
        f"{DRAWS} draws. The paper's procedure is the derivative SUP test with l = 4.",
        ["design", "default", "paper's procedure"],
        [[name, *(percent(rejects(p)) for p in pair)] for name, pair in found.items()],
    )


def pointwise_experiment(n):
    def both(key, y, x, bandwidth, options):
        setup, found = smooth.prepare(y, x, n, bandwidth, None, options)
        paths = smooth.draw_paths(setup, key, options)[:, :DRAWS]
        return jnp.stack(pointwise.bootstrap_pvalues(found.process, paths))

    def experiment(key):
        data, draws = jax.random.split(key)
        run, found = functools.partial(both, draws, *simulate.kapetanios(data, n)), {}
        for statistic in smooth.STATISTICS:
            paper = smooth.Options(statistic, method="iid", norm="euclidean", points=POINTS[n])
            by_root = jax.vmap(functools.partial(run, options=paper))(n ** (-1 / jnp.array(ROOTS)))
            found |= {f"{statistic}, l = {root}": by_root[i] for i, root in enumerate(ROOTS)}
            found[f"{statistic}, with the defaults"] = run(None, smooth.Options(statistic))
        return found

    return experiment


def pointwise_table(runs):
    count = runs(2000)
    found = [simulated(n + 7, pointwise_experiment(n), count) for n in POINTS]

    def cells(pvalues):
        alone = 100 * rejects(pvalues[:, 0]).mean(axis=0)
        return f"{alone.min():.1f} to {alone.max():.1f}", percent(
            rejects(pvalues[:, 1].min(axis=1))
        )

    return Table(
        "Size of the pointwise bootstrap tests",
        f"`pointwise()` on the paper's null design at 5%, {count} runs of {DRAWS} draws. Each "
        "time: the least and the greatest rate of `pvalue` over the times. Any time: how often "
        "some `adjusted_pvalue` rejects. The paper prints no figures for these tests.",
        ["statistic", *(f"T = {n}, {kind} time" for n in POINTS for kind in ("each", "any"))],
        [[name, *(cell for each in found for cell in cells(each[name]))] for name in found[0]],
    )


def tables(runs):
    yield default_table(runs)
    yield pointwise_table(runs)
    yield from asymptotic_tables(runs)
    yield from bootstrap_tables(runs)
