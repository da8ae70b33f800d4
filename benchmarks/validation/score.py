"""False alarms and power of ``core.score_test`` for models that are not linear."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.optimize import minimize

from jaxnsts import core, simulate

from .tables import Table, percent, rejects

TITLE = "Models fitted in JAX"


def logistic(params, row):
    index = params[0] + params[1] * row[1]
    return jax.nn.softplus(index) - row[0] * index


def curve(params, x):
    return params[0] + jnp.exp(params[1] * x)


def squares(params, row):
    return (row[0] - curve(params, row[1])) ** 2


def sample(key, row_loss, n, shift):
    """The regressor is AR(0.6), and the errors AR(0.3); the slope moves by ``shift`` halfway."""
    keys = zip(jax.random.split(key), (0.6, 0.3), strict=True)
    x, e = (simulate.locally_stationary(key, n, ar=ar) for key, ar in keys)
    time = jnp.arange(n) / n
    params = 0.3, 0.5 + jnp.where(time >= 0.5, shift, 0)
    if row_loss is squares:
        return curve(params, x / 2) + e * (0.5 + time) / 2, x / 2
    chances = jax.nn.sigmoid(params[0] + params[1] * x)
    return (jax.scipy.stats.norm.cdf(e * 0.91**0.5) < chances).astype(x.dtype), x


def fitted(row_loss, rows):
    def total(params):
        return jax.vmap(row_loss, (None, 0))(params, rows).sum()

    def step(_, params):
        return params - jnp.linalg.solve(jax.hessian(total)(params), jax.grad(total)(params))

    rough = minimize(lambda params: total(params) / len(rows[0]), jnp.zeros(2), method="BFGS")
    return jax.lax.fori_loop(0, 3, step, rough.x)


def experiments(row_loss, count, shift, seed):
    def experiment(key, shift):
        data, draws = jax.random.split(key)
        rows = sample(data, row_loss, 400, shift)
        result = core.score_test(draws, row_loss, fitted(row_loss, rows), rows, replicates=255)
        return result.pvalue, jnp.argmax(jnp.abs(result.shifts))

    return map(np.asarray, simulate.monte_carlo(jax.random.key(seed), experiment, count, shift))


def tables(runs):
    count, rows = runs(2000), []
    for name, row_loss in {"logistic": logistic, "a + exp(b x), least squares": squares}.items():
        (still, _), (moved, which) = (experiments(row_loss, count, s, 81) for s in (0.0, 0.7))
        rows.append([name, *map(percent, (rejects(still), rejects(moved), which[moved <= 0.05]))])
    note = (
        f"Rejections at 5%; n = 400, {count} replications. The regressor is AR(0.6). The errors, "
        "latent in the logistic model, are AR(0.3); the curve's triple in size. In the last "
        "two columns the slope rises by 0.7 halfway. The target for false alarms is 3-7."
    )
    yield Table("`core.score_test`", note, ["model", "no change", "change", "slope named"], rows)
