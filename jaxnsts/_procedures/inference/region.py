"""Joint confidence regions: an ellipsoid cut to the feasible set."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.driver import upper_quantile
from jaxnsts._procedures.inference.intervals import Fitted
from jaxnsts._results import plots
from jaxnsts._results.cautions.caution import Caution
from jaxnsts._results.record import Described
from jaxnsts._results.text import format_number
from jaxnsts._runtime.run import in_float64
from jaxnsts._stored import stored
from jaxnsts.core._inference.fit import project

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored
class _Shadow:
    """The values that some combinations of the coefficients can take under the constraints."""

    def __init__(
        self, fitted: Fitted, weights: np.ndarray, offset: np.ndarray, spread: np.ndarray
    ) -> None:
        # In coordinates u, theta = free estimate + spread @ u and the ellipsoid is a ball.
        axes, root = np.linalg.qr((weights @ spread).T, mode="complete")
        self.root, self.origin = root[: len(weights)].T, weights @ fitted.free.params + offset
        self.constraints = None
        if fitted.reduced.constraints is not None:
            normals, bounds = fitted.reduced.constraints
            self.constraints = normals @ spread @ axes, bounds - normals @ fitted.free.params

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, first - second)))

    @in_float64
    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The nearest feasible values; the other directions move almost freely."""
        if self.constraints is None:
            return values
        q, p = len(values), self.constraints[0].shape[1]
        point = np.r_[np.linalg.solve(self.root, values - self.origin), np.zeros(p - q)]
        metric = np.diag(np.where(np.arange(p) < q, 1, 1e-10))
        return self.origin + self.root @ np.asarray(project(point, metric, self.constraints))[:q]


class Region(Described):
    """The feasible b with (b - center)' covariance^-1 (b - center) <= radius^2."""

    alpha: float
    center: pd.Series
    covariance: pd.DataFrame
    radius: float
    method: str = "robust"
    cautions: tuple[Caution, ...] = ()
    _feasible: _Shadow

    def _heading(self) -> str:
        kind = "joint" if self.method == "robust" else self.method
        return f"{100 * (1 - self.alpha):g}% {kind} confidence region"

    def _facts(self) -> list[tuple[str, str]]:
        return [("radius", f"{format_number(self.radius)} standard errors")]

    def _tables(self) -> list[pd.DataFrame]:
        return [pd.concat([self.center.rename("center"), self.covariance], axis=1)]

    def contains(self, point: Any) -> bool:
        """Whether the region holds ``point``: one value per term, in order or by name."""
        names = list(self.center.index)
        if isinstance(point, dict | pd.Series) and set(point.keys()) == set(names):
            point = [point[name] for name in names]
        values = np.ravel(point)
        if values.shape != (len(names),) or values.dtype.kind not in "fiu":
            raise InputError(f"point must have one number for each of {', '.join(names)}")
        shadow = self._feasible
        inside = shadow.distance(values, self.center.to_numpy()) <= self.radius
        return bool(inside and shadow.distance(values, shadow.nearest(values)) <= 1e-6)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a region for two terms."""
        if len(self.center) != 2:
            raise InputError(f"a region can be drawn for two terms; this has {len(self.center)}")
        ax = plots.axes(ax, self._heading(), *self.center.index)
        angles, center = np.linspace(0, 2 * np.pi, 361), self.center.to_numpy()
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        ellipse = center + self.radius * circle @ self._feasible.root.T
        # The center is feasible, so projecting the ellipse traces the region's edge.
        edge = np.array([self._feasible.nearest(point) for point in ellipse])
        ax.fill(*edge.T, facecolor=plots.SHADE, edgecolor=plots.LINE)
        ax.plot(*center, "o", color=plots.LINE)
        return ax


def robust_region(
    fitted: Fitted, labels: list[str], weights: np.ndarray, offset: np.ndarray, alpha: float
) -> Region:
    """Hotelling's ellipsoid around the feasible point nearest the unconstrained estimate.

    Projection brings the center nearer to every feasible truth, so coverage is kept.
    """
    influence = fitted.free.influence @ weights.T
    radius = hotelling_radius(_distinct(fitted, weights), alpha)
    spread = np.transpose(np.linalg.qr(np.asarray(fitted.free.influence), mode="r"))
    shadow = _Shadow(fitted, weights, offset, spread)
    return Region(
        alpha=alpha,
        center=pd.Series(shadow.nearest(shadow.origin), labels),
        covariance=pd.DataFrame(influence.T @ influence, labels, labels),
        radius=float(radius),
        method="robust",
        _feasible=shadow,
    )


def hotelling_radius(freedoms: np.ndarray, alpha: float) -> np.ndarray:
    """In standard errors, for terms with these degrees of freedom (last axis)."""
    q = freedoms.shape[-1]
    freedom = np.maximum(freedoms.mean(axis=-1) - q + 1, 2)
    return np.sqrt(q * (freedom + q - 1) / freedom * special.fdtri(q, freedom, 1 - alpha))


def projected_region(
    fitted: Fitted, labels: list[str], weights: np.ndarray, offset: np.ndarray, alpha: float
) -> Region:
    """The ball around the constrained fit that holds 1 - alpha of the projected bootstrap's errors.

    Zhou (2015, section 4.3) leaves the norm open. This is that of his projection, the loss's
    curvature, which depends neither on units nor on the noisy estimate of the variance.
    """
    _distinct(fitted, weights)
    (law, to_params), errors = jax.device_get(fitted.projected_law())
    spread = to_params @ law.basis
    axes = np.linalg.qr((weights @ spread).T)[0]
    # Scaled so that the radius is in standard errors, on average over the directions.
    spread *= np.linalg.norm(axes.T @ law.basis.T @ law.noise) / np.sqrt(len(weights))
    shadow = _Shadow(fitted, weights, offset, spread)
    distances = np.linalg.norm(np.linalg.solve(shadow.root, weights @ errors), axis=0)
    return Region(
        alpha=alpha,
        center=pd.Series(weights @ fitted.theta + offset, labels),
        covariance=pd.DataFrame(shadow.root @ shadow.root.T, labels, labels),
        radius=float(upper_quantile(distances, alpha)),
        method="projected",
        _feasible=shadow,
    )


def _distinct(fitted: Fitted, weights: np.ndarray) -> np.ndarray:
    """The terms' degrees of freedom, if none of them is a combination of the others."""
    errors, freedoms = fitted.spread(weights)
    influence = fitted.free.influence @ weights.T
    if not errors.all() or np.linalg.matrix_rank(influence / errors) < len(weights):
        raise InputError("the terms repeat each other or are tied by an equality; drop one")
    return freedoms


REGIONS = {"robust": robust_region, "projected": projected_region}
