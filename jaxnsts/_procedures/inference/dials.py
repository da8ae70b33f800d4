"""What ``sensitivity`` needs: intervals and p-values across the values of one tuning option."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.driver import Draw, bootstrap_pvalue
from jaxnsts._bootstrap.limit_law import check_shrinkage
from jaxnsts._bootstrap.sandwich import degrees_of_freedom
from jaxnsts._procedures.inference.intervals import Fitted, cut_interval, reflected_interval
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._runtime.driver import padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import check_bandwidth, check_window, plain
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.choice import SOLVERS
from jaxnsts.core._inference.hypothesis import draw_linear, prepare_linear
from jaxnsts.core._inference.intervals import draw_projected, prepare_covariance, prepare_projected
from jaxnsts.core._inference.sweeps import draw_each, prepare_each

_covariances = padded(prepare_each(prepare_covariance), "dial", "solver")
_projections = padded(prepare_each(prepare_projected), "dial", "solver")
_tests = padded(prepare_each(prepare_linear), "dial", "solver", "method", "variant")

Sweep = Callable[[str, np.ndarray], dict[str, np.ndarray]]


def interval_dials(
    fitted: Fitted,
    combinations: tuple[list[str], np.ndarray, np.ndarray],
    alpha: float,
    method: str,
) -> dict[str, Dial]:
    """Those of ``conf_int``. A candidate that leaves the interval undefined gives NaN."""
    if method == "subsampling":
        raise InputError("subsampling intervals cannot be swept; refit with each window instead")
    labels, weights, offset = combinations
    find = _projected_ends if method == "projected" else _robust_ends

    def sweep(dial: str, values: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = find(fitted, weights, alpha, dial=dial, values=values) + offset
        return {"lower": lower, "upper": upper}

    return _dials(fitted, sweep, pd.Index(labels, name="term"), projects=method == "projected")


def hypothesis_dials(fitted: Fitted, method: Any, **claim: Any) -> dict[str, Dial]:
    """Those of a test. The keywords are ``prepare_linear``'s."""

    def sweep(dial: str, values: np.ndarray) -> dict[str, np.ndarray]:
        found = fitted.constrained(_tests, dial=dial, values=values, method=method, **claim)
        result, setups = jax.device_get(found)
        draws = _draws(fitted, draw_linear, setups, result.status, method=method)
        return {"pvalue": bootstrap_pvalue(result.statistic, draws)}

    dials = _dials(fitted, sweep, None, projects=True)
    if "shrinkage" in dials and fitted.shrinkage is None and claim["variant"] != "paper":
        dials["shrinkage"] = dials["shrinkage"]._replace(chosen=())  # its draws used none
    return dials


def _dials(fitted: Fitted, sweep: Sweep, terms: pd.Index | None, projects: bool) -> dict[str, Dial]:
    n, p = fitted.reduced.x.shape

    @in_float64
    def turn(dial: str, values: np.ndarray) -> dict[str, np.ndarray]:
        # Repeated up to a multiple of ten, so that most lists share one compilation.
        filled = np.resize(values, -(-len(values) // 10) * 10).astype(float)
        check_memory(32.0 * len(filled) * p * (n + fitted.run.replicates), "try fewer values")
        return {name: found[: len(values)] for name, found in sweep(dial, filled).items()}

    window, width = int(fitted.free.window), plain(fitted.free.bandwidth)
    options: dict[str, Any] = {
        "window": (window, around(window, 1, n // 2, whole=True), lambda m: check_window(m, n))
    }
    if width:
        options["bandwidth"] = width, around(width, 0, np.inf), check_bandwidth
    if projects and fitted.reduced.constraints is not None:
        shrinkage = fitted.shrinkage or n**0.25
        options["shrinkage"] = shrinkage, around(shrinkage, 1, np.inf), check_shrinkage
    return {
        name: Dial(chosen, candidates, check, functools.partial(turn, name), terms)
        for name, (chosen, candidates, check) in options.items()
    }


def _robust_ends(fitted: Fitted, weights: np.ndarray, alpha: float, **dial: Any) -> np.ndarray:
    y, x, solver = fitted.reduced.target, fitted.reduced.x, SOLVERS[fitted.solver]
    found = _covariances(y, x, loss=fitted.loss, tuning=fitted.tuning, solver=solver, **dial)
    influence = np.moveaxis(np.asarray(found.influence) @ weights.T, 1, 0)
    freedom = degrees_of_freedom(influence, np.asarray(found.window)[:, None], len(x))
    estimates = weights @ fitted.free.params, weights @ fitted.theta
    errors, limits = np.linalg.norm(influence, axis=0), fitted.feasible_range(weights).T
    return cut_interval(*estimates, errors, freedom, limits, alpha)


def _projected_ends(fitted: Fitted, weights: np.ndarray, alpha: float, **dial: Any) -> np.ndarray:
    _, setups, tuned = jax.device_get(fitted.constrained(_projections, **dial))
    errors = weights @ _draws(fitted, draw_projected, setups, tuned.status)
    return reflected_interval(weights @ fitted.theta, errors, alpha)


def _draws(fitted: Fitted, draw: Draw, setups: Any, status: Any, **options: Any) -> np.ndarray:
    """Each setup's draws, or NaN if it failed. A sound setup stands in for it meanwhile."""
    rows = np.where(status == 0, np.arange(len(status)), status.argmin())
    setups = jax.tree.map(lambda leaf: leaf[rows], setups)
    draws = fitted.run.draws(draw_each, setups, status.min(), one=draw, **options)
    draws[status != 0] = np.nan
    return draws
