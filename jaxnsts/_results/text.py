"""Figures and findings in words."""

import html
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxnsts._data.labels import format_label


def describe_evidence(pvalue: float, claim: str, doubt: str = "") -> str:
    """A p-value in words. A large one is never worded as proof of the null hypothesis."""
    shown = f"(p = {format_pvalue(pvalue)})"
    if doubt:
        return f"{'Apparent' if pvalue <= 0.1 else 'No'} evidence of {claim} {shown}, but {doubt}."
    for level, strength in ((0.01, "Strong evidence"), (0.05, "Evidence"), (0.1, "Weak evidence")):
        if pvalue <= level:
            return f"{strength} of {claim} {shown}."
    return f"No evidence of {claim} {shown}. That does not rule it out."


def wrapped(note: str) -> str:
    """Lines for a terminal, which never break inside something that is to be typed."""
    glued = re.sub(r"`[^`]*`", lambda code: code[0].replace(" ", "\0"), note)
    return textwrap.fill(glued, 88, break_long_words=False, break_on_hyphens=False).replace(
        "\0", " "
    )


def cautions_html(notes: list[str]) -> str:
    """A paragraph for each, with what is to be typed as code."""
    marked = (re.sub(r"`([^`]+)`", r"<code>\1</code>", html.escape(note)) for note in notes)
    return "".join(f'<p class="caution">{note}</p>' for note in marked)


def describe_break(labels: pd.Index, index: int) -> str:
    """The labels on both sides of the break that follows ``index`` observations."""
    return f"between {format_label(labels[index - 1])} and {format_label(labels[index])}"


def format_number(value: float) -> str:
    """Six significant digits."""
    return f"{value + 0.0:.6g}"


def format_pvalue(pvalue: float) -> str:
    """Three significant digits."""
    return f"{pvalue:.3g}"


def format_settings(settings: Mapping[str, Any]) -> str:
    """``name=value`` for each setting that applies."""
    return ", ".join(
        f"{name}={_format_setting(value)}" for name, value in settings.items() if value is not None
    )


def _format_setting(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_format_setting, value))})"
    if isinstance(value, str) and " " in value:
        return f'"{value}"'
    return format_number(value) if isinstance(value, float) else str(value)


def facts_html(facts: list[tuple[str, str]]) -> str:
    """Names and values as a table."""
    left = ' style="text-align:left"'
    rows = [f"<th{left}>{html.escape(a)}</th><td{left}>{html.escape(b)}</td>" for a, b in facts]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
