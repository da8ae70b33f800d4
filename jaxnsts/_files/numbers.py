"""Read numbers as people write them, with either decimal mark. Every float is rounded once."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SPECIAL = r"(?i:inf(?:inity)?)"
_UNITS = "%$€£¥₹"
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


class Numbers(NamedTuple):
    """What a column of text can mean as numbers."""

    readings: dict[str, np.ndarray]
    """The values under each decimal mark that fits every cell; under "" if it does not matter."""
    unit: str = ""
    """A percent or currency sign that was taken off."""


@functools.cache
def _pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    marks = ",. '".replace(decimal, "") if thousands is None else thousands
    # Commas also come in the Indian grouping, 12,34,567.
    grouped = [rf"[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in marks]
    grouped += [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if "," in marks else []
    whole, point = "|".join([r"\d+", *grouped]), re.escape(decimal)
    return re.compile(
        rf"[-+]?(?:(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|{_SPECIAL})", re.ASCII
    )


def _plain(cell: str) -> tuple[str, str]:
    """``cell`` with ordinary digits and spaces and a leading sign, and its unit."""
    if not cell.isascii() and not re.search("[²³¹\u2070-\u209f]", cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    unit = ""
    if found := re.fullmatch(rf"([-+(]?)([{_UNITS}]) ?(.+)|(.+?) ?([{_UNITS}])(\)?)", cell):
        before, unit, after = found.groups()[:3] if found[2] else found.groups()[3:]
        cell = before + after
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return cell, unit


def is_number(cell: str, decimal: str | None = None, thousands: str | None = None) -> bool:
    """Whether a trimmed cell is a number, under the given marks or under any."""
    if len(cell) > 400:
        return False
    if _pattern(decimal or ".", thousands).fullmatch(cell):
        return True
    if not re.search(r"\d", cell):
        return False
    cell, _ = _plain(cell)
    return any(_pattern(mark, thousands).fullmatch(cell) for mark in decimal or ".,")


def unit_of(cell: str) -> str:
    """The percent or currency sign in a cell, if any."""
    return _plain(cell)[1]


def parse_numbers(cells: Sequence[str], decimal: str | None, thousands: str | None) -> Numbers:
    """Read trimmed cells, none of them missing."""
    if not cells or not is_number(cells[0], decimal, thousands):
        return Numbers({})
    joined, unit = "\0".join(cells), ""
    if not joined.isascii() or joined[-1] == "-" or any(s in joined for s in ("-\0", *"(%$")):
        cells, units = zip(*map(_plain, cells), strict=True)
        if len(set(units)) > 1:
            return Numbers({})
        joined, unit = "\0".join(cells), units[0]

    marked = "." in joined or "," in joined
    readings = {}
    for mark in (decimal or ".,") if marked else ".":
        values = _convert(cells, joined, mark, thousands)
        if values is not None:
            readings[mark if marked else ""] = values
    return Numbers(readings, unit)


def _convert(
    cells: Sequence[str], joined: str, decimal: str, thousands: str | None
) -> np.ndarray | None:
    # float() checks plain numbers itself, several times faster than a pattern.
    if decimal != "." or re.search(r"[^-+.0-9eE\0]", joined):
        if not all(map(_pattern(decimal, thousands).fullmatch, cells)):
            return None
        joined = joined.translate(str.maketrans(decimal, ".", ",. '".replace(decimal, "")))
        cells = joined.split("\0")
    try:
        if not any(letter in joined for letter in ".eEiI") and max(map(len, cells)) < 20:
            try:
                return np.fromiter(map(int, cells), np.int64, len(cells))
            except OverflowError:
                pass
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
