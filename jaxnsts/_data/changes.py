"""A regression with a column added for each change in a coefficient, at given dates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnsts._data.clock import Clock
from jaxnsts._data.design import Design, first_dependent_column
from jaxnsts._data.labels import format_label
from jaxnsts._stored import stored


class Changed(NamedTuple):
    """The wider regression. ``weights[r] @ params`` are the original coefficients in regime r."""

    design: Design
    weights: np.ndarray


@stored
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
        wider: dict[str, Any] = {"x": table[:, kept], "names": tuple(names[j] for j in kept)}
        wider["regimes"] = Regimes(design, self, tuple(breaks), tuple(kept))
        return Changed(
            dataclasses.replace(design, **wider, terms={}, spec=None), weights[..., kept]
        )


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Regimes:
    """How a wider regression came from the user's own, so that new rows can be widened too."""

    design: Design
    change: Change
    breaks: tuple[int, ...]
    kept: tuple[int, ...]

    def widened(self, rows: Design) -> np.ndarray:
        """The wider regressors of some ``rows`` of the user's regression."""
        x, parts = self.design.x, [rows.x]
        if self.change.anchor is None:
            places, sample = self._places(rows), self._places(self.design)
        else:
            # A broken line is a function of its own term, whatever the labels.
            [column] = self.change.columns
            way = np.sign(x[-1, column] - x[0, column])
            places, sample = way * rows.x[:, column], way * x[:, column]
        for index in self.breaks:
            after = places > sample[index - 1]
            parts.append(after[:, None] * (rows.x @ self.change.moves(x, index)))
        return np.hstack(parts)[:, self.kept]

    def _places(self, rows: Design) -> np.ndarray:
        """Where the rows lie in time. Those whose labels do not say follow the sample."""
        old, new = self.design.named_labels, rows.labels
        clock, later = Clock.of(old), np.full(len(new), np.inf)
        if old.name is None and old.dtype.kind == "i" and new.dtype.kind not in "if":
            return later
        if rows is self.design or new.name is not None or new.dtype.kind != "i":
            return clock.positions(new)
        if old.dtype.kind not in "if":
            return later
        if new.min() > self.design.reach:
            return clock.positions(new) if new.min() >= old[0] else later
        # Any new table is numbered from 0, so such numbers count only with the sample's own values.
        at = old.get_indexer(new)
        same = (at >= 0).any() and np.allclose(rows.x[at >= 0], self.design.x[at[at >= 0]])
        telling = old.isin(new).all() or 2 * len(np.unique(self.design.x, axis=0)) > len(old)
        return clock.positions(new) if same and telling else later
