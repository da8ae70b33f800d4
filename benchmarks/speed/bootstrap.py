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
from .measure import cold_and_warm, regression, seconds, show, verdict, warm

TITLE = "Stability tests"
COLUMNS = ["work", "cold", "warm", "NumPy", "ratio"]


def multiply_add_peak():
    """Multiply-adds a second in XLA's float64 matrix product."""
    matrix, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda a: a @ a)
    return 2048**3 / min(seconds(lambda: product(matrix)) for _ in range(6))


def against(label, ours, theirs, target):
    (cold, hot), base = cold_and_warm(ours), theirs if isinstance(theirs, float) else warm(theirs)
    ratio = verdict(base / hot, target) if target else f"{base / hot:.1f}x"
    return [label, show(cold), show(hot), show(base), ratio], hot, base


def gradient_rows(n, p, target, peak):
    y, x = regression(n, p)
    row, hot, base = against(
        f"n = {n:,}, p = {p}",
        lambda: nsts.stability_test(y, x),
        lambda: baselines.gradient_draws(y, x, 10, 1999),
        target,
    )
    # Per row and replicate: the total, the lever, the step, the drift and the norm, p each.
    yield [*row, f"{5 * p * n * 1999 / hot / peak:.0%}"]
    key, data = jax.random.key(0), jax.device_put((y, x))
    row, hot, _ = against("the same, core", lambda: core.gradient_test(key, *data), base, None)
    yield [*row, f"{5 * p * n * 1999 / hot / peak:.0%}"]


def tables():
    peak = multiply_add_peak()
    cases = [(2000, 4, 25), (20_000, 4, 25), (2000, 20, 10)]
    rows = [row for case in cases for row in gradient_rows(*case, peak)]
    note = (
        "The whole of `stability_test(y, X)`, from input checks to the result, with 1999 draws, "
        "against the bootstrap alone in NumPy. It spreads chunks over the cores and asks XLA for "
        "its widest vectors; `core.gradient_test` can do neither. The peak is that of XLA's "
        f"float64 matrix product, {peak / 1e9:.0f} billion multiply-adds a second."
    )
    yield Table("Gradient test", note, [*COLUMNS, "share of peak"], rows)

    series, ones = np.random.default_rng(0).normal(size=(300, 1000)), np.ones((300, 1))
    loop = seconds(lambda: [baselines.gradient_draws(y, ones, 5, 1999) for y in series.T])
    rows = [against("`screen`, 1000 series of 300", lambda: nsts.screen(series), loop, 25)[0]]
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
        cold, hot = cold_and_warm(lambda f=sweep, w=windows: f(data, w))
        compilations, single = len(traces), jax.jit(test)
        one = cold_and_warm(lambda f=single: f(data, 10))[1]
        rows.append([f"{loss}, {kind}", compilations, show(cold), show(hot), f"{hot / one:.1f}"])
    columns = ["loss, multipliers", "compilations", "cold", "warm", "in single runs"]
    yield Table(
        "A sweep over 30 windows", "`jax.vmap` of the core; n = 2000, p = 4.", columns, rows
    )
