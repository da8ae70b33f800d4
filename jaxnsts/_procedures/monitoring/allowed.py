"""The formulas that a state file may hold: column names, arithmetic and our own helpers.

A formula is code. formulaic's tokenizer, which evaluates nothing, gives the very text that would
be run, so no second reading of quotes and backticks can differ from its own.
"""

import ast
import re
import warnings
from collections.abc import Collection

from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.utils.code import sanitize_variable_names

from jaxnsts._base.errors import InputError
from jaxnsts._data.helpers import IN_TIME, INTERVENTIONS
from jaxnsts._data.labels import unknown_name
from jaxnsts._data.syntax import first_line

_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
HELPERS = ("I", "C", "Q", "lag", "diff", "center", "scale", "standardize", *IN_TIME, *_MATHS)
HIGHEST_DEGREE = 20
NUMPY = (*_MATHS, "expm1", "tanh", "sign", "minimum", "maximum")
"""What may follow ``np.``."""
_KEYWORDS = ("k", "periods", "period", "harmonics", "label", "center", "scale", "rescale", "ddof")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UAdd)
_LOGIC = (ast.USub, ast.Invert, ast.BitAnd, ast.BitOr, ast.BitXor)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_QUOTING = re.compile(r"""['"`\\]""")
"""formulaic pastes a call's text into other code, where these could end a string early."""


def check_formula(text: str, columns: Collection[str], index: Collection[str] = ()) -> None:
    """Refuse a formula that could do more than compute from the ``columns`` and the ``index``."""
    if text in columns:
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for token in sanitize_tokens(tokenize(text)):
                if token.kind is token.Kind.PYTHON:
                    aliases: dict[str, str] = {}
                    code = sanitize_variable_names(token.token, {}, aliases)
                    _reads_data(ast.parse(code, mode="eval").body, [*columns, *index], aliases)
    except InputError:
        raise
    except Exception as error:  # formulaic lets through many kinds, of which none is ours
        raise InputError(f"the formula {text!r} cannot be read: {first_line(error)}") from error


def _reads_data(node: ast.expr, columns: list[str], aliases: dict[str, str]) -> bool:
    """Whether an allowed expression depends on the rows; an error for any other."""

    def visit(*parts: ast.expr, texts: bool = False) -> bool:
        # Every part must be visited, so the list is built before ``any`` sees it.
        found = [_reads_data(each, columns, aliases) for each in parts if not texts & _text(each)]
        return any(found)

    match node:
        case ast.Constant(value=int() | float()):
            return False
        case ast.Name(id=name) if not name.startswith("__"):
            if (name := aliases.get(name, name)) not in (*columns, "pi"):
                raise unknown_name("column", name, columns)
            return name in columns
        case ast.UnaryOp(op=op) if isinstance(op, _OPERATORS + _LOGIC):
            return visit(node.operand)
        case ast.BinOp(op=op) if isinstance(op, _OPERATORS + _LOGIC):
            varies = visit(node.left, node.right, texts=isinstance(op, ast.Sub))
            # Python's integers never overflow, so a tower of powers would not end.
            modest = re.fullmatch(r"(pi|[\d.]{1,9}) \*\* -?\d{1,2}(\.\d+)?", ast.unparse(node))
            if varies or modest or not isinstance(op, ast.Pow):
                return varies
        case ast.Compare(ops=ops) if all(isinstance(op, _COMPARISONS) for op in ops):
            return visit(node.left, *node.comparators, texts=True)
        case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
            return False
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), keywords=[]):
            if name in NUMPY and len(node.args) == 1 + (name in NUMPY[-2:]):
                return visit(*node.args)
        case ast.Call(func=ast.Name(id="poly"), args=[values, *degree]) if "poly" not in aliases:
            # The degree sizes an array, so it must be a small number and no expression.
            degree += [each.value if each.arg == "degree" else node for each in node.keywords]
            if ", ".join(map(ast.unparse, degree)) in map(str, range(1, HIGHEST_DEGREE + 1)):
                return visit(values)
        case ast.Call(func=ast.Name(id=name)) if name in HELPERS and name not in aliases:
            if all(each.arg in _KEYWORDS for each in node.keywords):
                parts = *node.args, *(each.value for each in node.keywords)
                labelled = name in ("Q", *INTERVENTIONS)
                return visit(*parts, texts=labelled) or labelled or name in IN_TIME
    raise InputError(
        f"a monitor's formula is saved and loaded, so it cannot hold {ast.unparse(node)[:80]}. It "
        f"may hold column names, numbers, arithmetic, comparisons, {', '.join(HELPERS)} and "
        f"poly(x, k) up to k = {HIGHEST_DEGREE}; put anything else in a column of its own"
    )


def _text(node: ast.expr) -> bool:
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, str) and value.isprintable() and not _QUOTING.search(value)
