"""A call of each public core function, and of each variant that runs other code.

Each is ``call(key, y, x, t, **options)``. The number t, near 0.3, sets every other input that can
be traced. Whole numbers made from it change between runs, but not within a small step.
"""

import jax.numpy as jnp
import numpy as np

from jaxnsts import core
from tests import oracles

N = 70
Y, X = oracles.regression(3, N, 2)


def whole(t):
    return jnp.floor(17 * t + 0.5).astype(int)


def limits(t, rows=2):
    """The first binds, since the slope is near -0.2."""
    normals = np.array([[0.1, 1], [1, 0], [-1, 0.2], [0.3, -1], [1, 1]])[:rows]
    bounds = np.array([0.1, 0.3, -4, -3, 1.2])[:rows]
    return jnp.asarray(normals, t.dtype) + t / 9, jnp.asarray(bounds, t.dtype) + t / 5


def drawing(function, tune, series=False, lagged=False, **fixed):
    def call(key, y, x, t, **options):
        if lagged:
            y, x = y[1:], jnp.column_stack([x[1:], y[:-1]])
            options["lags"] = (0, 0, 1)
        data = [y] if series else [y, x]
        return function(key, *data, replicates=39, **tune(t), **fixed, **options)

    return call


def curve_loss(params, row):
    return jnp.logaddexp(row[0] - row[1] @ params, row[1] @ params - row[0])


def score_test(key, y, x, t, **options):
    params = core.fit(y, x).params + t / 20
    return core.score_test(key, curve_loss, params, (y, x), replicates=39, **options)


def monitor_init(_, y, x, t):
    state = core.monitor_init(y, x, core.Huber(4 * t), alpha=t, length=N - 3)
    return jnp.append(state.noise.params, state.threshold)


def monitor_update(_, y, x, t):
    state = core.monitor_init(y[:50], x[:50], core.Quantile(t + 0.011))
    return core.monitor_update(state, y[50:], x[50:]).evidence[None]


def block(t):
    return {"block": whole(t)}


def bandwidth(t):
    return {"bandwidth": t}


def nothing(t):
    return {}


def claim(t):
    normals, bounds = limits(t)
    return {"hypothesis": (normals[:1], bounds[:1]), "constraints": (normals[1:], bounds[1:])}


CALLS = {
    "fit": lambda _, y, x, t: core.fit(y, x, core.Quantile(t + 0.011), constraints=limits(t)),
    "project": lambda _, y, x, t: core.project(
        y[:2] - 3, (x[..., None] * x[:, None]).sum(0), limits(t)
    ),
    "covariance": lambda _, y, x, t: core.covariance(y, x, core.Expectile(t), bandwidth=t),
    "date_breaks": lambda _, y, x, t: core.date_breaks(y, x, n_breaks=2, min_size=whole(t)),
    "projected_draws": drawing(core.projected_draws, lambda t: {"constraints": limits(t)}),
    "linear_test": drawing(core.linear_test, claim),
    "gradient_test": drawing(core.gradient_test, lambda t: {"window": whole(t)}, length=N - 3),
    "coefficient_test": drawing(core.coefficient_test, lambda t: {"constraints": limits(t)}),
    "score_test": score_test,
    "monitor_init": monitor_init,
    "monitor_update": monitor_update,
    "find_breaks": drawing(core.find_breaks, lambda t: {"alpha": 2 * t}, max_breaks=3),
    "mean_interval": drawing(core.mean_interval, block, series=True),
    "mean_contrast": drawing(
        core.mean_contrast, lambda t: {"weights": jnp.stack([t, -t * t])}, series=True, breaks=30
    ),
    "mean_change_test": drawing(
        core.mean_change_test,
        lambda t: {"block": whole(t) + jnp.array([0, 4]), "trim": t / 2.9},
        series=True,
        block_rule="simulated",
    ),
    "variance_change_test": drawing(core.variance_change_test, block, True, method="cusum"),
    "autocovariance_change_test": drawing(
        core.autocovariance_change_test,
        lambda t: {"bandwidth": jnp.stack([t / 9, t]), "trim": t / 2.9},
        series=True,
        lag=(0, 1),
        smoother="priestley-chao",
    ),
    "smooth_change_test": drawing(core.smooth_change_test, bandwidth, lagged=True, points=20),
    "fit_time_varying": drawing(
        core.fit_time_varying, lambda t: {"bandwidth": t, "alpha": t / 2.9}, grid=20
    ),
}
VARIANTS = {
    "fit, Huber": lambda _, y, x, t: core.fit(y, x, core.Huber(3 * t), constraints=limits(t)),
    "fit, Lq": lambda _, y, x, t: core.fit(y, x, core.Lq(1.4 + t)),
    "fit, Poisson": lambda _, y, x, t: core.fit(
        y**2, x, core.Poisson(), weights=1 + t * x[:, 1] ** 2, offset=t * x[:, 1] ** 2
    ),
    "covariance, median": lambda _, y, x, t: core.covariance(y, x, core.Quantile(t + 0.011)),
    "linear_test, Wald": drawing(core.linear_test, claim, method="wald"),
    "linear_test, paper": drawing(core.linear_test, claim, method="rank", variant="paper"),
    "gradient_test, paper": drawing(
        core.gradient_test,
        lambda t: {"loss": core.Huber(4 * t)},
        norm="euclidean",
        multipliers="gaussian",
        walk="rows",
        window_rule="volatility",
        bandwidth_rule="volatility",
    ),
    "gradient_test, one term": drawing(core.gradient_test, nothing, terms=(1,)),
    "coefficient_test, rows": drawing(
        core.coefficient_test,
        lambda t: {"constraints": limits(t), "window": whole(t) + jnp.arange(3)},
        walk="rows",
    ),
    "coefficient_test, five constraints": drawing(
        core.coefficient_test, lambda t: {"constraints": limits(t, 5)}
    ),
    "mean_interval, blocks": drawing(core.mean_interval, block, True, method="studentized-block"),
    "autocovariance_change_test, one lag": drawing(core.autocovariance_change_test, nothing, True),
    "smooth_change_test, level": drawing(
        core.smooth_change_test, bandwidth, statistic="level", summary="exp", method="iid"
    ),
    "smooth_change_test, limit": drawing(core.smooth_change_test, bandwidth, method="asymptotic"),
    "fit_time_varying, lagged": drawing(core.fit_time_varying, nothing, lagged=True, rule="plugin"),
    "fit_time_varying, thesis": drawing(
        core.fit_time_varying, nothing, lagged=True, method="sieve-wild", grid=20
    ),
    "smooth_change_test, candidates": drawing(
        core.smooth_change_test, lambda t: {"bandwidth": jnp.stack([t, 2 * t])}, ar_order=(0, 2)
    ),
    "fit_time_varying, candidates": drawing(
        core.fit_time_varying,
        lambda t: {"bandwidth": jnp.stack([t, 2 * t])},
        rule="cv",
        ar_order=(0, 2),
    ),
    "fit_time_varying, limit": drawing(core.fit_time_varying, bandwidth, method="asymptotic"),
}
