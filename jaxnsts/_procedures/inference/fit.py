"""Fit a regression, with or without constraints."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.arguments import choose
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.limit_law import check_shrinkage
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.constraints import Inequalities, parse_constraints
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.links import under
from jaxnsts._procedures.inference.intervals import Fitted
from jaxnsts._procedures.inference.reduction import Reduced, reduce_design
from jaxnsts._procedures.inference.result import FitResult, FitSet
from jaxnsts._results.record import on_first_use
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import as_losses, check_tuning, offered, plain
from jaxnsts._runtime.run import check_status, in_float64
from jaxnsts._solvers.choice import INTERIOR, SOLVERS
from jaxnsts._solvers.losses import SQUARED, Loss, Quantile
from jaxnsts.core._inference import fit as core_fit
from jaxnsts.core._inference.intervals import fit_with_covariance

fit_arrays = padded(core_fit.fit, "solver")
_unconstrained = padded(fit_with_covariance, "solver")
_UNSOLVED = 'solver="{}" did not reach a checked optimum on these data; try the default solver'


@in_float64
def fit(
    model: Any,
    data: Any = None,
    *,
    loss: Loss | Sequence[Loss] = SQUARED,
    constraints: Any = None,
    window: int | str | Sequence[int | str] | None = None,
    bandwidth: float | str | Sequence[float | str] | None = None,
    shrinkage: float | None = None,
    solver: str = "interior",
    weights: Any = None,
    offset: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> Any:
    """Fit a regression whose inference allows changing variance and dependence.

    The other arguments are those of ``stability_test``. One loss gives a ``FitResult``; several, or
    ``Quantile([0.1, 0.5])``, a ``FitSet``. The coefficients are taken to be constant.

    Parameters
    ----------
    shrinkage
        Zhou's (2015) l_n, which divides the constraints' slack in the draws. The papers' tests,
        intervals and regions take n^(1/4) without it; the default tests need none.
    solver
        ``"interior"``, or ``"osqp"`` for jaxopt's ``BoxOSQP``. Both end at a checked optimum.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.fit("diff(unemp) ~ infl", nsts.datasets.macro(), constraints="infl <= 0")
    >>> result.binding, float(result.params["infl"])
    (('infl <= 0',), 0.0)
    >>> bool(result.conf_int().loc["infl", "lower"] < 0)
    True
    """
    design = build_design(model, data, time=time, missing=missing, weights=weights, offset=offset)
    design = under(design, as_losses(loss))
    limits = parse_constraints(constraints, design.names, "constraints")
    run = Run(replicates, seed, devices, len(design.names))
    options = limits, window, bandwidth, shrinkage, solver
    fits = [fit_design(design, each, run, *options) for each in as_losses(loss)]
    if isinstance(loss, Loss) and not any(map(np.ndim, jax.tree.leaves(loss))):
        return fits[0]
    if all(isinstance(each.loss, Quantile) for each in fits):
        labels = pd.Index([each.loss.tau for each in fits], name="quantile")
    else:
        labels = pd.Index([repr(each.loss) for each in fits], name="loss")
    if labels.has_duplicates:
        raise InputError(f"loss repeats {labels[labels.duplicated()][0]}; give each one once")
    return FitSet(
        title="Regressions",
        settings={"constraints": limits and str(limits), **run.settings()},
        fits=tuple(fits),
        params=pd.concat([each.params for each in fits], axis=1, keys=labels),
        _design=design,
    )


def fit_design(
    design: Design,
    loss: Loss,
    run: Run,
    limits: Inequalities | None = None,
    window: int | str | Sequence[int | str] | None = None,
    bandwidth: float | str | Sequence[float | str] | None = None,
    shrinkage: float | None = None,
    solver: str = "interior",
) -> FitResult:
    """``fit`` for one loss, on a design that is already built."""
    n, p = design.x.shape
    check_memory(8.0 * n * (14 * p + 30), "use fewer rows or terms")
    reduced, tuning = reduce_design(design, limits), check_tuning(n, window, bandwidth)
    engine = choose("solver", solver, SOLVERS)
    shrinkage = None if shrinkage is None else check_shrinkage(shrinkage)
    rows, polyhedron = (reduced.target, reduced.x), reduced.constraints
    best, free = jax.device_get(_unconstrained(*rows, loss=loss, tuning=tuning, solver=engine))
    if polyhedron is not None:
        best = jax.device_get(fit_arrays(*rows, loss=loss, constraints=polyhedron, solver=solver))
    details = {} if engine is INTERIOR else {Status.NOT_CONVERGED: _UNSOLVED.format(solver)}
    check_status(best.status, details)
    check_status(free.status, details)
    chosen, width = int(free.window), plain(free.bandwidth)
    lists = offered(window=tuning.window, bandwidth=tuning.bandwidth if width else None)
    tuning = check_tuning(n, chosen, width)

    names, params = list(design.names), reduced.expand(np.asarray(best.params))
    matrix = reduced.basis @ np.asarray(free.covariance) @ reduced.basis.T
    binding, pinned = ((), np.zeros(p, bool)) if limits is None else _binding(reduced, limits, best)
    usual = min(max(math.isqrt(n), 3 * p, chosen), n - 1)
    settings = {
        "loss": loss,
        **(design.extras or {}),
        "scale": float(best.scale) if hasattr(loss, "scale") else None,
        "constraints": limits and str(limits),
        "window": chosen,
        "bandwidth": width,
        "shrinkage": shrinkage,
        "solver": None if engine is INTERIOR else solver,
    }
    return FitResult(
        title="Regression",
        settings=settings | run.settings(),
        params=on_first_use(pd.Series, params, names),
        std_errors=on_first_use(pd.Series, np.sqrt(np.diagonal(matrix)), names),
        covariance=on_first_use(pd.DataFrame, matrix, names, names),
        binding=binding,
        objective=float(best.objective),
        residuals=on_first_use(pd.Series, best.residuals[:n], design.labels, name="residual"),
        _design=design,
        _fitted=Fitted(
            reduced, loss, np.asarray(best.params), free, tuning, run, solver, shrinkage
        ),
        _offered=lists,
        _pinned=pinned,
        # A subsample must be long enough to fit, which the bootstrap's window need not be.
        _subsample=max(chosen, p + 1) if window is not None else usual,
    )


def _binding(reduced: Reduced, limits: Inequalities, best: Any) -> tuple[tuple, np.ndarray]:
    """The constraints that hold with equality, and a mask of the coefficients in them."""
    normals, bounds = reduced.restrict(*limits.pair)
    holds = ~normals.any(axis=1) & (bounds == 0)
    holds[normals.any(axis=1)] = best.binding
    texts = dict.fromkeys(np.array(limits.texts)[holds].tolist())
    return tuple(texts), limits.normals[holds].any(axis=0)
