"""Count the sequential steps of each pipeline on an accelerator, without running it."""

import collections
from functools import partial

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxnsts import core
from jaxnsts._base.tracing import pipeline

from ..validation.tables import Table

TITLE = "Accelerators"
N, P, TARGET = 100_000, 4, 1000
THREE, FIVE = (np.eye(P)[1:], np.zeros(3)), (np.vstack([np.eye(P), -np.ones(P)]), -np.ones(5))
LAGGED = (0, 0, 0, 1)


def series(function, **options):
    return lambda key, y, x: function(key, y, **options)


PIPELINES = {
    "`gradient_test`": core.gradient_test,
    "`gradient_test`, median": partial(core.gradient_test, loss=core.Quantile(0.5)),
    "`coefficient_test`, three constraints": partial(core.coefficient_test, constraints=THREE),
    "`coefficient_test`, five constraints": partial(core.coefficient_test, constraints=FIVE),
    '`gradient_test`, `walk="rows"`': partial(core.gradient_test, walk="rows"),
    'five constraints, `walk="rows"`': partial(
        core.coefficient_test, constraints=FIVE, walk="rows"
    ),
    "`score_test`": lambda key, y, x: core.score_test(
        key, lambda params, row: (row[0] - row[1] @ params) ** 2, x[0], (y, x)
    ),
    "`find_breaks`": core.find_breaks,
    "`projected_draws`": partial(core.projected_draws, constraints=THREE),
    "`linear_test`": partial(core.linear_test, hypothesis=THREE),
    "`mean_interval`, `mean_contrast`": series(core.mean_contrast, breaks=9),
    "`mean_interval`, blocks": series(core.mean_interval, method="block"),
    "`mean_change_test`, `variance_change_test`": series(core.variance_change_test),
    "the same, blocks": series(core.variance_change_test, method="cusum"),
    "`autocovariance_change_test`": series(core.autocovariance_change_test, lag=(0, 1)),
    "`smooth_change_test`": core.smooth_change_test,
    "the same, lagged response": partial(core.smooth_change_test, lags=LAGGED),
    "`fit_time_varying`": core.fit_time_varying,
    "the thesis's, lagged response": partial(
        core.fit_time_varying, method="sieve-wild", lags=LAGGED
    ),
}


def count(jaxpr, drawing=False):
    """Passes through innermost loops, and open loops entered, within the bootstrap and outside."""
    total = collections.Counter()
    for equation in jaxpr.eqns:
        inside = drawing or "bootstrap" in str(equation.source_info.name_stack)
        inner = collections.Counter()
        for part in jaxprs_in_params(equation.params):
            inner += count(part, inside)
        if equation.primitive.name in ("scan", "while"):
            inner[inside, "steps"] = max(inner[inside, "steps"], not inner)
            inner[inside, "open"] += equation.primitive.name == "while"
        passes = equation.params["length"] if equation.primitive.name == "scan" else 1
        total += {key: passes * value for key, value in inner.items()}
    return total


def steps_of(function):
    blocked = pipeline(lambda *arguments, time_blocked: function(*arguments))
    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(N,), (N, P)]]
    program = jax.jit(partial(blocked, time_blocked=True))
    traced = program.trace(jax.random.key(0), *shapes)
    traced.lower(lowering_platforms=("cuda",))
    return count(traced.jaxpr.jaxpr)


def shown(steps, open_loops):
    return f"{steps:,} ({open_loops:,})" if open_loops else f"{steps:,}"


def tables():
    rows = []
    for name, function in PIPELINES.items():
        found = steps_of(function)
        drawn, other = (shown(found[part, "steps"], found[part, "open"]) for part in (True, False))
        rows.append([name, drawn, "met" if found[True, "steps"] <= TARGET else "**missed**", other])
    note = (
        f"Passes through innermost loops in each pipeline as it is lowered for CUDA; n = {N:,}, "
        f"p = {P}, 1999 draws. They bound a GPU's time from below. Both sides of a branch count. "
        "A loop that runs until it converges counts as one pass; brackets say how many ran. "
        "Up to four constraints are solved in closed form. More need such a loop: once on the "
        "grid, but in every tile of time if the rows are walked."
    )
    yield Table("Sequential steps", note, ["", "bootstrap", f"≤ {TARGET:,}", "the rest"], rows)
