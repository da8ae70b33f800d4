"""Remove equality constraints by substitution, so that inference sees only free coefficients."""

import dataclasses
from typing import Any

import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._data.constraints import Inequalities
from jaxnsts._data.design import Design
from jaxnsts._solvers.rows import response
from jaxnsts._stored import stored

Pair = tuple[np.ndarray, np.ndarray]


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Reduced:
    """The regression of ``y`` on ``x`` in free coefficients: beta = origin + basis @ theta."""

    y: np.ndarray
    x: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    constraints: Pair | None
    """The remaining inequalities, on theta."""
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None

    @property
    def target(self) -> Any:
        """``y`` as the core takes it."""
        return response(self.y, self.weights, self.offset)

    def expand(self, theta: np.ndarray) -> np.ndarray:
        """The coefficients that ``theta`` stands for."""
        return self.origin + self.basis @ theta

    def restrict(self, normals: np.ndarray, bounds: np.ndarray) -> Pair:
        """Inequalities on beta as inequalities on theta."""
        return _difference(normals, self.basis), _difference(
            np.column_stack([bounds, normals]), np.r_[1, -self.origin]
        )


def reduce_design(design: Design, limits: Inequalities | None) -> Reduced:
    """Solve each equality for one coefficient and substitute it."""
    p = len(design.names)
    reduced = Reduced(
        design.y, design.x, np.zeros(p), np.eye(p), None, design.weights, design.offset
    )
    if limits is None:
        return reduced
    equal = limits.equalities()
    sizes = np.abs(design.x).max(axis=0)
    for normal, bound in zip(limits.normals[equal], limits.bounds[equal], strict=True):
        (row,), (value,) = reduced.restrict(normal[None], bound[None])
        if not row.any():
            continue
        pivot = np.argmax(np.abs(row) / (sizes @ np.abs(reduced.basis)))
        column = reduced.basis[:, pivot] / row[pivot]
        basis = np.delete(reduced.basis - np.outer(column, row), pivot, axis=1)
        reduced = dataclasses.replace(reduced, origin=reduced.origin + value * column, basis=basis)
    normals, bounds = reduced.restrict(*limits.pair)
    live = normals.any(axis=1)
    if (bounds[~live] > 0).any():
        raise InputError(Status.INFEASIBLE.message)
    if not reduced.basis.size:
        raise InputError("the constraints fix every coefficient, so there is nothing to estimate")
    fixed = design.x @ reduced.origin
    return dataclasses.replace(
        reduced,
        y=design.y - fixed if design.offset is None else design.y,
        offset=None if design.offset is None else design.offset + fixed,
        x=design.x @ reduced.basis,
        constraints=(normals[live], bounds[live]) if live.any() else None,
    )


def _difference(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, with exact zeros where the terms cancel."""
    product = left @ right
    return np.where(np.abs(product) <= 1e-13 * (np.abs(left) @ np.abs(right)), 0.0, product)
