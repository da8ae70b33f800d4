"""What is asked of the reader: the options, the columns in use and the limits of size."""

import dataclasses
import re

from jaxnsts._base.errors import InputError

LIMITS = {"bytes": 2**30, "rows": 20_000_000, "columns": 100_000, "cells": 100_000_000}

_MISSING = frozenset(
    {"", ".", "..", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan"}
    | {"NAN", "-nan", "NaT", "NULL", "null", "None"}
)


def check_size(**sizes: int) -> None:
    """Refuse a table past one of the limits."""
    for unit, size in sizes.items():
        if size > LIMITS[unit]:
            raise InputError(
                f"the table is too large: the limit is {LIMITS[unit]:,} {unit}, after unpacking; "
                "keep only the rows and columns you need, or load it in Python"
            )


def shown(text: str) -> str:
    """A cell as it is quoted in a message: short, and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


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
    time: str | None = None
    mentions: str = ""
    """The formula and every other argument that may name a column, one on each line."""
    uses_all: bool = True
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"--decimal and --thousands are both {self.decimal!r}; change one")
        if self.decimal is None and self.thousands in (".", ","):
            self.decimal = "," if self.thousands == "." else "."
        self.missing = _MISSING | {text.strip() for text in self.na}

    def names(self, column: str) -> bool:
        """Whether an argument mentions ``column``."""
        if not column or column not in self.mentions:
            return False
        return re.search(rf"(?<!\w){re.escape(column)}(?!\w)", self.mentions) is not None

    def uses(self, column: str) -> bool:
        """Whether the caller may read ``column``. Trouble in any other must not stop it."""
        return self.uses_all or self.names(column)
