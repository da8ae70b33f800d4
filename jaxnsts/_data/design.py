"""From a formula and a table, two arrays or one series to a checked regression."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._data.formula import Evaluated, evaluate, split_formula, undefined_factor
from jaxnsts._data.labels import format_label, in_time_order, unknown_name
from jaxnsts._data.tables import as_frame, as_numbers
from jaxnsts._solvers.whitening import rounding_error
from jaxnsts._stored import stored

SPARE_ROWS = 10
"""Rows needed beyond one for each coefficient."""


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A regression in time order: finite float64 arrays, full rank, and not an exact fit."""

    y: np.ndarray
    x: np.ndarray
    response: str
    names: tuple[str, ...]
    labels: pd.Index
    n_dropped: int = 0
    """Rows dropped for missing values. Rows used up by lags are not counted."""
    terms: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    """The columns of each formula term."""
    spec: Any = None
    """Evaluates the formula's right side on new data; ``None`` without a formula."""

    def __len__(self) -> int:
        return len(self.y)

    def __str__(self) -> str:
        regressors = ["1" if name == "Intercept" else name for name in self.terms or self.names]
        return f"{self.response} ~ {' + '.join(regressors)}"

    def rows(self, start: int, stop: int) -> "Design":
        """The same regression on a run of its rows."""
        part = slice(start, stop)
        return dataclasses.replace(self, y=self.y[part], x=self.x[part], labels=self.labels[part])

    def columns(self, terms: str | int | Sequence[str | int]) -> tuple[int, ...]:
        """The columns of the given coefficients or formula terms, or of the given positions."""
        known = {name: (j,) for j, name in enumerate(self.names)} | self.terms
        lookup = {plain_name(name): where for name, where in known.items()} | known
        found: list[int] = []
        for term in [terms] if isinstance(terms, str | int | np.integer) else terms:
            if isinstance(term, int | np.integer) and 0 <= term < len(self.names):
                found.append(int(term))
            elif (where := lookup.get(str(term), lookup.get(plain_name(str(term))))) is not None:
                found += where
            else:
                raise unknown_name("term", term, self.names)
        if not found:
            raise InputError("terms must name at least one term")
        return tuple(sorted(set(found)))


def plain_name(name: str) -> str:
    """A term's name without spaces or backticks, so that ``lag(y,1)`` finds ``lag(y, 1)``."""
    return re.sub(r"[\s`]", "", name)


def build_design(model: Any, data: Any, *, time: Any, missing: str) -> Design:
    """Read ``(formula, data)``, ``(y, X)`` or ``(series, None)`` and check the result."""
    if isinstance(model, Design):
        # Procedures that build on others pass a design that is already checked.
        return model
    return check_design(read_design(model, data, time=time, missing=missing))


def build_series(model: Any, data: Any, *, time: Any, missing: str) -> Design:
    """Read one series: ``(values, None)``, or ``(column or expression, data)``."""
    design = read_design(model, data, time=time, missing=missing)
    if design.names != ("Intercept",):
        raise InputError(f"this procedure takes one series, without regressors; got {design}")
    return check_design(design)


def read_design(model: Any, data: Any, *, time: Any, missing: str) -> Design:
    """``build_design`` without the checks of size and rank."""
    check_choice("missing", missing, ("raise", "drop"))
    if not isinstance(model, str):
        return _from_arrays(model, data, time, missing)
    if data is None:
        raise InputError(f"the formula {model!r} needs a table as the second argument")
    frame = in_time_order(as_frame(data, "data"), time)
    left, right = (evaluate(side, frame) for side in split_formula(model, frame))
    if len(left.names) != 1:
        raise InputError(
            f"the left of the formula must give one numeric column; it gives {len(left.names)}"
            f" ({', '.join(left.names[:3])}). Wrap arithmetic in I(...), and convert text"
        )
    keep, dropped = _usable_rows([left, right], frame, missing)
    y, x, labels = left.values[keep, 0], right.values[keep], frame.index[keep]
    terms = {"Intercept" if term == "1" else term: at for term, at in right.terms.items()}
    return Design(y, x, left.names[0], right.names, labels, dropped, terms, right.spec)


def new_regressors(design: Design, new: Any) -> tuple[np.ndarray, pd.Index]:
    """The design's regressors for the rows of ``new``, which supplies its own lags."""
    frame = as_frame(new, "x")
    if design.spec is not None:
        side = evaluate(design.spec, frame)
        if side.lost:
            time = design.labels.name
            frame = in_time_order(frame, time if time in frame.columns else None)
            side = evaluate(design.spec, frame)
        keep, _ = _usable_rows([side], frame, "raise", remedy="fill it or remove the row")
        return side.values[keep], frame.index[keep]
    if set(design.names) <= set(frame.columns):
        frame = frame[list(design.names)]
    elif frame.shape[1] != len(design.names) or isinstance(new, pd.DataFrame):
        raise InputError(f"the new data must have the columns {', '.join(design.names)}")
    x = as_numbers(frame)
    _finite_rows(x, design.names, frame.index, "raise", remedy="fill it or remove the row")
    return x, frame.index


_DROP = 'correct it, or pass missing="drop" (--missing drop) to leave such rows out'


def _usable_rows(
    sides: list[Evaluated], frame: pd.DataFrame, missing: str, remedy: str = _DROP
) -> tuple[np.ndarray, int]:
    available = np.arange(len(frame)) >= max(side.lost for side in sides)
    finite = [np.isfinite(side.values).all(axis=1) for side in sides]
    bad = available & ~np.logical_and.reduce(finite)
    if bad.any() and missing == "raise":
        row = int(np.argmax(bad))
        for side in sides:
            for (name, lag), holes in side.holes.items():
                if holes[row]:
                    raise _not_finite(name, frame.index, row - lag, remedy)
        side = next(side for side, good in zip(sides, finite, strict=True) if not good[row])
        raise _not_finite(undefined_factor(side, frame, row), frame.index, row, remedy)
    return available & ~bad, int(bad.sum())


def _finite_rows(
    table: np.ndarray, names: Sequence[str], labels: pd.Index, missing: str, remedy: str = _DROP
) -> np.ndarray | slice:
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


def _from_plain_arrays(y: Any, x: Any) -> Design | None:
    """Clean NumPy arrays need none of pandas, which would be a third of a small test's time."""
    arrays = all(type(part) is np.ndarray and part.dtype == np.float64 for part in (y, x))
    if not (arrays and x.ndim == 2 and y.shape == x.shape[:1] and x.shape[1] > 1):
        return None
    if not (np.isfinite(y).all() and np.isfinite(x).all()):
        return None
    names = tuple(f"x{j}" for j in range(x.shape[1]))
    return Design(y.copy(), x.copy(), "y", names, pd.RangeIndex(len(y)))


def _from_arrays(y: Any, x: Any, time: Any, missing: str) -> Design:
    if time is None and (plain := _from_plain_arrays(y, x)):
        return plain
    left = as_frame(y, "y")
    if left.shape[1] != 1:
        raise InputError(
            f"the response must be one series; got {left.shape[1]} columns. "
            "Use a formula to choose one, or screen() to test each"
        )
    right = pd.DataFrame({"Intercept": np.ones(len(left))}) if x is None else as_frame(x, "x")
    if len(left) != len(right):
        raise InputError(f"y has {len(left)} rows but X has {len(right)}; they must match")
    indexed = [part.index for part in (y, x) if isinstance(part, pd.Series | pd.DataFrame)]
    if len(indexed) == 2 and not indexed[0].equals(indexed[1]):
        raise InputError("y and X have different indexes; align them first")
    index = indexed[0] if indexed else left.index
    if isinstance(time, str) and time in right.columns:
        time, right = right[time], right.drop(columns=time)
    table = np.column_stack([as_numbers(left.set_axis(index)), as_numbers(right.set_axis(index))])
    names = (*left.columns, *right.columns)
    ordered = in_time_order(pd.DataFrame(table, index=index, columns=names, copy=False), time)
    table = ordered.to_numpy()
    keep = _finite_rows(table, names, ordered.index, missing)
    table, labels = table[keep], ordered.index[keep]
    return Design(table[:, 0], table[:, 1:], names[0], names[1:], labels, len(left) - len(table))


def check_design(design: Design) -> Design:
    """Refuse too few rows, collinear regressors and a response without noise."""
    n, p = design.x.shape
    if p == 0:
        raise InputError("the model has no regressors; use 'y ~ 1' for a constant mean")
    if n < p + SPARE_ROWS:
        dropped = f" ({design.n_dropped} were dropped as missing)" if design.n_dropped else ""
        raise InputError(
            f"too few rows: {n} usable observations{dropped} for {p} coefficient(s); "
            f"at least {p + SPARE_ROWS} rows are needed. Add data or drop terms"
        )
    found = first_dependent_column(np.column_stack([design.x, design.y]))
    if found is None:
        if len(set(design.names)) < p:
            raise InputError(f"the regressors {design.names} repeat a name; rename them")
        return design
    column, partners = found
    named = ", ".join(repr(design.names[j]) for j in partners)
    if column < p:
        name = design.names[column]
        if not partners:
            raise InputError(f"the regressor {name!r} is zero in every row (collinear); drop it")
        raise InputError(f"the regressors {named}, {name!r} are collinear; drop one of them")
    if all(np.ptp(design.x[:, j]) == 0 for j in partners):
        raise InputError(f"{design.response!r} is constant, so there is no noise to test against")
    raise InputError(
        f"{design.response!r} is exactly linear in {named} (a perfect fit), "
        "so there is no noise to test against"
    )


def first_dependent_column(table: np.ndarray) -> tuple[int, list[int]] | None:
    """The first column that earlier ones reproduce to within rounding, and those earlier ones."""
    columns = np.array(table.T, float, order="C")
    largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    columns /= np.where(largest == 0, 1, largest)[:, None]
    # Most tables are plainly of full rank. Showing that without BLAS is quick, and leaves none of
    # its threads spinning on the cores that the bootstrap is about to need.
    if np.linalg.eigvalsh(np.einsum("an,bn->ab", columns, columns))[0] > 1e-9 * len(table):
        return None
    factor = np.linalg.qr(columns.T, mode="r") / np.sqrt(len(table))
    for column in range(table.shape[1]):
        weights = np.abs(np.linalg.solve(factor[:column, :column], factor[:column, column]))
        # Twice as strict as ``whiten``, so that the error which can name the column comes first.
        rounding = 2 * rounding_error(1 + weights.sum())
        if abs(factor[column, column]) <= rounding:
            share = weights * np.abs(np.diagonal(factor))[:column]
            return column, np.flatnonzero(share > 1e3 * rounding).tolist()
    return None
