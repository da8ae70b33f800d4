"""The stability bootstraps against NumPy."""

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


def multiply_add_peak():
    """Multiply-adds a second in XLA's float64 matrix product."""
    matrix, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda a: a @ a)
    return 2048**3 / min(seconds(lambda: product(matrix)) for _ in range(6))


def against(label, ours, theirs, target):
    first = cold(ours)
    hot, base = in_turns(ours, theirs)
    ratio = verdict(base / hot, target) if target else f"{base / hot:.1f}x"
    return [label, show(first), show(hot), show(base), ratio], hot


def gradient_rows(n, p, target, peak):
    y, x = regression(n, p)
    key, data = jax.random.key(0), jax.device_put((y, x))
    for label, ours, aim in [
        (f"n = {n:,}, p = {p}", lambda: nsts.stability_test(y, x, method="gradient"), target),
        ("the same, core", lambda: core.gradient_test(key, *data), None),
    ]:
        row, hot = against(label, ours, lambda: baselines.gradient_draws(y, x, 10, 1999), aim)
        # Per row and replicate: the total, the lever, the step, the drift and the norm, p each.
        yield [*row, f"{5 * p * n * 1999 / hot / peak:.0%}"]


def default_row(n, p, target):
    y, x = regression(n, p)
    label, theirs = f"n = {n:,}, p = {p}", lambda: baselines.gradient_draws(y, x, 10, 1999)
    return against(label, lambda: nsts.stability_test(y, x), theirs, target)[0]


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
    peak = multiply_add_peak()
    cases = [(2000, 4, 25), (20_000, 4, 25), (2000, 20, 10)]
    rows = [row for case in cases for row in gradient_rows(*case, peak)]
    note = (
        'The whole of `stability_test(y, X, method="gradient")`, from input checks to the result, '
        "with 1999 draws, against the bootstrap alone in NumPy, with normal multipliers. The two "
        "are timed in turns, five times. "
        "`core.gradient_test` runs chunks one after another and cannot ask XLA "
        "for its widest vectors. The peak is that of XLA's float64 matrix product, "
        f"{peak / 1e9:.0f} billion multiply-adds a second."
    )
    yield Table("Gradient test", note, [*COLUMNS, "share of peak"], rows)

    note = "The same, with the search for steps, against the same baseline, which has none."
    rows = [default_row(*case) for case in [(300, 1, None), (2000, 4, 25), (20_000, 4, 60)]]
    yield Table("Default test", note, COLUMNS, rows)

    rows = list(many_series_rows())
    if folder := os.environ.get("JAXNSTS_REFERENCE_DATA"):
        s = pd.read_csv(Path(folder) / "mark_dollar_10min.csv")["pct_change"].to_numpy()[:1440] ** 2
        y, x = s[3:], np.column_stack([np.ones(1437), s[2:-1], s[1:-2], s[:-3]])
        positive = (np.eye(4)[1:], np.zeros(3))
        slack = nsts.fit(y, x, constraints=positive).params.to_numpy()[1:]
        row, *_ = against(
            "constrained test, mark/dollar ARCH(3)",
            lambda: nsts.stability_test(y, x, constraints=positive),
            lambda: baselines.constrained_draws(y, x, positive[0], slack, 26, 1999),
            10,
        )
        rows.append(row)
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
        rows.append([f"{loss}, {kind}", compilations, *times, f"{hot / one:.1f}"])
    columns = ["loss, multipliers", "compilations", "cold", "warm", "one window", "in single runs"]
    note = (
        "`jax.vmap` of the core; n = 2000, p = 4. The windows share the fit and the multipliers. "
        "Each still needs its own running sums, which are most of the work with random signs."
    )
    yield Table("A sweep over 30 windows", note, columns, rows)
