"""What is asked of the reader: the options, the columns in use and the limits of size."""

import dataclasses
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from jaxnsts._base.errors import InputError

LIMITS = {
    "bytes": 2**30,
    "rows": 20_000_000,
    "columns": 100_000,
    "cells": 100_000_000,
    "characters in a cell": 100_000,
    "characters in a line": 10_000_000,
}
NO_TIME = "none"
"""The value of ``time`` that takes the rows as they stand."""
UNCALCULATED = "#UNCALCULATED!"
"""Stands, before the cell's address, for a workbook's formula that has no value."""

PLACEHOLDERS = frozenset({"None", ":", "...", "\u2026"} | {"*" * count for count in range(2, 9)})
"""Missing among numbers, but categories among words."""
_MISSING = PLACEHOLDERS | {"", ".", "..", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA"}
_MISSING |= {"<NA>", "NaN", "nan", "NAN", "-nan", "NaT", "NULL", "null"}
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_MARKS = {"comma": ",", "point": ".", "space": " ", "apostrophe": "'", "none": ""}


def too_large(unit: str) -> InputError:
    """The error for a table past one of the limits."""
    return InputError(
        f"the table is too large: the limit is {LIMITS[unit]:,} {unit}, after unpacking; "
        "keep only the rows and columns you need, or load it with pandas"
    )


def check_size(*, cell: int = 0, line: int = 0, **sizes: int) -> None:
    """Refuse a table past one of the limits. ``cell`` and ``line`` are lengths."""
    sizes |= {"characters in a cell": cell, "characters in a line": line}
    for unit, size in sizes.items():
        if size > LIMITS[unit]:
            raise too_large(unit)


def shown(text: Any) -> str:
    """A cell as it is quoted in a message: short, and on one line."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(texts: Iterable[Any], most: int = 4) -> str:
    """The first few of ``texts``, quoted."""
    texts = list(texts)
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(shown, texts[:most])) + more


def as_typed(text: str) -> str:
    """``text`` as one argument of a command, to be copied from a message."""
    if re.fullmatch(r"[\w=.,:/+-]+", text):
        return text
    # A shell would expand these inside double quotes, and they come from a data file.
    if re.search(r'["$`\\!]', text):
        return "'" + " ".join(text.splitlines()).replace("'", "'\\''") + "'"
    return '"' + " ".join(text.splitlines()) + '"'


@dataclasses.dataclass
class Request:
    """The reading options (``None`` where not given), and the notes that reading gives rise to."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    na: list[str] = dataclasses.field(default_factory=list)
    encoding: str | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    column_names: list[str] | None = None
    date_order: str | None = None
    sheet: str | None = None
    member: str | None = None
    time: str | None = None
    where: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    by: list[str] = dataclasses.field(default_factory=list)
    stack: bool = False
    like: Any = None
    """The labels that these rows follow. A few codes such as 202401 do not show their unit."""
    mentions: str = ""
    """The formula and every other argument that may name a column, one on each line."""
    uses_all: bool = True
    lenient: bool = False
    """Whether an unclear column that no argument names stays text, with a note."""

    def __post_init__(self) -> None:
        self._check()
        self.missing = _MISSING | {text.strip() for text in self.na}
        time = [] if self.time in (None, NO_TIME) else [self.time or ""]
        self.mentions = "\n".join([self.mentions, *time, *self.where, *self.by])
        self.notes: list[str] = []
        self.remarks: dict[str, list[str]] = {}
        """Notes that matter only if their columns are used, and those columns."""
        self.unclear: list[InputError] = []
        """What a lenient reading has let pass."""

    def _check(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATORS.get(self.sep.lower(), self.sep)
            if len(self.sep) > 1 or self.sep in ('"', "\n", "\r"):
                raise InputError(f"--sep {self.sep!r} is not one character, tab, space or none")
        self.decimal, self.thousands = (
            mark and _MARKS.get(mark.lower(), mark) for mark in (self.decimal, self.thousands)
        )
        for flag, value, choices in (
            ("--decimal", self.decimal, (".", ",")),
            ("--thousands", self.thousands, tuple(_MARKS.values())),
            ("--date-order", self.date_order, ("dmy", "mdy", "ymd")),
        ):
            if value is not None and value not in choices:
                raise InputError(f"{flag} {value!r} is not one of {listed(choices, 5)}")
        for flag, count in (("--skip-rows", self.skip_rows), ("--skip-footer", self.skip_footer)):
            if count is not None and not (isinstance(count, Integral) and 0 <= int(count) < 10**9):
                raise InputError(f"{flag} {count!r} is not a whole number from 0 to 999999999")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"--decimal and --thousands are both {self.decimal!r}; change one")
        if self.decimal is None and self.thousands in (".", ","):
            self.decimal = "," if self.thousands == "." else "."

    def names(self, column: str) -> bool:
        """Whether an argument mentions ``column``."""
        if not column or column not in self.mentions:
            return False
        return re.search(rf"(?<!\w){re.escape(column)}(?!\w)", self.mentions) is not None

    def uses(self, column: str) -> bool:
        """Whether the caller may read ``column``. Trouble in any other must not stop it."""
        return self.uses_all or self.names(column)

    def needs(self, column: str) -> bool:
        """Whether trouble in ``column`` is an error."""
        return self.names(column) or (self.uses_all and not self.lenient)

    def is_category(self, column: str) -> bool:
        """Whether an argument treats the values of ``column`` as labels."""
        if column == self.time or not self.names(column):
            return False
        wrapped = re.search(rf"\bC\(\s*`?{re.escape(column)}`?\s*[,)]", self.mentions)
        return wrapped is not None or column in (*self.where, *self.by)

    def remark(self, column: str, text: str) -> None:
        """Note something about one column."""
        self.remarks.setdefault(text, []).append(column)
