"""A design under its loss: the responses that a link allows, and the rows as least squares."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label
from jaxnsts._runtime.driver import padded
from jaxnsts._runtime.run import check_status, in_float64
from jaxnsts._solvers.losses import SQUARED, Family, Loss, Lq, Quantile
from jaxnsts.core._inference.linear import linearise

_linearise = padded(linearise)
_WIDEST_OFFSET = 100
"""No exposures differ by a factor of e to this power."""


def under(design: Design, losses: Sequence[Loss]) -> Design:
    """The design, checked for these losses. Under a link it always has weights and an offset."""
    if not any(isinstance(loss, Family) for loss in losses):
        return design
    loss, y = losses[0], design.y
    if len(losses) > 1 or not isinstance(loss, Family):
        raise InputError("Poisson() and Binomial() model another scale, so each must stand alone")
    if (bad := np.flatnonzero((y < 0) | (y > loss._most))).size:
        raise InputError(
            f"{loss!r} needs {loss._needs}, but {design.response!r} is {y[bad[0]]:g} at "
            f"{format_label(design.labels[bad[0]])}"
        )
    if design.offset is not None and np.ptp(design.offset) > _WIDEST_OFFSET:
        raise InputError(
            f"under {loss!r} the offset is on a log scale, but this one runs from "
            f"{design.offset.min():g} to {design.offset.max():g}; give log(exposure)"
        )
    if terms := separating_terms(design, loss):
        raise InputError(
            f"separation: {', '.join(map(repr, terms))} can fit some rows of {design.response!r} "
            f"perfectly, so the estimate under {loss!r} is infinite; drop that term, or merge its "
            "rare levels"
        )
    weights = np.ones(len(y)) if design.weights is None else design.weights
    offset = np.zeros(len(y)) if design.offset is None else design.offset
    return dataclasses.replace(design, weights=weights, offset=offset)


def separating_terms(design: Design, loss: Family) -> list[str]:
    """Those along which the likelihood rises for ever (Albert and Anderson, 1984)."""
    signs = (design.y == loss._most) - 1.0 * (design.y == 0)
    if not signs.any():
        return []
    sizes = np.abs(design.x).max(axis=0)
    axes, root = np.linalg.qr(design.x / sizes)
    # The direction must leave the rows inside the range as they are.
    spread, turn = np.linalg.eigh(axes[signs == 0].T @ axes[signs == 0])
    free = turn[:, spread < 1e-13]
    if not free.size:
        return []
    from scipy.optimize import linprog

    edge = (signs[:, None] * axes)[signs != 0] @ free * np.sqrt(len(signs))
    # A few rows usually show that there is no such direction; those that break it are then added.
    rows = np.arange(0, len(edge), max(len(edge) // 200, 1))
    while True:
        found = linprog(-edge.sum(axis=0), -edge[rows], np.zeros(len(rows)), bounds=(-1, 1))
        if found.status != 0 or -found.fun < 1e-5:
            return []
        margins = edge @ found.x
        broken = np.setdiff1d(np.flatnonzero(margins < -1e-7), rows)
        if not broken.size:
            break
        rows = np.r_[rows, broken[np.argsort(margins[broken])[:200]]]
    parts = np.abs(np.linalg.solve(root, free @ found.x))
    names = [
        name for name, part in zip(design.names, parts, strict=True) if part > 1e-6 * parts.max()
    ]
    return [name for name in names if name != "Intercept"] or names


def as_least_squares(design: Design, loss: Loss) -> Design:
    """Without weights, offset or link: the rows on which breaks and patterns are looked for."""
    if isinstance(loss, Family):
        return linearised(design, loss)
    y = design.y if design.offset is None else design.y - design.offset
    if design.weights is None:
        return design if design.offset is None else _plain(design, y, design.x)
    scales = design.weights ** (
        1 / getattr(loss, "q", 1) if isinstance(loss, Quantile | Lq) else 0.5
    )
    return _plain(design, scales * y, scales[:, None] * design.x)


def linear_loss(loss: Loss) -> Loss:
    """The loss that goes with ``as_least_squares``."""
    return SQUARED if isinstance(loss, Family) else loss


@in_float64
def linearised(design: Design, loss: Loss) -> Design:
    """The least squares problem with the same fit and scores."""
    y, scales, status = jax.device_get(_linearise(design.target, design.x, loss=loss))
    check_status(status)
    return _plain(design, y[: len(design)], scales[: len(design), None] * design.x)


def _plain(design: Design, y: np.ndarray, x: np.ndarray) -> Design:
    return dataclasses.replace(design, y=y, x=x, weights=None, offset=None, offset_spec=None)


def mean_response(design: Design, loss: Loss, fitted: np.ndarray) -> np.ndarray:
    """The response that goes with these values of ``x @ params``."""
    total = fitted if design.offset is None else fitted + design.offset
    return loss._mean(total) if isinstance(loss, Family) else total


def near_response(design: Design, loss: Loss, linear: Design, fitted: np.ndarray) -> np.ndarray:
    """The same for a fit to the ``linear`` problem, through the link's tangent."""
    if not isinstance(loss, Family):
        return mean_response(design, loss, fitted)
    whole = design.x @ np.linalg.lstsq(linear.x, linear.y)[0]
    slope = loss._variance(whole + design.offset)
    return (mean_response(design, loss, whole) + slope * (fitted - whole)).clip(0, loss._most)
