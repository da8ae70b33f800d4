"""A regression with a column added for each change in a coefficient, at given dates."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnsts._data.design import Design, first_dependent_column
from jaxnsts._data.labels import format_label


class Changed(NamedTuple):
    """The wider regression. ``weights[r] @ params`` are the original coefficients in regime r."""

    design: Design
    weights: np.ndarray


class Change(NamedTuple):
    """What a break does: it moves the coefficients of ``columns``, or bends the line in one."""

    columns: tuple[int, ...]
    anchor: int | None = None
    """For a kink, the column of the intercept, which moves so that the line stays joined."""

    def moves(self, x: np.ndarray, index: int) -> np.ndarray:
        """(p, q): from the coefficients of the break after ``index`` rows to the original ones."""
        moves = np.eye(x.shape[1])[:, self.columns]
        if self.anchor is not None:
            moves[self.anchor] = -x[index - 1, self.columns] / x[0, self.anchor]
        return moves

    def added(self, x: np.ndarray, breaks: Sequence[int]) -> np.ndarray:
        """(n, q k): the columns of these breaks."""
        parts, own = [x[:, :0]], x[:, self.columns]
        for index in breaks:
            parts.append(own - own[index - 1] * (self.anchor is not None))
            parts[-1][:index] = 0
        return np.hstack(parts)

    def loosened(self) -> "Change":
        """A kink whose line may also jump. To first order, that is one whose date may move."""
        return self if self.anchor is None else Change((self.anchor, *self.columns))

    def applied(self, design: Design, breaks: Sequence[int]) -> Changed:
        """A change that the rows cannot tell from the other terms is left out."""
        x, p = design.x, len(design.names)
        names = list(design.names) + [
            f"change in {design.names[j]} after {format_label(design.labels[index - 1])}"
            for index in breaks
            for j in self.columns
        ]
        table, kept = np.hstack([x, self.added(x, breaks)]), list(range(len(names)))
        while found := first_dependent_column(table[:, kept]):
            del kept[found[0]]
        weights, q = np.tile(np.eye(p, len(names)), (len(breaks) + 1, 1, 1)), len(self.columns)
        for number, index in enumerate(breaks):
            weights[number + 1 :, :, p + number * q : p + (number + 1) * q] = self.moves(x, index)
        wider = {"x": table[:, kept], "names": tuple(names[j] for j in kept)}
        return Changed(
            dataclasses.replace(design, **wider, terms={}, spec=None), weights[..., kept]
        )
