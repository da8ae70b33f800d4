"""Read a formula's text: its two sides, the slips that would pass silently, and what it reads."""

import ast
import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS

from jaxnsts._base.errors import InputError
from jaxnsts._data.helpers import BUILTINS, FUNCTIONS, IN_TIME, INTERVENTIONS
from jaxnsts._data.labels import single_column, unknown_name

KNOWN = {*FUNCTIONS, *TRANSFORMS, *IN_TIME, *BUILTINS}
LABELS = ""
"""Stands for a column in ``reads``, where a term reads the rows' labels."""
_HIGHEST_POWER = 8
_PRODUCTS = ("*", ":")
_ARITHMETIC = re.compile(r"Numeric literals|numerical scaling|Unknown operator")
"""formulaic's words for arithmetic outside ``I(...)``."""
_UNQUOTED_DATE = r"\d{4}( [-/] \d\d?){1,2}|(\d\d? [-/] ){1,2}\d{4}"
_QUOTE_DATES = "put a date in quotes, as in step('2005-10')"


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
            code = _with_whole_chains(text)
            _refuse_lost_terms(DefaultFormulaParser().get_ast(code, context=context), frame)
            formula = Formula(code, _context=context)
    except InputError:
        raise
    except Exception as error:  # formulaic lets through many kinds, of which none is ours
        reason = first_line(error)
        if _ARITHMETIC.search(reason):
            reason = "arithmetic and comparisons go in I(...), as in I(2*x) or I(x > 0)"
        elif reason.startswith("leading zeros"):
            reason = _QUOTE_DATES
        raise InputError(f"the formula {text!r} cannot be read: {reason}") from error
    sides = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"the formula {text!r} must have the form 'y ~ a + b'")
    return sides


def _with_whole_chains(text: str) -> str:
    """formulaic would cut ``x.rolling(3).mean()`` after its first call, but not within braces."""
    chains: list[list[Any]] = []
    for token in tokenize(text):
        follows = token.kind is token.Kind.PYTHON and re.match(r"\.[^\W\d]", token.token)
        if follows and chains and text[: token.source_start].endswith(")"):
            chains[-1].append(token)
        else:
            chains.append([token])
    for first, *_, last in (chain for chain in reversed(chains) if len(chain) > 1):
        start, stop = first.source_start, last.source_start + len(last.token)
        text = f"{text[:start]}{{{text[start:stop]}}}{text[stop:]}"
    return text


def _refuse_lost_terms(node: Any, frame: pd.DataFrame, inner: bool = False) -> None:
    """Formula operators act on sets of terms, so arithmetic written with them can vanish.

    The response and the operands of a product are ``inner``: they have no intercept to remove.
    """
    parts: Any = getattr(node, "args", ())
    symbol = node.operator.symbol if parts else ""
    for place, part in enumerate(parts):
        within = place == 0 if symbol == "~" else inner or symbol not in ("+", "-")
        _refuse_lost_terms(part, frame, within)
    if len(parts) != 2 or symbol == "~":
        return
    left, right = map(_written, parts)
    if symbol in ("^", "**"):
        if not hasattr(parts[0], "args") or len(set(_leaves(parts[0]))) == 1:
            raise InputError(
                f"in a formula, {left}{symbol}{right} is just {left}; write I({left}**{right})"
            )
        if not right.isdecimal() or int(right) > _HIGHEST_POWER:
            raise InputError(f"interactions go up to the order {_HIGHEST_POWER}; got {right}")
    elif symbol in _PRODUCTS and (twice := _factors(parts[0]) & _factors(parts[1])):
        term = min(twice)
        raise InputError(f"in a formula, {term}{symbol}{term} is just {term}; write I({term}**2)")
    elif symbol == "/" and not any(_is_grouping(each, frame) for each in _leaves(node)):
        raise InputError(f"in a formula, / nests terms in groups; write I({left} / {right})")
    elif symbol == "-" and inner and right == "1":
        raise InputError(f"in a formula, '- 1' removes the intercept; write I({left} - 1)")
    elif symbol == "-":
        present = _leaves(parts[0])
        if "." not in present and not set(_leaves(parts[1])) <= {"0", "1", *present}:
            term = present[-1]
            hint = f"-{right}" if term == "1" else f"{term} - {right}"
            raise InputError(
                f"in a formula, '- {right}' removes a term, and there is none to remove; to "
                f"subtract, write I({hint})"
            )


def _factors(node: Any) -> set[str]:
    if hasattr(node, "args") and node.operator.symbol in _PRODUCTS:
        return {factor for part in node.args for factor in _factors(part)}
    return {_written(node)}


def _is_grouping(token: str, frame: pd.DataFrame) -> bool:
    """Whether a term is a category or a dummy."""
    if token in frame.columns:
        column = single_column(frame, token)
        return column.dtype.kind not in "fiu" or column.dropna().isin([0, 1]).all()
    return calls(token, ("C", "season", "step", "pulse")) or bool(re.search("[<>=]", token))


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
        if hint := _slip(node):
            raise InputError(f"{ast.unparse(node)} {hint}")
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            lags = _method_lags(node.func.attr, node, rows)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function, children = node.func.id, children[1:]
            if function not in KNOWN:
                raise unknown_name("function", function, sorted(KNOWN))
            if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return {(str(node.args[0].value), back)}
            if function in IN_TIME:
                return {(LABELS, back), *(read for each in children for read in visit(each, back))}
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


def compared(node: ast.AST) -> list[str]:
    """The code of each computed value that a comparison reads, lagged as the comparison is."""
    found = [code for child in ast.iter_child_nodes(node) for code in compared(child)]
    if isinstance(node, ast.Compare):
        parts = node.left, *node.comparators
        return found + [ast.unparse(p) for p in parts if isinstance(p, ast.Call | ast.BinOp)]
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "lag":
        return [f"lag({code}, {_whole(node, 1, ('k', 'periods'))})" for code in found]
    return found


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


def _slip(node: ast.AST) -> str:
    """What is amiss with code that NumPy would run, but not as it reads; empty if nothing is."""
    match node:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            if _is_truth(left) and _is_truth(right):
                return f"is not a count of true values; write 1*({ast.unparse(left)}) in it"
        case ast.UnaryOp(op=ast.USub(), operand=operand) if _is_truth(operand):
            return f"turns true into false; write -1*({ast.unparse(operand)})"
        case ast.Call(func=func, args=[first, *others]):
            name = ast.unparse(func).removeprefix("np.")
            if name == "roll":
                return "would put the last rows first; use lag()"
            if name == "log" and others:
                return "takes no base; use log10() or log2(), or divide by log(base)"
            ufunc = getattr(np, name, None)
            if isinstance(ufunc, np.ufunc) and len(others) >= ufunc.nin:
                return f"takes {ufunc.nin} value(s), and would write its result over the next"
            if name in INTERVENTIONS and re.fullmatch(_UNQUOTED_DATE, ast.unparse(first)):
                return f"does arithmetic; {_QUOTE_DATES}"
            if name == "lag" and ast.unparse(first).startswith(("C(", "season(")):
                return "would lose the categories; write C(lag(g)), or season() with no lag"
    return ""


def _is_truth(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return _is_truth(node.left)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _is_truth(node.operand)
    return isinstance(node, ast.Compare)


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
