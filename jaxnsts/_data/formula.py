"""Evaluate formulas with formulaic, keeping every row so that none is lost unnoticed."""

import contextlib
import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from formulaic.errors import DataMismatchWarning

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import Clock, in_zone
from jaxnsts._data.helpers import FUNCTIONS, IN_TIME, Days, TimeTerms
from jaxnsts._data.labels import single_column
from jaxnsts._data.syntax import LABELS, calls, compared, first_line, python_tree, reads
from jaxnsts._data.tables import as_dates, numeric_column
from jaxnsts._stored import stored

_HANDLES_MISSING = re.compile(r"\b(isna|isnan|isnull|notna|fillna|ffill|nan_to_num|interpolate)\(")
_MAY_POOL_ROWS = re.compile(r"\.[A-Za-z]|\[|\b(len|min|max|sum)\(")
_MEANT_ROW_BY_ROW = re.compile(r"truth value of|ufunc 'invert'|'r?(and|or)_'|for [&|]:")
_FAINT = 1e-3
"""A computed column that never exceeds this is checked for being rounding error."""


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """Evaluates the same terms, with the same categories and centres, on other data."""

    model: Any
    columns: tuple[str, ...]
    categories: dict[str, pd.Index]
    clock: Clock | None = None
    """That of the fit's labels, if a term reads them."""
    sample: pd.DataFrame | None = None
    """The fit's columns, if a term may depend on all of their rows."""
    zones: dict[str, Any] | None = None
    """The time zone, or ``None``, of each of the fit's columns of dates."""


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluated:
    """One side of a formula on every row. Rows that could not be evaluated are NaN."""

    values: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    """The columns of each term; a categorical term has several."""
    holes: dict[tuple[str, int], np.ndarray]
    """For each data column and lag used, the rows that read a missing or infinite value."""
    lost: int
    """Leading rows that ``lag`` and ``diff`` use up."""
    spec: Spec

    @property
    def has_categories(self) -> bool:
        """Whether its columns depend on which rows are used."""
        kinds = (kind.value for kind, _ in self.spec.model.encoder_state.values())
        return "categorical" in kinds

    def term_of(self, column: int) -> str:
        """The term that a column belongs to."""
        return next(term for term, columns in self.terms.items() if column in columns)


def evaluate(
    side: Any, frame: pd.DataFrame, used: np.ndarray | None = None, jitter: float = 0.0
) -> Evaluated:
    """Evaluate one side of a formula, or the ``Spec`` of an earlier evaluation.

    Only the ``used`` rows supply categories. ``jitter`` moves each input by that share of itself.
    """
    n, earlier = len(frame), side if isinstance(side, Spec) else None
    side = earlier.model if earlier else side
    factors = [factor for term in getattr(side, "formula", side) for factor in term.factors]
    code = " ".join(each.expr for each in factors if each.eval_method.value == "python")
    columns, holes, lost = _inputs(factors, frame, earlier, used)
    context = FUNCTIONS | {name: c for name, c in columns.items() if isinstance(c, Days)}
    clock = earlier.clock if earlier else None
    if calls(code, IN_TIME):
        clock, rows = clock or Clock.of(frame.index), np.ones(n, bool) if used is None else used
        helpers = TimeTerms(clock, frame.index, None if earlier else rows)
        context = {name: getattr(helpers, name) for name in IN_TIME} | context
    data = {name: column for name, column in columns.items() if not isinstance(column, Days)}
    if jitter:
        context["pi"] *= 1 + jitter
        noise = 1 + jitter * np.random.default_rng(0).normal(size=n)
        data |= {name: c * noise for name, c in data.items() if isinstance(c, np.ndarray)}
    table = pd.DataFrame(data, index=pd.RangeIndex(n))
    matrix = _matrix(side, table, context, used)
    holes |= _undefined_operands(factors, table, context)
    values = np.full((n, matrix.shape[1]), np.nan)
    values[matrix.index] = matrix.to_numpy(dtype=float)
    # A comparison such as x > 0 would turn a missing value into False.
    for rows in holes.values():
        values[rows] = np.nan
    values[:lost] = np.nan
    indices = {str(term): tuple(at) for term, at in matrix.model_spec.term_indices.items()}
    levels = {name: c.categories for name, c in columns.items() if isinstance(c, pd.Categorical)}
    sample = None
    if _MAY_POOL_ROWS.search(code) and not earlier:
        sample = frame[[name for name in columns if name in frame.columns]].copy()
    zones = {k: getattr(c.dates.dtype, "tz", None) for k, c in context.items() if type(c) is Days}
    spec = Spec(matrix.model_spec, tuple(columns), levels, clock, sample, zones)
    return Evaluated(values, tuple(matrix.columns), indices, holes, lost, spec)


def lost_rows(spec: Spec, frame: pd.DataFrame) -> int:
    """The rows that its lags would use up, however few the table has."""
    names = {*frame.columns, *spec.columns}
    factors = (factor for term in spec.model.formula for factor in term.factors)
    return max((lag for each in factors for _, lag in reads(each, names, 10**9)), default=0)


def _inputs(
    factors: list[Any], frame: pd.DataFrame, earlier: Spec | None, used: np.ndarray | None
) -> tuple[dict[str, Any], dict[tuple[str, int], np.ndarray], int]:
    """The columns that the factors read, their ``holes``, and the rows ``lost``."""
    n, names = len(frame), {*frame.columns, *frame.index.names}
    columns: dict[str, Any] = {}
    holes, lags = {}, dict[str, set[int]]()
    for factor in factors:
        for name, lag in reads(factor, names, n):
            lags.setdefault(name, set()).add(lag)
            if name == LABELS:
                continue
            if name not in columns:
                columns[name] = _column(frame, name, earlier)
            column = columns[name]
            bad = column.isna() if isinstance(column, pd.Categorical) else ~np.isfinite(column)
            if (lag < 0 or bad.any()) and not _HANDLES_MISSING.search(factor.expr):
                holes[name, lag] = _moved(np.asarray(bad), lag, beyond=lag < 0)
    for name, column in columns.items():
        if used is not None and isinstance(column, pd.Categorical):
            read = np.any([_moved(used, -lag, beyond=False) for lag in lags[name]], axis=0)
            codes = np.where(read, column.codes, -1)
            columns[name] = pd.Categorical.from_codes(codes, dtype=column.dtype)
            columns[name] = columns[name].remove_unused_categories()
    return columns, holes, max((max(0, *each) for each in lags.values()), default=0)


def _undefined_operands(
    factors: list[Any], table: pd.DataFrame, context: dict
) -> dict[tuple[str, int], np.ndarray]:
    """The rows in which a comparison such as ``log(x) > 0`` has nothing to compare."""
    holes = {}
    for factor in factors:
        if factor.eval_method.value == "python" and not _HANDLES_MISSING.search(factor.expr):
            for code in compared(python_tree(factor)):
                if calls(code, ("scale", "standardize")):
                    continue  # without the fit's spread, one new row would be undefined
                # One that is no column, such as a date, has no rows to miss.
                with contextlib.suppress(InputError):
                    defined = _matrix(f"0 + I({code})", table, context, None).index
                    holes[code, 0] = ~table.index.isin(defined)
    return holes


def _moved(marks: np.ndarray, lag: int, beyond: bool) -> np.ndarray:
    """The marks ``lag`` rows later; rows from outside the table get ``beyond``."""
    padded = np.pad(marks, abs(lag), constant_values=beyond)
    return padded[abs(lag) - lag :][: len(marks)]


def _matrix(side: Any, table: pd.DataFrame, context: dict, used: np.ndarray | None) -> Any:
    unused = set() if used is None else set(np.flatnonzero(~used).tolist())
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = model_matrix(side, table, context=context, drop_rows=unused)
            if any(kind.kind == "c" for kind in matrix.dtypes):
                raise TypeError("it gives complex numbers")
            matrix.to_numpy(dtype=float)
            return matrix
    except DataMismatchWarning as error:
        found = re.sub(r"np\.\w+\((.*?)\)", r"\1", "".join(re.findall(r"{(.*)}", str(error))))
        raise InputError(f"a term has the new category {found}") from error
    except Exception as error:  # a formula is the user's code, and can raise anything
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        reason = first_line(error)
        if _MEANT_ROW_BY_ROW.search(reason):
            reason = reason.partition(" [")[0] + (
                " Write conditions as (a > 0) & (b == 1), with | for or and ~ for not, and the "
                "larger of two values as np.maximum(a, 0)"
            )
        raise InputError(f"the formula cannot be evaluated: {reason}") from error


def undefined_factor(side: Evaluated, frame: pd.DataFrame, row: int) -> str:
    """The first term that is NaN or infinite in ``row``."""
    for term in side.spec.model.formula:
        alone = evaluate(Formula([term]), frame)
        if not np.isfinite(alone.values[row]).all():
            return str(term)
    return side.names[0]


def refuse_rounding_error(side: Evaluated, frame: pd.DataFrame, used: np.ndarray) -> None:
    """Units may make a term tiny, but then the last bits of its inputs do not decide it."""
    sizes = np.abs(side.values[used])
    faint = [j for j in np.flatnonzero(sizes.max(axis=0, initial=0) < _FAINT) if sizes[:, j].any()]
    if not any(side.names[j] not in frame.columns for j in faint):
        return
    try:
        moved = evaluate(side.spec, frame, jitter=2e-15).values[used]
    except InputError:
        return  # a number that serves as a category is no longer one
    for j in faint:
        jumps = np.abs(moved[:, j] - side.values[used, j]) > 0.2 * sizes[:, j].mean()
        if jumps.mean() > 0.4 and len(np.unique(sizes[:, j])) > 2:
            raise InputError(
                f"the term {side.names[j]!r} is zero but for rounding error; drop it, or check "
                "its units (a wave of 12 rows is sin(2*pi*t/12))"
            )


def _column(frame: pd.DataFrame, name: str, earlier: Spec | None) -> Any:
    if name not in frame.columns and name in frame.index.names:
        column = pd.Series(frame.index.get_level_values(name), frame.index)
    elif name not in frame.columns and name in IN_TIME:
        raise InputError(f"there is no column {name!r}; the helper is written {name}(...)")
    else:
        column = single_column(frame, name)
    if earlier and (levels := earlier.categories.get(name)) is not None:
        unseen = column[column.notna() & ~column.isin(levels)]
        if len(unseen):
            raise InputError(
                f"column {name!r} has the category {unseen.iloc[0]!r}, unseen in the fit"
            )
        return pd.Categorical.from_codes(levels.get_indexer(column.astype(object)), levels)
    dates = as_dates(column, surely=earlier is not None)
    numbers = numeric_column(column, name) if dates is None else None
    if earlier and earlier.zones is not None and column.notna().any():
        dated = name in earlier.zones
        if (dates if dated else numbers) is None:
            raise InputError(
                f"column {name!r} must hold {'dates' if dated else 'numbers'}, as in the fit; got "
                f"{str(column.dropna().iloc[0])!r}"
            )
        if dates is not None and dates.dtype.kind == "M":
            dates = pd.Series(in_zone(pd.DatetimeIndex(dates), earlier.zones[name]))
    if dates is not None:
        return Days(numeric_column(dates, name), dates)
    return pd.Categorical(column).remove_unused_categories() if numbers is None else numbers
