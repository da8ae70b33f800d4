"""Size and power of the gradient and coefficient tests, with their default options."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsts import core, simulate

from . import designs
from .designs import each, samples
from .tables import Table, percent, rejects

TITLE = "Gradient and coefficient tests"
LOSSES = {"squared": core.Squared(), "Huber": core.Huber(), "median": core.Quantile(0.5)}


def gradient(key, y, x, loss):
    return core.gradient_test(key, y, x, loss, replicates=199).pvalue


def coefficient(key, y, x):
    return core.coefficient_test(key, y, x, replicates=199).pvalue


def by_rule(key, y, x):
    result = core.gradient_test(key, y, x, window_rule="volatility", replicates=199)
    return result.pvalue, result.window


def wide(key, n, p, errors):
    """p - 1 autoregressive regressors."""
    first, second = jax.random.split(key)
    draw = functools.partial(simulate.locally_stationary, n=n, ar=0.3)
    x = jnp.column_stack([jnp.ones(n), jax.vmap(draw)(jax.random.split(first, p - 1)).T])
    return simulate.Sample(x.sum(axis=1) + designs.ERRORS[errors](second, n), x)


def sizes(data):
    pvalues = [each(gradient, data, loss) for loss in LOSSES.values()]
    return [percent(rejects(p)) for p in [*pvalues, each(coefficient, data)]]


def tables(runs):
    columns = ["design", *LOSSES, "coefficient test"]
    count = runs(2000)
    rows = [
        [f"Wu-Zhou {model}", *sizes(samples(1, count, simulate.wu_zhou, 300, model))]
        for model in designs.WU_ZHOU
    ]
    rows += [[e, *sizes(samples(2, count, designs.regression, 300, e))] for e in designs.ERRORS]
    note = (
        f"False alarms at 5%; n = 300, {count} replications, 199 draws. Rows that name only the "
        "errors have an intercept and an independent normal regressor. The adaptive window's "
        "constants were set on other samples from most of these designs and the next table's."
    )
    yield Table("Size", note, columns, rows)

    count = runs(1000)
    rows = [
        [errors, *sizes(samples(3, count, designs.regression, 300, errors))]
        for errors in designs.FURTHER_ERRORS
    ]
    errors = "AR 0.75 cos(2πt)"
    data = samples(3, count, designs.regression, 300, errors, 0.7)
    rows.append([f"{errors}, regressor AR 0.7", *sizes(data)])
    yield Table("Size, further errors", f"As above, with {count} replications.", columns, rows)

    rows = []
    for n, p in [(60, 2), (150, 3), (300, 8), (1500, 3)]:
        data = [samples(4, count, wide, n, p, errors) for errors in designs.ERRORS]
        cells = [percent(rejects(each(gradient, d, core.Squared()))) for d in data]
        rows.append([f"n = {n}, p = {p}", *cells])
    note = f"Squared loss, {count} replications. None of these sizes was used to set the constants."
    yield Table("Size, other lengths and widths", note, ["", *designs.ERRORS], rows)

    count = runs(2000)
    data, time = samples(5, count, designs.regression, 100, "iid"), np.arange(100)
    shapes = {
        "intercept, halfway": time >= 50,
        "intercept, after a fifth": time >= 20,
        "intercept, middle third": (time >= 33) & (time < 67),
        "slope, halfway": data.x[:, :, 1] * (time >= 50),
    }
    shifts, rows = [0.5, 1, 2, 4, 16], []
    for name, shape in shapes.items():
        moved = [data._replace(y=data.y + shift * shape) for shift in shifts]
        rows.append([name, *(percent(rejects(each(gradient, d, core.Squared()))) for d in moved)])
    moved = [data._replace(y=data.y + shift * (time >= 50)) for shift in shifts]
    for name in ("Huber", "median"):
        cells = [percent(rejects(each(gradient, d, LOSSES[name]))) for d in moved]
        rows.append([f"intercept, halfway, {name} loss", *cells])
    cells = [each(by_rule, d) for d in moved]
    rows.append(
        ['the same, squared, `window="volatility"`', *(percent(rejects(p)) for p, _ in cells)]
    )
    note = f"Rejections at 5% by shift, in error s.d.; iid, n = 100, {count} replications."
    yield Table("Power", note, ["shift", *map(str, shifts)], rows)
