"""Tests under constraints that hold, but only just, on regressors that are much alike."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxnsts as nsts
from jaxnsts import core, simulate

from . import designs
from .designs import each, samples
from .tables import Table, percent, rejects

TITLE = "Constraints near their boundary"
ROWS = 300
BOTH = "Rejections at 5% with `shrinkage` set to n^¼ / by default"


def lags(key, errors, count=4):
    """Noise, and an intercept with lags of an AR(0.8) series."""
    first, second = jax.random.split(key)
    series = simulate.locally_stationary(first, ROWS + count - 1, ar=0.8)
    x = jnp.column_stack([jnp.ones(ROWS), *(series[j : ROWS + j] for j in reversed(range(count)))])
    return simulate.Sample(designs.ERRORS[errors](second, ROWS), x)


def shapes(count=4):
    own, next_one, third = (np.eye(count + 1, k=k)[1:] for k in range(3))
    return {"positive": own, "falling": own - next_one, "convex": own - 2 * next_one + third}


@functools.cache
def _pvalue(test, shrinkage, **options):
    def pvalue(key, y, x, normals, claim):
        limits = {"constraints": (normals, jnp.zeros(len(normals))), "shrinkage": shrinkage}
        return test(key, y, x, replicates=199, **limits, **claim, **options).pvalue

    return pvalue


def both(test, data, mean, normals, claim, **options):
    shrunk, usual = (
        rejects(each(_pvalue(test, s, **options), data._replace(y=data.y + mean), normals, claim))
        for s in (ROWS**0.25, None)
    )
    return percent(shrunk, default=usual)


def stability(count):
    weights, late, rows = np.array([0, 16, 9, 4, 1]) / 100, np.arange(ROWS) >= ROWS / 2, []
    for errors in ("iid", "AR 0.5", "variance break"):
        data = samples(6, count, lags, errors)
        means = [np.atleast_2d(c) * (data.x @ weights) for c in (0, 1, 4, 1 + 0.7 * late)]
        for name, normals in shapes().items():
            cells = [both(core.coefficient_test, data, mean, normals, {}) for mean in means]
            rows.append([f"{name}, {errors}", *cells])
    note = (
        f"{BOTH}. Four lags of an AR(0.8) regressor have weights c (0.16, 0.09, 0.04, 0.01), under "
        f"four constraints. n = {ROWS}, {count} replications. Only the last column has a change."
    )
    columns = ["weights, errors", "c = 0", "c = 1", "c = 4", "c = 1, then 1.7"]
    return Table("The coefficient test", note, columns, rows)


def _default_rejects(data, mean, normals):
    limits = {"constraints": (normals, np.zeros(len(normals))), "replicates": 199}
    for y, x in zip(np.asarray(data.y + mean), np.asarray(data.x), strict=True):
        tests = (nsts.stability_test(y, x, method=m, **limits) for m in ("coefficient", None))
        yield rejects([test.pvalue for test in tests])


def default_test(count):
    weights, time, rows = np.array([0, 16, 9, 4, 1]) / 100, np.arange(ROWS), []
    changes = {
        "c = 0": 0,
        "c = 1": 1,
        "c = 1, then 1.7": 1 + 0.7 * (time >= ROWS / 2),
        "c = 1, but 10 for 15 rows": 1 + 9 * (abs(time - 200) < 8),
        "c = 1 and 6 by turns, for 25 rows each": 1 + 5 * (time // 25 % 2),
    }
    for name, errors in zip(shapes(), ("iid", "AR 0.5", "variance break"), strict=True):
        data, cells = samples(8, count, lags, errors), []
        for c in changes.values():
            found = _default_rejects(data, np.atleast_2d(c) * (data.x @ weights), shapes()[name])
            alone, usual = zip(*found, strict=True)
            cells.append(percent(alone, default=usual))
        rows.append([f"{name}, {errors}", *cells])
    note = (
        'Rejections at 5% with `method="coefficient"` / by default, which adds the search for '
        f"steps. The designs are those above; {count} replications."
    )
    return Table("The default stability test", note, ["weights, errors", *changes], rows)


def _hypotheses(count, shape, slack, tested, errors="iid", signs=1, one_sided=False, **options):
    data = samples(7, count, lags, errors, len(slack))
    data, normals = data._replace(x=data.x * np.array(signs)), shapes(len(slack))[shape]
    rows = np.eye(len(slack) + 1)[tested]
    claim = -rows if one_sided else np.vstack([rows, -rows])
    # A weight that is tested grows with the slack of its own constraint.
    departure = 0.15 * rows.sum(axis=0)[1:] / len(rows)
    for size, false in [(0, 0), (0.02, 0), (0.05, 0), (0.1, 0), (0, 1), (0.05, 1)]:
        null, truth = (
            np.r_[0, np.linalg.solve(normals[:, 1:], size * np.array(slack) + far * departure)]
            for far in (0, false)
        )
        given = {"hypothesis": (claim, claim @ null)}
        yield both(core.linear_test, data, data.x @ truth, normals, given, **options)


def hypotheses(count):
    second, last = ("positive", [1, 0, 1, 1], [2]), ("falling", [1, 1, 1, 0], [4])
    cases = {
        "positive, the second is 0": (second, {}),
        "the same, every other lag negated": (second, {"signs": [1, 1, -1, 1, -1]}),
        "positive, the second is c": (("positive", [1, 1, 1, 1], [2]), {}),
        "positive, the second is at most c": (("positive", [1, 1, 1, 1], [2]), {"one_sided": True}),
        "positive, the middle two are 0": (("positive", [1, 0, 0, 1], [2, 3]), {}),
        "convex, the last is 0": (("convex", *last[1:]), {}),
        "falling, the last is 0": (last, {}),
        "the same, AR 0.5 errors": (last, {"errors": "AR 0.5"}),
        "the same, variance break": (last, {"errors": "variance break"}),
        "the same, Wald test": (last, {"method": "wald"}),
        "the same, eight lags": (("falling", [1] * 7 + [0], [8]), {}),
        "the same, median": (last, {"loss": core.Quantile(0.5)}),
        "the same, median, rank test": (last, {"loss": core.Quantile(0.5), "method": "rank"}),
        "positive, the second is 0, quantile 0.2, rank test": (
            second,
            {"loss": core.Quantile(0.2), "method": "rank"},
        ),
    }
    rows = [[name, *_hypotheses(count, *case, **more)] for name, (case, more) in cases.items()]
    note = (
        f"{BOTH}; the likelihood ratio test for the mean, four lags and iid errors unless stated. "
        "The other constraints have slack c. In the last two columns the hypothesis is false: the "
        f"tested weights are larger by 0.15 in all. n = {ROWS}, {count} replications. "
        "The median's rank test set a constant, on other samples."
    )
    columns = ["c = 0", "c = 0.02", "c = 0.05", "c = 0.1", "false, c = 0", "false, c = 0.05"]
    return Table("Tests of a hypothesis", note, ["weights, hypothesis", *columns], rows)


def tables(runs):
    yield hypotheses(runs(1000))
    yield stability(runs(1000))
    yield default_test(runs(500))
