"""The stability bootstraps against NumPy."""

import functools
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxnsts as nsts
from jaxnsts import core

from ..validation.tables import Table
from . import baselines
from .measure import cold, in_turns, regression, seconds, show, verdict, warm

TITLE = "Stability tests"
COLUMNS = ["work", "cold", "warm", "NumPy", "ratio"]


def against(label, ours, theirs, target):
    first = cold(ours)
    hot, base = in_turns(ours, theirs)
    ratio = verdict(base / hot, target) if target else f"{base / hot:.1f}x"
    return [label, show(first), show(hot), show(base), ratio]


def timed_row(label, n, p, target, pure=False, **options):
    (y, x), key = regression(n, p), jax.random.key(0)
    data = jax.device_put((y, x))

    def ours():
        return core.gradient_test(key, *data) if pure else nsts.stability_test(y, x, **options)

    label = label or f"n = {n:,}, p = {p}"
    return against(label, ours, lambda: baselines.gradient_draws(y, x, 10, 1999), target)


def gradient_rows():
    for n, signs, normals in [(2000, 50, 25), (20_000, 150, 100)]:
        row = functools.partial(timed_row, n=n, p=4, method="gradient")
        yield row("", target=signs)
        yield row("the same, core", target=None, pure=True)
        yield row("the same, normal multipliers", target=normals, multipliers="gaussian")
        yield row('the same, random signs and `walk="rows"`', target=None, walk="rows")
    yield timed_row("", 2000, 20, 10, method="gradient")

    y, x = regression(20_000, 4)
    ours = functools.partial(nsts.stability_test, y, x, method="gradient", replicates=99_999)
    first, hot = cold(ours), warm(ours, 3.0)
    base = seconds(lambda: baselines.gradient_draws(y, x, 10, 99_999))
    yield ["n = 20,000, 99,999 draws", *map(show, (first, hot, base)), verdict(base / hot, 1000)]


def default_rows():
    yield timed_row("", 300, 1, None)
    for n, target in [(2000, 25), (20_000, 60)]:
        series = [regression(n, 4, seed) for seed in range(20)]
        calls = [functools.partial(nsts.stability_test, *pair) for pair in series]
        y, x = series[0]
        stepped = functools.partial(nsts.stability_test, y + (np.arange(n) > n / 3), x)
        baseline = functools.partial(baselines.gradient_draws, y, x, 10, 1999)
        yield against(f"n = {n:,}, p = 4, with a step", stepped, baseline, target)
        times, base = [warm(call, 0.1) for call in calls], warm(baseline, 3.0)
        for name, summary in [("median", np.median), ("mean", np.mean)]:
            label, hot = f"without one: the {name} of 20 series", summary(times)
            yield [label, "", show(hot), show(base), verdict(base / hot, target)]


def many_series_rows():
    series, ones = np.random.default_rng(0).normal(size=(1000, 300)), np.ones((300, 1))
    key, data = jax.random.key(0), jax.device_put(series)
    mapped = jax.jit(jax.vmap(lambda y: core.gradient_test(key, y, ones).pvalue))
    loop = seconds(lambda: [baselines.gradient_draws(y, ones, 5, 1999) for y in series])
    for label, ours in [
        ("1000 series of 300, `jax.vmap` of the core", lambda: mapped(data)),
        ("the same, `screen`", lambda: nsts.screen(series.T, method="gradient")),
        ("`screen` with the default test", lambda: nsts.screen(series.T)),
    ]:
        first, hot = cold(ours), warm(ours, 3.0)
        yield [label, show(first), show(hot), show(loop), verdict(loop / hot, 25)]


def tables():
    note = (
        'The whole of `stability_test(y, X, method="gradient")`, from input checks to the result, '
        "with 1999 draws, against the bootstrap alone in NumPy. That walks the rows, as a user's "
        "own code would, with normal multipliers. Ours draws on the coarse grid, with random signs "
        "unless stated. The two are timed in turns, five times. `core.gradient_test` runs its "
        "chunks one after another."
    )
    yield Table("Gradient test", note, COLUMNS, list(gradient_rows()))

    note = (
        "The same, with the search for steps, against the same baseline, which has none. A "
        "[glance](methods/steps.md#a-glance-first) spares a long series that search if it is calm, "
        "as most of those without a step are."
    )
    yield Table("Default test", note, COLUMNS, list(default_rows()))

    rows = list(many_series_rows())
    if folder := os.environ.get("JAXNSTS_REFERENCE_DATA"):
        s = pd.read_csv(Path(folder) / "mark_dollar_10min.csv")["pct_change"].to_numpy()[:1440] ** 2
        y, x = s[3:], np.column_stack([np.ones(1437), s[2:-1], s[1:-2], s[:-3]])
        positive = (np.eye(4)[1:], np.zeros(3))
        slack = nsts.fit(y, x, constraints=positive).params.to_numpy()[1:]
        base = functools.partial(baselines.constrained_draws, y, x, positive[0], slack, 26, 1999)
        for label, method in [
            ("constrained coefficient test, mark/dollar ARCH(3)", "coefficient"),
            ("the same by default, which adds the search for steps", None),
        ]:
            ours = functools.partial(nsts.stability_test, y, x, constraints=positive, method=method)
            rows.append(against(label, ours, base, 60))
    else:
        print("skipping the constrained test: JAXNSTS_REFERENCE_DATA is not set")
    yield Table("Many series, and constraints", "1999 draws.", COLUMNS, rows)

    key, data, rows = jax.random.key(0), jax.device_put(regression(2000, 4)), []
    for loss, kind in [
        (core.Squared(), "rademacher"),
        (core.Quantile(0.5), "rademacher"),
        (core.Squared(), "gaussian"),
    ]:
        traces = []

        def test(data, window, loss=loss, kind=kind, traces=traces):
            traces.append(window)
            return core.gradient_test(key, *data, loss, window=window, multipliers=kind).pvalue

        sweep, windows = jax.jit(jax.vmap(test, (None, 0))), np.arange(1, 31)
        first = cold(lambda f=sweep, w=windows: f(data, w))
        compilations, single = len(traces), jax.jit(test)
        single(data, 10)
        hot, one = in_turns(lambda f=sweep, w=windows: f(data, w), lambda f=single: f(data, 10))
        times = map(show, (first, hot, one))
        rows.append([f"{loss}, {kind}", compilations, *times, verdict(hot / one, 5, at_most=True)])
    columns = ["loss, multipliers", "compilations", "cold", "warm", "one window", "in single runs"]
    note = (
        "`jax.vmap` of the core; n = 2000, p = 4. The windows share the fit and the multipliers. "
        "Each still needs its own running sums, and its own grid."
    )
    yield Table("A sweep over 30 windows", note, columns, rows)
