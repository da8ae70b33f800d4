"""Rows with missing values: refuse them by name, or drop and count them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import Clock
from jaxnsts._data.formula import Evaluated, undefined_factor
from jaxnsts._data.labels import format_label

_DROP = 'correct it, or pass missing="drop" (--missing drop) to leave such rows out'


def usable_rows(
    sides: list[Evaluated], frame: pd.DataFrame, missing: str, remedy: str = _DROP
) -> tuple[np.ndarray, int]:
    """A mask of the rows that every side can evaluate, and how many others were dropped."""
    available = np.arange(len(frame)) >= max(side.lost for side in sides)
    finite = [np.isfinite(side.values).all(axis=1) for side in sides]
    bad = available & ~np.logical_and.reduce(finite)
    if bad.any() and missing == "raise":
        row = int(np.argmax(bad))
        for side in sides:
            for (name, lag), holes in side.holes.items():
                if holes[row] and row - lag < len(frame):
                    raise _not_finite(name, frame.index, row - lag, remedy)
        side = next(side for side, good in zip(sides, finite, strict=True) if not good[row])
        raise _not_finite(undefined_factor(side, frame, row), frame.index, row, remedy)
    return available & ~bad, int(bad.sum())


def finite_rows(
    table: np.ndarray, names: Sequence[str], labels: pd.Index, missing: str, remedy: str = _DROP
) -> np.ndarray | slice:
    """The same rows for a table of numbers."""
    finite = np.isfinite(table)
    if finite.all():
        return slice(None)
    if missing == "raise":
        row, column = np.argwhere(~finite)[0]
        raise _not_finite(names[column], labels, row, remedy)
    return finite.all(axis=1)


def _not_finite(name: str, labels: pd.Index, row: int, remedy: str) -> InputError:
    label = format_label(labels[row])
    where = f"row {row}" if label == str(row) else f"{label} (row {row}, counting from 0)"
    return InputError(f"{name!r} is missing (NaN) or infinite, first at {where}; {remedy}")


def across_gaps(labels: pd.Index, reach: int) -> np.ndarray:
    """A mask of the rows whose lags, of up to ``reach`` rows, cross a gap in the labels."""
    passed = np.cumsum(Clock.of(labels).gaps(labels))
    return np.r_[np.zeros(reach, bool), passed[reach:] > passed[:-reach]]
