"""Evaluate formulas with formulaic, keeping every row so that none is lost unnoticed."""

import ast
import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxnsts._base.errors import InputError
from jaxnsts._data.labels import single_column, unknown_name
from jaxnsts._data.tables import numeric_column
from jaxnsts._stored import stored


def _lag(values: Any, periods: int = 1) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values)).shift(periods)


def _diff(values: Any, periods: int = 1) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values)).diff(periods)


@stateful_transform
def _scale(
    values: Any, center: bool = True, scale: bool = True, ddof: int = 1, _state: Any = None
) -> np.ndarray:
    """formulaic's own would spread one missing value, or a lag's first row, over every row."""
    values = np.asarray(values, float)
    if not _state:
        finite = values[np.isfinite(values)]
        _state["center"] = finite.mean() * bool(center)
        spread = np.sqrt(np.sum((finite - _state["center"]) ** 2) / (len(finite) - ddof))
        _state["scale"] = spread if scale else 1
    return (values - _state["center"]) / _state["scale"]


@stateful_transform
def _center(values: Any, _state: Any = None) -> np.ndarray:
    return _scale(values, scale=False, _state=_state)


_FUNCTIONS = {"lag": _lag, "diff": _diff, "center": _center, "scale": _scale}
_FUNCTIONS |= {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "pi": np.pi}
_HANDLES_MISSING = re.compile(r"\b(isna|isnan|isnull|notna|fillna|ffill|nan_to_num|interpolate)\(")


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """Evaluates the same terms, with the same categories and centres, on other data."""

    model: Any
    columns: tuple[str, ...]
    categories: dict[str, pd.Index]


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


def split_formula(text: str, frame: pd.DataFrame) -> tuple[Any, Any]:
    """The two sides of ``text``. Without a tilde, it is one series with a constant mean."""
    if text in frame.columns:
        if "`" in text:
            raise InputError(f"a formula cannot refer to {text!r}; pass the column itself")
        text = f"`{text}` ~ 1"
    elif "~" not in re.sub(r"`[^`]*`", "", text):
        text += " ~ 1"
    try:
        # A dot stands for the other columns, but not for the time labels.
        columns = {
            "__formulaic_variables_available__": [
                name for name in frame if name != frame.index.name
            ]
        }
        formula = Formula(text, _context=columns)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"the formula {text!r} cannot be read: {_first_line(error)}") from error
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"the formula {text!r} must have the form 'y ~ a + b'")
    return sides


def evaluate(side: Any, frame: pd.DataFrame) -> Evaluated:
    """Evaluate one side of a formula, or the ``Spec`` of an earlier evaluation."""
    side, known = (side.model, side.categories) if isinstance(side, Spec) else (side, {})
    columns: dict[str, Any] = {}
    holes, lost = {}, 0
    for factor in (factor for term in getattr(side, "formula", side) for factor in term.factors):
        for name, lag in _reads(factor, frame):
            if name not in columns:
                columns[name] = _column(frame, name, known.get(name))
            column, lost = columns[name], max(lost, lag)
            if not _HANDLES_MISSING.search(factor.expr):
                bad = ~np.isfinite(column) if isinstance(column, np.ndarray) else column.isna()
                holes[name, lag] = np.pad(bad, (lag, 0))[: len(frame)]
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = model_matrix(side, table, context=_FUNCTIONS)
        values = np.full((len(frame), matrix.shape[1]), np.nan)
        values[matrix.index] = matrix.to_numpy(dtype=float)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise InputError(f"the formula cannot be evaluated: {_first_line(error)}") from error
    # A comparison such as x > 0 would turn a missing value into False.
    for rows in holes.values():
        values[rows] = np.nan
    indices = {str(term): tuple(at) for term, at in matrix.model_spec.term_indices.items()}
    levels = {name: c.categories for name, c in columns.items() if isinstance(c, pd.Categorical)}
    spec = Spec(matrix.model_spec, tuple(columns), levels)
    return Evaluated(values, tuple(matrix.columns), indices, holes, lost, spec)


def undefined_factor(side: Evaluated, frame: pd.DataFrame, row: int) -> str:
    """The first term that is NaN or infinite in ``row``."""
    for term in side.spec.model.formula:
        alone = evaluate(Formula([term]), frame)
        if not np.isfinite(alone.values[row]).all():
            return str(term)
    return side.names[0]


def _column(frame: pd.DataFrame, name: str, levels: pd.Index | None) -> Any:
    column = single_column(frame, name)
    if levels is not None:
        unseen = column[column.notna() & ~column.isin(levels)]
        if len(unseen):
            raise InputError(
                f"column {name!r} has the category {unseen.iloc[0]!r}, unseen in the fit"
            )
        return pd.Categorical.from_codes(levels.get_indexer(column.astype(object)), levels)
    numbers = numeric_column(column, name)
    return pd.Categorical(column).remove_unused_categories() if numbers is None else numbers


def _reads(factor: Any, frame: pd.DataFrame) -> list[tuple[str, int]]:
    """The data columns that a factor reads, each with how many rows back."""
    kind = factor.eval_method.value
    if kind != "python":
        return [(factor.expr, 0)] if kind == "lookup" else []
    known, rows = _FUNCTIONS.keys() | TRANSFORMS.keys(), len(frame)

    def visit(node: ast.AST, back: int) -> list[tuple[str, int]]:
        if isinstance(node, ast.Name):
            return [(node.id, back)] if node.id in frame.columns or node.id not in known else []
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return [read for child in ast.iter_child_nodes(node) for read in visit(child, back)]
        function, given = node.func.id, node.args + [keyword.value for keyword in node.keywords]
        if function not in known:
            raise unknown_name("function", function, sorted(known))
        if function == "Q" and given and isinstance(given[0], ast.Constant):
            return [(str(given[0].value), back)]
        lags = [0]
        if function in ("lag", "diff"):
            periods = getattr(given[1], "value", None) if given[1:] else 1
            if not isinstance(periods, int) or not 0 <= periods < rows - back:
                raise InputError(
                    f"the lag in {factor.expr} must be a whole number from 0 to "
                    f"{rows - back - 1}, as the data have {rows} rows"
                )
            lags = [periods] if function == "lag" else [0, periods]
        return [read for lag in lags for child in given for read in visit(child, back + lag)]

    code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
    return visit(ast.parse(code, mode="eval"), 0)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
