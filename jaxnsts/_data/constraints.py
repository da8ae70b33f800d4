"""Linear constraints and combinations as people write them: ``"0 <= b <= 1, a + 2*b = c"``."""

import ast
import dataclasses
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.labels import unknown_name

_MARK = re.compile(r"\b__\d+\b")
_DEEPEST = 300
"""Of a statement's syntax tree, which is walked by recursion."""


@dataclasses.dataclass(frozen=True, eq=False)
class Inequalities:
    """``normals @ beta >= bounds``, with the words for each row. An equality is two rows."""

    normals: np.ndarray
    bounds: np.ndarray
    texts: tuple[str, ...]

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(self.texts))

    @property
    def pair(self) -> tuple[np.ndarray, np.ndarray]:
        """``(A, r)``, as the core takes them."""
        return self.normals, self.bounds

    def equalities(self) -> np.ndarray:
        """Which rows have an opposite, and so hold with equality."""
        rows = np.column_stack([self.normals, self.bounds])
        largest = np.abs(self.normals).max(axis=1, keepdims=True)
        rows = rows / np.where(largest == 0, 1, largest)
        return np.array([np.isclose(rows, -row, 1e-13, 0).all(axis=1).any() for row in rows])


def parse_constraints(given: Any, names: Sequence[str], role: str) -> Inequalities | None:
    """Text, a list of texts, or ``(A, r)``. ``role`` is the argument's name, for errors."""
    if given is None or (isinstance(given, str) and not given.strip()):
        return None
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        return parse_constraints(", ".join(given), names, role)
    if not isinstance(given, str):
        return _from_arrays(given, names, role)
    rows, texts = [], []
    for node in _statements(given, names, role):
        if not isinstance(node, ast.Compare):
            raise InputError(f"{role} {given!r}: each part needs >=, <= or =, such as 'a >= 0'")
        sides = [_linear(side, names, given, role) for side in [node.left, *node.comparators]]
        for operator, (left, right) in zip(node.ops, itertools.pairwise(sides), strict=True):
            if not isinstance(operator, ast.Eq | ast.GtE | ast.Gt | ast.LtE | ast.Lt):
                raise InputError(f"{role} {given!r}: only >=, <= and = can be used")
            row = right - left if isinstance(operator, ast.LtE | ast.Lt) else left - right
            equal = isinstance(operator, ast.Eq)
            rows += [row, -row] if equal else [row]
            texts += [_describe(row[:-1], -row[-1], names, equal)] * (1 + equal)
    table = np.array(rows) + 0.0
    return Inequalities(table[:, :-1], 0.0 - table[:, -1], tuple(texts))


def parse_combinations(given: Any, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Labels, and rows of p weights and a constant, from texts such as ``"a - b"`` or weights."""
    if given is None:
        return list(names), np.eye(len(names), len(names) + 1)
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and given.index.inferred_type == "string"
    ):
        given = " + ".join(f"{float(weight)!r} * `{name}`" for name, weight in given.items())
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        nodes = _statements(given, names, "terms")
        rows = np.array([_linear(node, names, given, "terms") for node in nodes])
    else:
        weights = _from_arrays((given, 0), names, "terms")
        if weights is None:
            raise InputError("terms must name at least one term")
        rows = np.column_stack([weights.normals, weights.bounds])
    constants = [f" {'-' if c < 0 else '+'} {abs(c):g}" if c else "" for c in rows[:, -1]]
    labels = [_sum(row[:-1], names) + text for row, text in zip(rows, constants, strict=True)]
    return labels, rows


def _from_arrays(given: Any, names: Sequence[str], role: str) -> Inequalities | None:
    try:
        matrix, limits = given
        if hasattr(matrix, "columns") and set(matrix.columns) == set(names):
            matrix = matrix[list(names)]
        normals = np.atleast_2d(np.asarray(matrix, float))
        bounds = np.broadcast_to(np.asarray(limits, float).squeeze(), normals.shape[:1])
        fits = normals.shape[1:] == (len(names),)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"{role} must be text, or arrays with one column for each of the {len(names)} "
            f"coefficients ({', '.join(names)}); constraints (A, r) mean A @ beta >= r"
        )
    kept = bounds != -np.inf
    normals, bounds = normals[kept], bounds[kept]
    if not (np.isfinite(normals).all() and np.isfinite(bounds).all()):
        raise InputError(f"{role} must be finite; it holds NaN or infinite values")
    texts = tuple(_describe(a, r, names, False) for a, r in zip(normals, bounds, strict=True))
    return Inequalities(normals, bounds, texts) if texts else None


def _statements(text: str, names: Sequence[str], role: str) -> list[ast.expr]:
    """Parse ``text``, with each coefficient's name replaced by ``__<position>``. Nothing is run."""

    def pattern(name: str) -> str:
        loose = r"\s*".join(map(re.escape, re.findall(r"\w+|[^\w\s`]", name)))
        # The level 2.0 may be written 2, and either quote serves.
        loose = loose.replace(r"\s*\.\s*0\s*\]", r"(?:\.0)?\s*\]").replace("'", "['\"]")
        call = re.sub(r"^(lag\\s\*\\\(.*)\\s\*,\\s\*1(\\s\*\\\))$", r"\1(?:\\s*,\\s*1)?\2", loose)
        return rf"`{re.escape(name)}`|(?<![\w.]){call}(?![\w.(\[])"

    # Longer names go first, so that "lag(y, 1)" is not read as "y".
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    numeric = [j for j in order if re.fullmatch(r"[\d.]+", names[j])]
    options = [f"`{re.escape(names[j])}`" if j in numeric else pattern(names[j]) for j in order]
    plain = re.sub(r"(?<=\()`([^`]*)`", r"\1", text)
    # A term with several columns stands for each of them.
    groups = _groups(names)
    options += [pattern(term) for term in groups]
    order += range(len(names), len(options))
    marked = re.sub(
        "|".join(f"({option})" for option in options),
        lambda match: f"__{order[(match.lastindex or 1) - 1]}",
        plain.replace("≥", ">=").replace("≤", "<="),
    )
    if quoted := re.search(r"`([^`]*)`", marked):
        raise unknown_name("coefficient", quoted[1], names)
    marked = re.sub(r"(?<![<>=!])=(?![=<>])", "==", re.sub(r"\s*[;\n]\s*", ",", marked.strip()))
    try:
        if "#" in marked or len(_MARK.findall(marked)) > len(re.findall("|".join(options), plain)):
            raise SyntaxError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = ast.parse(marked.strip(", ") + ",", mode="eval").body
        if not isinstance(parsed, ast.Tuple) or max(map(_depth, parsed.elts)) > _DEEPEST:
            raise SyntaxError
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{role} {text!r} cannot be read; write, for example, 'a >= 0, a + 2*b <= 1' "
            f"with the coefficients {', '.join(names)}"
        ) from None
    members = dict(enumerate(groups.values(), start=len(names)))
    return [each for node in parsed.elts for each in _expanded(node, members)]


def _depth(node: ast.AST) -> int:
    level, depth = [node], 0
    while level := [child for each in level for child in ast.iter_child_nodes(each)]:
        depth += 1
    return depth


def _groups(names: Sequence[str]) -> dict[str, list[int]]:
    """The columns of each term with levels, under its name, and for ``C(g)`` also under ``g``."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        term = re.sub(r"\[[^\]]*\](?=:|$)", "", name)
        for alias in {term, re.sub(r"\bC\((\w+)\)", r"\1", term)} - {"", *names}:
            groups.setdefault(alias, []).append(column)
    return dict(sorted(groups.items(), key=lambda item: -len(item[0])))


def _expanded(node: ast.expr, members: dict[int, list[int]]) -> list[ast.expr]:
    """The statement once for each column of the terms in it; ``g = h = 0`` has two terms."""
    text = ast.unparse(node)
    used = [number for number in members if re.search(rf"\b__{number}\b", text)]
    if not used:
        return [node]
    if len(used) > 3:
        raise InputError("give each term with levels a statement of its own, as in 'g = 0, h = 0'")
    texts = (re.sub(rf"\b__{used[0]}\b", f"__{column}", text) for column in members[used[0]])
    return [each for t in texts for each in _expanded(ast.parse(t, mode="eval").body, members)]


def _linear(node: ast.expr, names: Sequence[str], text: str, role: str) -> np.ndarray:
    """The expression's p weights and its constant."""
    with np.errstate(all="ignore"):
        row = _weights(node, names, text, role)
    return row if (np.abs(row) < 5e307).all() else _nonlinear(text, role)


def _weights(node: ast.expr, names: Sequence[str], text: str, role: str) -> np.ndarray:
    unit = np.eye(len(names) + 1)
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value) * unit[-1] if abs(node.value) < 1e308 else _nonlinear(text, role)
    if isinstance(node, ast.Name) and re.fullmatch(r"__\d+", node.id):
        return unit[int(node.id[2:])]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign = -1 if isinstance(node.op, ast.USub) else 1
        return sign * _weights(node.operand, names, text, role)
    if isinstance(node, ast.Name | ast.Call | ast.Subscript | ast.Attribute):
        written = re.sub(r"\b__(\d+)\b", lambda match: names[int(match[1])], ast.unparse(node))
        raise InputError(f"in the {role}, {unknown_name('coefficient', written, names)}")
    if isinstance(node, ast.BinOp):
        left, right = (_weights(side, names, text, role) for side in (node.left, node.right))
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left[-1] * right if right[:-1].any() else right[-1] * left
        if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
            return left / right[-1]
    return _nonlinear(text, role)


def _nonlinear(text: str, role: str) -> np.ndarray:
    raise InputError(f"{role} {text!r} must be linear in the coefficients, with finite numbers")


def _describe(weights: np.ndarray, bound: float, names: Sequence[str], equal: bool) -> str:
    sign = -1 if weights.any() and weights[np.flatnonzero(weights)[0]] < 0 else 1
    relation = "=" if equal else ">=" if sign > 0 else "<="
    return f"{_sum(sign * weights, names)} {relation} {sign * bound + 0.0:.12g}"


def _sum(weights: np.ndarray, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.12g}*'}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return re.sub(r"^- ", "-", " ".join(terms).removeprefix("+ ")) or "0"
