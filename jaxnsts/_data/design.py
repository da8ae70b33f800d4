"""From a formula and a table, two arrays or one series to a checked regression."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._data.formula import evaluate, refuse_rounding_error
from jaxnsts._data.helpers import IN_TIME, INTERVENTIONS
from jaxnsts._data.labels import (
    format_label,
    in_time_order,
    paired,
    unknown_name,
    warn_of_newest_first,
)
from jaxnsts._data.levels import shown
from jaxnsts._data.missing import across_gaps, finite_rows, usable_rows
from jaxnsts._data.syntax import backtick_hint, calls, split_formula
from jaxnsts._data.tables import (
    as_dates,
    as_frame,
    as_numbers,
    dimensions,
    has_index,
    made_up_names,
    with_levels,
)
from jaxnsts._solvers.rows import response
from jaxnsts._solvers.whitening import rounding_error
from jaxnsts._stored import stored

SPARE_ROWS = 10
"""Rows needed beyond one for each coefficient."""
_ADDED = ["(weights)", "(offset)"]
"""The columns that hold these while the rows are put in order, if they came as numbers."""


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
    calendar: pd.Index | None = None
    """The labels of all the table's rows, unless any gaps in them have been allowed for."""
    reach: int = 0
    """The longest lag."""
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    offset_spec: Any = None
    extras: dict[str, str] | None = None
    """How the weights and the offset were given, for a result's settings."""
    regimes: Any = None
    """For a regression with a term for each change, the ``Regimes`` that made it."""
    parts: str | None = None
    """The names of the levels of labels that are tuples, as in "year,month"."""

    def __post_init__(self) -> None:
        if (labels := shown(self.labels)) is not self.labels:
            object.__setattr__(self, "parts", self.labels.name)
            object.__setattr__(self, "labels", labels)

    def __len__(self) -> int:
        return len(self.y)

    def __str__(self) -> str:
        regressors = ["1" if name == "Intercept" else name for name in self.terms or self.names]
        return f"{self.response} ~ {' + '.join(regressors)}"

    @property
    def target(self) -> Any:
        """``y`` as the core takes it, with any weights and offset."""
        return response(self.y, self.weights, self.offset)

    @property
    def named_labels(self) -> pd.Index:
        """The labels as the clock takes them, with the names of any levels."""
        return self.labels if self.parts is None else self.labels.rename(self.parts)

    def rows(self, start: int, stop: int) -> "Design":
        """The same regression on a run of its rows."""
        return dataclasses.replace(self.taking(slice(start, stop)), calendar=None)

    def taking(self, rows: slice | np.ndarray) -> "Design":
        """The same regression on some of its rows."""
        held = {name: getattr(self, name) for name in ("y", "x", "labels", "weights", "offset")}
        return dataclasses.replace(self, **{k: v[rows] for k, v in held.items() if v is not None})

    def columns(self, terms: str | int | Sequence[str | int]) -> tuple[int, ...]:
        """The columns of the given coefficients or formula terms, or of the given positions."""
        known = {name: (j,) for j, name in enumerate(self.names)} | self.terms
        lookup = {plain_name(name): where for name, where in known.items()} | known
        if "Intercept" in known:
            lookup.setdefault("1", known["Intercept"])  # as the summary writes it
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
    return re.sub(r"[\s`]|\.0(?=\])", "", name).replace('"', "'")


def build_design(model: Any, data: Any, *, time: Any, missing: str, **extras: Any) -> Design:
    """Read ``(formula, data)``, ``(y, X)`` or ``(series, None)`` and check the result.

    The ``extras`` are ``weights`` and ``offset``: each an expression, numbers or ``None``.
    """
    if isinstance(model, Design):
        # Procedures that build on others pass a design that is already checked.
        return model
    return check_design(read_design(model, data, time=time, missing=missing, **extras))


def build_series(model: Any, data: Any, *, time: Any, missing: str) -> Design:
    """Read one series: ``(values, None)``, or ``(column or expression, data)``."""
    design = read_design(model, data, time=time, missing=missing)
    if design.names != ("Intercept",):
        raise InputError(f"this procedure takes one series, without regressors; got {design}")
    return check_design(design)


def read_design(model: Any, data: Any, *, time: Any, missing: str, **extras: Any) -> Design:
    """``build_design`` without the checks of size and rank."""
    check_choice("missing", missing, ("raise", "drop"))
    extras = {name: given for name, given in extras.items() if given is not None}
    if not isinstance(model, str):
        return _weighted(_from_arrays(model, data, time, missing, extras), extras)
    if data is None:
        raise InputError(f"the formula {model!r} needs a table as the second argument")
    frame, texts = as_frame(data, "data"), {}
    for name, given in extras.items():
        if not isinstance(given, str):
            frame = frame.assign(**{f"({name})": _numbers(given, name, frame, has_index(data))})
        texts[name] = given if isinstance(given, str) else f"({name})"
    frame = model_table(" + ".join([model, *texts.values()]), frame, time, has_index(data))
    try:
        return _weighted(_from_formula(model, frame, missing, texts), extras)
    except InputError as error:
        if hint := backtick_hint(model, frame):
            raise InputError(f"{error}{hint}") from error
        raise


def model_table(model: str, data: Any, time: Any, indexed: bool | None = None) -> pd.DataFrame:
    """The table in time order. Terms in time take their labels from its one column of dates."""
    frame = with_levels(as_frame(data, "data"), re.findall(r"\w+", model))
    by_row = re.search(rf"\b({'|'.join(INTERVENTIONS)})\(\s*\d{{1,3}}\s*\)", model)
    if time is None and calls(model, IN_TIME) and not by_row:
        time = date_column(frame)
    if time is None and isinstance(frame.index, pd.RangeIndex) and frame.index.step > 0:
        warn_of_newest_first(frame)
    return in_time_order(frame, time, has_index(data) if indexed is None else indexed)


def date_column(frame: pd.DataFrame) -> str | None:
    """The table's one column of dates, if its index holds only row numbers."""
    if frame.index.name is not None or frame.index.dtype.kind != "i":
        return None
    found = [name for name, column in frame.items() if as_dates(column) is not None]
    return found[0] if len(found) == 1 else None


def _from_formula(model: str, frame: pd.DataFrame, missing: str, texts: dict[str, str]) -> Design:
    formulas = list(split_formula(model, frame.drop(columns=_ADDED, errors="ignore")))
    for text in texts.values():
        formulas.append(split_formula(text if text in frame else f"{{{text}}}", frame)[0])
    sides = [evaluate(formula, frame) for formula in formulas]
    for side, role in zip(sides, ["the left of the formula", None, *texts], strict=True):
        if role and len(side.names) != 1:
            raise InputError(
                f"{role} must give one numeric column; it gives {len(side.names)}"
                f" ({', '.join(side.names[:3])}). Wrap arithmetic in I(...), and convert text"
            )
    keep, dropped = usable_rows(sides, frame, missing)
    reach, calendar = max(side.lost for side in sides), frame.index
    if reach and missing == "drop":
        stale = keep & across_gaps(frame.index, reach)
        keep, dropped, calendar = keep & ~stale, dropped + int(stale.sum()), None
    if keep.any() and not keep.all() and sides[1].has_categories:
        sides[1] = evaluate(formulas[1], frame, keep)
    left, right = sides[:2]
    for side in (left, right):
        refuse_rounding_error(side, frame, keep)
    extras = dict(zip(texts, sides[2:], strict=True))
    return Design(
        y=left.values[keep, 0],
        x=right.values[keep],
        response=left.names[0],
        names=right.names,
        labels=frame.index[keep],
        n_dropped=dropped,
        terms={"Intercept" if term == "1" else term: at for term, at in right.terms.items()},
        spec=right.spec,
        calendar=calendar,
        reach=reach,
        weights=extras["weights"].values[keep, 0] if "weights" in extras else None,
        offset=extras["offset"].values[keep, 0] if "offset" in extras else None,
        offset_spec=None if texts.get("offset", _ADDED[1]) in _ADDED else extras["offset"].spec,
    )


def _numbers(given: Any, name: str, frame: pd.DataFrame, indexed: bool) -> np.ndarray:
    """A number for each of the table's rows."""
    if isinstance(given, str):
        raise InputError(f"{name}={given!r} needs a formula and a table; with arrays, give numbers")
    given = np.full(len(frame), given) if dimensions(given, name) == 0 else given
    table = as_frame(paired(given, frame.index, name) if indexed else given, name)
    if table.shape != (len(frame), 1):
        raise InputError(
            f"{name} must name a column or hold a number for each of {len(frame)} rows"
        )
    return as_numbers(table)[:, 0]


def _weighted(design: Design, extras: dict[str, Any]) -> Design:
    """Rows of no weight are left out, and counted as dropped."""
    if extras:
        given = {name: each if isinstance(each, str) else "given" for name, each in extras.items()}
        design = dataclasses.replace(design, extras=given)
    if design.weights is None or (kept := design.weights > 0).all():
        return design
    if (negative := np.flatnonzero(design.weights < 0)).size:
        raise InputError(
            f"weights must not be negative; got {design.weights[negative[0]]:g} at "
            f"{format_label(design.labels[negative[0]])}"
        )
    dropped = design.n_dropped + int((~kept).sum())
    return dataclasses.replace(design.taking(kept), n_dropped=dropped)


def _from_plain_arrays(y: Any, x: Any) -> Design | None:
    """Clean NumPy arrays need none of pandas, which would be a third of a small test's time."""
    given = [y] if x is None else [y, x]
    if not all(type(part) is np.ndarray and part.dtype == np.float64 for part in given):
        return None
    columns = np.ones((y.size, 1)) if x is None else x.copy()
    if columns.ndim != 2 or y.shape != columns.shape[:1]:
        return None
    if not all(np.isfinite(part).all() for part in given):
        return None
    names = ["Intercept"] if x is None else made_up_names("x", columns.shape[1])
    return Design(y.copy(), columns, "y", tuple(names), pd.RangeIndex(len(y)))


def _from_arrays(y: Any, x: Any, time: Any, missing: str, extras: dict[str, Any]) -> Design:
    if time is None and not extras and (plain := _from_plain_arrays(y, x)):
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
    left, right = left.set_axis(index), right.set_axis(index)
    added = [_numbers(given, name, left, bool(indexed)) for name, given in extras.items()]
    table = np.column_stack([as_numbers(left), as_numbers(right), *added])
    names, end = (*left.columns, *right.columns, *extras), 1 + right.shape[1]
    frame = pd.DataFrame(table, index=index, columns=names, copy=False)
    ordered = in_time_order(frame, time, bool(indexed))
    table = ordered.to_numpy()
    keep = finite_rows(table, names, ordered.index, missing)
    table, labels = table[keep], ordered.index[keep]
    more: dict[str, Any] = dict(zip(extras, table[:, end:].T, strict=True))
    parts = table[:, 0], table[:, 1:end], names[0], names[1:end], labels, len(left) - len(table)
    return Design(*parts, calendar=ordered.index, **more)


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
    # Columns beyond the number of rows add nothing.
    factor = np.pad(factor, ((0, len(columns) - len(factor)), (0, 0)))
    for column in range(table.shape[1]):
        weights = np.abs(np.linalg.solve(factor[:column, :column], factor[:column, column]))
        # Twice as strict as ``whiten``, so that the error which can name the column comes first.
        rounding = 2 * rounding_error(1 + weights.sum())
        if abs(factor[column, column]) <= rounding:
            share = weights * np.abs(np.diagonal(factor))[:column]
            return column, np.flatnonzero(share > 1e3 * rounding).tolist()
    return None
