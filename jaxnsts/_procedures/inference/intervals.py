"""Confidence intervals for linear combinations of constrained coefficients."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from scipy import special

from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.driver import upper_quantile
from jaxnsts._bootstrap.sandwich import degrees_of_freedom
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._procedures.inference.reduction import Reduced
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.run import pad
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.choice import SOLVERS
from jaxnsts._solvers.losses import Loss
from jaxnsts._stored import stored
from jaxnsts.core._inference.intervals import (
    Covariance,
    draw_projected,
    prepare_projected,
    subsample_fits,
)

T = TypeVar("T")

_prepare_projected = padded(prepare_projected, "solver")


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """What intervals are made from. All of it is in the free coefficients theta."""

    reduced: Reduced
    loss: Loss
    theta: np.ndarray
    free: Covariance
    """The fit without the inequalities, and its covariance."""
    tuning: Tuning
    run: Run
    solver: str = "interior"
    shrinkage: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["run"], dict):  # as version 0.1.0 stored them
            state = state | {"tuning": Tuning(**state["tuning"]), "run": Run(**state["run"])}
        vars(self).update(state)

    def constrained(self, prepare: Callable[..., T], **options: Any) -> T:
        """Call a padded ``prepare`` on this fit's data, constraints and options."""
        own = {"loss": self.loss, "tuning": self.tuning, "solver": SOLVERS[self.solver]}
        own |= {"constraints": self.reduced.constraints, "shrinkage": self.shrinkage}
        return prepare(self.reduced.target, self.reduced.x, **own | options)

    def projected_law(self) -> tuple[Any, np.ndarray]:
        """The setup of the papers' bootstrap, and its draws of the error in theta."""
        _, setup, tuned = self.constrained(_prepare_projected)
        return setup, self.run.draws(draw_projected, setup, np.asarray(tuned.status))

    def spread(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and degrees of freedom of each row of ``weights``."""
        errors, freedom = [], []
        batch = max(1, 2**22 // len(self.free.influence))
        for start in range(0, len(weights), batch):
            influence = self.free.influence @ weights[start : start + batch].T
            errors.append(np.linalg.norm(influence, axis=0))
            freedom.append(degrees_of_freedom(influence, self.free.window, len(self.reduced.y)))
        return np.concatenate(errors), np.concatenate(freedom)

    def feasible_range(self, weights: np.ndarray) -> np.ndarray:
        """The least and greatest value of each row of ``weights`` under the constraints."""
        limits = np.tile([-np.inf, np.inf], (len(weights), 1))
        if self.reduced.constraints is None:
            return limits
        from scipy.optimize import linprog

        # HiGHS has absolute tolerances, so it works in standard errors around the estimate.
        normals, bounds = self.reduced.constraints
        units = np.linalg.norm(self.free.influence, axis=0)
        units[units == 0] = 1
        lengths = np.abs(normals * units).max(axis=1)
        slack = np.maximum(normals @ self.theta - bounds, 0) / lengths
        rows = normals * units / lengths[:, None]
        for row, weight in zip(limits, weights, strict=True):
            cost = weight * units / (np.abs(weight * units).max() or 1)
            for side, sign in enumerate((1, -1)):
                solved = linprog(sign * cost, -rows, slack, bounds=(None, None))
                if solved.status == 0:
                    # By duality, which gives a simple bound's own value without rounding.
                    binding = solved.ineqlin.marginals != 0
                    shares = np.linalg.lstsq((normals[binding] * units).T, weight * units)[0]
                    exact = np.where(
                        np.abs(shares - shares.round()) < 1e-12, shares.round(), shares
                    )
                    row[side] = exact @ bounds[binding]
        return limits


def robust_interval(fitted: Fitted, weights: np.ndarray, alpha: float) -> np.ndarray:
    """``cut_interval`` for each row of ``weights``."""
    estimates = weights @ fitted.free.params, weights @ fitted.theta
    limits = fitted.feasible_range(weights).T
    return cut_interval(*estimates, *fitted.spread(weights), limits, alpha).T


def cut_interval(
    free: np.ndarray,
    constrained: np.ndarray,
    errors: np.ndarray,
    freedom: np.ndarray,
    limits: Any,
    alpha: float,
) -> np.ndarray:
    """A t interval around the unconstrained estimate, cut to the feasible ``limits``.

    An estimate outside them is first moved to their edge. That can only bring it nearer the
    truth, so coverage holds at and near the boundary, and the interval never collapses.
    """
    half, centre = special.stdtrit(freedom, 1 - alpha / 2) * errors, np.clip(free, *limits)
    ends = [np.minimum(centre - half, constrained), np.maximum(centre + half, constrained)]
    return np.clip(ends, *limits)


def projected_interval(fitted: Fitted, weights: np.ndarray, alpha: float) -> np.ndarray:
    """The papers' interval for each row of ``weights``."""
    return reflected_interval(weights @ fitted.theta, weights @ fitted.projected_law()[1], alpha).T


def reflected_interval(estimate: np.ndarray, errors: np.ndarray, alpha: float) -> np.ndarray:
    """The estimate less the quantiles of the draws of its error."""
    above, below = upper_quantile(errors, alpha / 2), upper_quantile(-errors, alpha / 2)
    return np.stack([estimate - above, estimate + below])


def subsampling_interval(
    fitted: Fitted, weights: np.ndarray, alpha: float, size: int
) -> np.ndarray:
    """Zhou (2015), equation (21), on at most ``replicates`` evenly spaced runs of ``size`` rows."""
    reduced, n = fitted.reduced, len(fitted.reduced.y)
    count = min(n - size + 1, fitted.run.replicates)
    starts = np.resize(np.linspace(0, n - size, count).round(), (-(-count // 64), 64)).astype(int)
    data = jax.device_put(jax.tree.map(pad, (reduced.target, reduced.x)))
    fits = run_tasks(
        lambda part: subsample_fits(
            *data, fitted.loss, reduced.constraints, part, size=size, solver=fitted.solver
        ),
        starts,
    )
    params = np.concatenate(fits)[:count]
    unfit = np.isnan(params).any(axis=1).sum()
    if unfit:
        raise InputError(
            f"{unfit} of {count} subsamples of {size} rows cannot be fitted (collinear or constant "
            'there); refit with a larger window, or use method="robust"'
        )
    distances = np.abs((params - fitted.theta) @ weights.T)
    half = np.quantile(distances, 1 - alpha, axis=0) * np.sqrt(size / n)
    return (weights @ fitted.theta)[:, None] + np.outer(half, [-1, 1])
