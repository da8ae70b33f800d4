"""Read a formula's text: its two sides, the slips that would pass silently, and what it reads."""

import ast
import re
import warnings
from collections.abc import Collection
from typing import Any

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from jaxnsts._base.errors import InputError
from jaxnsts._data.helpers import BUILTINS, FUNCTIONS, IN_TIME
from jaxnsts._data.labels import unknown_name

KNOWN = {*FUNCTIONS, *TRANSFORMS, *IN_TIME, *BUILTINS}
_HIGHEST_POWER = 8


def split_formula(text: str, frame: pd.DataFrame) -> tuple[Any, Any]:
    """The two sides of ``text``. Without a tilde, it is one series with a constant mean."""
    if text in frame.columns:
        if "`" in text:
            raise InputError(f"the column name {text!r} holds a backtick; rename it")
        text = f"`{text}` ~ 1"
    elif "~" not in re.sub(r"`[^`]*`", "", text):
        text += " ~ 1"
    # A dot stands for the other columns, but not for the time labels.
    others = [name for name in frame if name != frame.index.name]
    context = {"__formulaic_variables_available__": others}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _refuse_lost_terms(DefaultFormulaParser().get_ast(text, context=context))
            formula = Formula(text, _context=context)
    except InputError:
        raise
    except Exception as error:  # formulaic lets through many kinds, of which none is ours
        raise InputError(f"the formula {text!r} cannot be read: {first_line(error)}") from error
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"the formula {text!r} must have the form 'y ~ a + b'")
    return sides


def _refuse_lost_terms(node: Any) -> None:
    """Formula operators act on sets of terms, so arithmetic written with them can vanish."""
    parts: Any = getattr(node, "args", ())
    for part in parts:
        _refuse_lost_terms(part)
    if len(parts) != 2 or node.operator.symbol == "~":
        return
    symbol, (left, right) = node.operator.symbol, map(_written, parts)
    if symbol in ("^", "**"):
        if not hasattr(parts[0], "args") or len(set(_leaves(parts[0]))) == 1:
            raise InputError(
                f"in a formula, {left}{symbol}{right} is just {left}; write I({left}**{right})"
            )
        if not right.isdecimal() or int(right) > _HIGHEST_POWER:
            raise InputError(f"interactions go up to the order {_HIGHEST_POWER}; got {right}")
    elif symbol in ("*", ":") and left == right:
        raise InputError(f"in a formula, {left}{symbol}{left} is just {left}; write I({left}**2)")
    elif symbol == "-":
        present = _leaves(parts[0])
        if "." not in present and not set(_leaves(parts[1])) <= {"0", "1", *present}:
            term = present[-1]
            hint = f"-{right}" if term == "1" else f"{term} - {right}"
            raise InputError(
                f"in a formula, '- {right}' removes a term, and there is none to remove; to "
                f"subtract, write I({hint})"
            )


def _leaves(node: Any) -> list[str]:
    if not hasattr(node, "args"):
        return [node.token]
    return [leaf for part in node.args for leaf in _leaves(part)] or [node.operator.symbol]


def _written(node: Any) -> str:
    if not hasattr(node, "args"):
        plain = node.kind.value != "name" or node.token.isidentifier()
        return node.token if plain else f"`{node.token}`"
    return f"({f' {node.operator.symbol} '.join(map(_written, node.args))})"


def backtick_hint(text: str, frame: pd.DataFrame) -> str:
    """For an error: how to write a column that the formula spells out but cannot read."""
    bare = re.sub(r"`[^`]*`", "", text)
    for name in sorted(frame.columns, key=len, reverse=True):
        awkward = not name.isidentifier() and re.search(r"[^\W\d]", name) and name != text
        if awkward and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare):
            return f". For the column {name!r}, write `{name}`, with the backticks"
    return ""


def python_tree(factor: Any) -> ast.AST:
    """A factor's code, with each name in backticks as ``Q("name")``."""
    code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(code, mode="eval")
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"the term {factor.expr} cannot be read: {first_line(error)}") from error


def calls(text: str, names: Collection[str]) -> bool:
    """Whether a formula or a term calls one of these functions."""
    return bool(re.search(rf"(?<![\w.])({'|'.join(names)})\s*\(", re.sub(r"`[^`]*`", "", text)))


def reads(factor: Any, columns: Collection[str], rows: int) -> list[tuple[str, int]]:
    """The data columns that a factor reads, each with how many rows back."""
    kind = factor.eval_method.value
    if kind != "python":
        return [(factor.expr, 0)] if kind == "lookup" else []

    def visit(node: ast.AST, back: int) -> set[tuple[str, int]]:
        if isinstance(node, ast.Name):
            return {(node.id, back)} if node.id in columns or node.id not in KNOWN else set()
        lags, children = [0], list(ast.iter_child_nodes(node))
        if isinstance(node, ast.BinOp):
            _check_arithmetic(node)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            lags = _method_lags(node.func.attr, node, rows)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function, children = node.func.id, children[1:]
            if function not in KNOWN:
                raise unknown_name("function", function, sorted(KNOWN))
            if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return {(str(node.args[0].value), back)}
            if function in ("lag", "diff"):
                k = _whole(node, 1, ("k", "periods"))
                if k is None or not 0 <= k < rows - back:
                    raise InputError(
                        f"the lag in {factor.expr} must be a whole number from 0 to "
                        f"{rows - back - 1}, as the data have {rows} rows"
                    )
                lags = [k] if function == "lag" else [0, k]
        found = {read for child in children for read in visit(child, back + max(lags))}
        return {(name, at - max(lags) + lag) for name, at in found for lag in lags}

    return sorted(visit(python_tree(factor), 0))


def _whole(call: ast.Call, place: int, names: tuple[str, ...]) -> int | None:
    """An argument that is written as a whole number; 1 if it is left out."""
    given = [*call.args[place : place + 1], *(k.value for k in call.keywords if k.arg in names)]
    text = ast.unparse(given[0]) if given else "1"
    return int(text) if re.fullmatch(r"-?\d{1,9}", text) else None


def _method_lags(method: str, call: ast.Call, rows: int) -> list[int]:
    """The rows that one of pandas' methods reads, where it leaves the others undefined."""
    k, given = _whole(call, 0, ("periods", "window")), {each.arg for each in call.keywords}
    if k is None or abs(k) >= rows or given & {"fill_value", "min_periods"} or call.args[1:]:
        return [0]
    if method == "rolling" and k > 0:
        ahead = (k - 1) // 2 if re.search(r"center=True\)$", ast.unparse(call)) else 0
        return list(range(-ahead, k - ahead))
    return {"shift": [k], "diff": [0, k], "pct_change": [0, k]}.get(method, [0])


def _check_arithmetic(node: ast.BinOp) -> None:
    left, right = ast.unparse(node.left), ast.unparse(node.right)
    if isinstance(node.op, ast.BitXor) and re.fullmatch(r"-?[\d.]+|\d+ / \d+", right):
        base = left if re.fullmatch(r"\w+(\(.*\))?", left) else f"({left})"
        raise InputError(f"^ is not a power in Python; write I({base}**{right})")
    constant = not any(isinstance(each, ast.Name) for each in ast.walk(node))
    modest = "**" not in left and re.fullmatch(r"-?\d{1,3}(\.\d*)?|\d+ / \d+", right)
    # Python's integers never overflow, so 9**9**9 would not end.
    if constant and isinstance(node.op, ast.Pow | ast.LShift) and not modest:
        raise InputError(f"the number {ast.unparse(node)} is too large; write it as 1e6")


def first_line(error: BaseException) -> str:
    """Of another library's message."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
