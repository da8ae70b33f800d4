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

from jaxnsts._errors import InputError
from jaxnsts.analysis._labels import single_column, unknown_name
from jaxnsts.analysis._tables import numeric_column


def _lag(values: Any, periods: int = 1) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values)).shift(periods)


def _diff(values: Any, periods: int = 1) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values)).diff(periods)


_FUNCTIONS = {"lag": _lag, "diff": _diff, "sqrt": np.sqrt, "abs": np.abs}
_FUNCTIONS |= {"sin": np.sin, "cos": np.cos, "pi": np.pi}


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluated:
    """One side of a formula on every row. Rows that could not be evaluated are NaN."""

    values: np.ndarray
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    """The columns of each term; a categorical term has several."""
    sources: dict[str, np.ndarray]
    """The rows in which each data column used is missing or infinite."""
    lost: int
    """Leading rows that ``lag`` and ``diff`` use up."""
    spec: Any
    """Evaluates the same terms, with the same categories and centres, on other data."""


def split_formula(text: str, frame: pd.DataFrame) -> tuple[Any, Any]:
    """The two sides of ``text``. Without a tilde, it is one series with a constant mean."""
    if text in frame.columns:
        if "`" in text:
            raise InputError(f"a formula cannot refer to {text!r}; pass the column itself")
        text = f"`{text}` ~ 1"
    elif "~" not in re.sub(r"`[^`]*`", "", text):
        text += " ~ 1"
    try:
        columns = {"__formulaic_variables_available__": list(frame.columns)}
        formula = Formula(text, _context=columns)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"the formula {text!r} cannot be read: {_first_line(error)}") from error
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"the formula {text!r} must have the form 'y ~ a + b'")
    return sides


def evaluate(side: Any, frame: pd.DataFrame) -> Evaluated:
    """Evaluate one side of a formula, or the ``spec`` of an earlier evaluation."""
    terms = list(getattr(side, "formula", side))
    columns: dict[str, Any] = {}
    lost = 0
    for factor in (factor for term in terms for factor in term.factors):
        needed, depth = _inspect(factor, frame)
        lost = max(lost, depth)
        columns |= {name: _column(frame, name) for name in needed if name not in columns}
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    sources = {
        name: ~np.isfinite(column) if isinstance(column, np.ndarray) else column.isna()
        for name, column in columns.items()
    }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = model_matrix(side, table, context=_FUNCTIONS)
        values = np.full((len(frame), matrix.shape[1]), np.nan)
        values[matrix.index] = matrix.to_numpy(dtype=float)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise InputError(f"the formula cannot be evaluated: {_first_line(error)}") from error
    spec = matrix.model_spec
    indices = {str(term): tuple(where) for term, where in spec.term_indices.items()}
    return Evaluated(values, tuple(matrix.columns), indices, sources, lost, spec)


def undefined_factor(side: Evaluated, frame: pd.DataFrame, row: int) -> str:
    """The first term that is NaN or infinite in ``row``."""
    for term in side.spec.formula:
        alone = evaluate(Formula([term]), frame)
        if not np.isfinite(alone.values[row]).all():
            return str(term)
    return side.names[0]


def _column(frame: pd.DataFrame, name: str) -> Any:
    column = single_column(frame, name)
    numbers = numeric_column(column, name)
    return pd.Categorical(column).remove_unused_categories() if numbers is None else numbers


def _inspect(factor: Any, frame: pd.DataFrame) -> tuple[list[str], int]:
    """The data columns that a factor reads, and how many leading rows its lags use up."""
    kind = factor.eval_method.value
    if kind != "python":
        return [factor.expr] if kind == "lookup" else [], 0
    quoted: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        quoted.append(match[1])
        return "pi"

    tree = ast.parse(re.sub(r"`([^`]*)`", placeholder, factor.expr), mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    quoted += [ast.literal_eval(c.args[0]) for c in calls if getattr(c.func, "id", "") == "Q"]
    known = _FUNCTIONS.keys() | TRANSFORMS.keys()
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Name)):
        if node in called:
            if node.id not in known:
                raise unknown_name("function", node.id, sorted(known))
        elif node.id in frame.columns or node.id not in known:
            quoted.append(node.id)
    return quoted, _lag_depth(tree, len(frame))


def _lag_depth(node: ast.AST, rows: int) -> int:
    depth = max((_lag_depth(child, rows) for child in ast.iter_child_nodes(node)), default=0)
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("lag", "diff")):
        return depth
    given = node.args[1:] + [keyword.value for keyword in node.keywords]
    periods = getattr(given[0], "value", None) if given else 1
    if not isinstance(periods, int) or not 0 <= periods < rows - depth:
        raise InputError(
            f"the lag in {ast.unparse(node)} must be a whole number from 0 to "
            f"{rows - depth - 1}, as the data have {rows} rows"
        )
    return depth + periods


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
