"""The flags that settle how a file is read. Imports nothing heavy."""

import argparse
import dataclasses
import re
from typing import Any

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "none": ""}
_MARKS = {"comma": ",", "point": ".", "space": " ", "apostrophe": "'", "none": ""}
_NOT_COLUMNS = ("file", "plot", "output", "missing", "loss", "norm", "method")


def add_reading_options(group: Any) -> None:
    """Add the flags to an argparse group. Whatever is not given is detected."""

    def add(flag: str, text: str, **options: Any) -> None:
        group.add_argument(flag, help=text, default=argparse.SUPPRESS, **options)

    add("--sep", "between columns: a character, tab, space or none", type=_sep, metavar="CHAR")
    add("--decimal", "the decimal mark: . or ,", type=_decimal, metavar="CHAR")
    add("--thousands", "between thousands: , . ' space or none", type=_thousands, metavar="CHAR")
    add("--na", "a further text that means missing; repeatable", action="append", metavar="TEXT")
    add("--encoding", "such as cp1252, cp1251 or shift-jis", metavar="NAME")
    add("--skip-rows", "the number of lines above the header", type=_count, metavar="N")
    add("--skip-footer", "the number of rows to leave out at the end", type=_count, metavar="N")
    add("--column-names", "names for a file without a header", type=_names, metavar="A,B")
    add("--date-order", "for dates such as 01/02/2024", choices=["dmy", "mdy", "ymd"])
    add("--dayfirst", "--date-order dmy", action="store_const", const="dmy", dest="date_order")
    add("--sheet", "the sheet of a workbook: its name, or its number from 1", metavar="NAME")


def read_file(file: str, args: argparse.Namespace) -> Any:
    """The table in ``file``, read as the flags say, for the columns that the arguments mention."""
    from jaxnsts._files.reading import read_table
    from jaxnsts._files.request import Request

    given = {name: value for name, value in vars(args).items() if value is not None}
    flags = {f.name: given.pop(f.name) for f in dataclasses.fields(Request) if f.name in given}
    texts = [flags.get("time", "")]
    for name, value in given.items():
        if name not in _NOT_COLUMNS:
            values = value if isinstance(value, list | tuple) else [value]
            texts += [text for text in values if isinstance(text, str)]
    chosen = "model" in given or "columns" in given
    dot = re.search(r"[~+(-]\s*\.(?![\w.])", given.get("model", ""))
    return read_table(file, **flags, mentions="\n".join(texts), uses_all=not chosen or bool(dot))


def _sep(text: str) -> str:
    sep = _SEPARATORS.get(text.lower(), text)
    if len(sep) > 1 or sep in ('"', "\n", "\r"):
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, tab, space or none")
    return sep


def _decimal(text: str) -> str:
    mark = _MARKS.get(text.lower(), text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"{text!r} is neither . nor ,")
    return mark


def _thousands(text: str) -> str:
    mark = _MARKS.get(text.lower(), text)
    if mark not in _MARKS.values():
        raise argparse.ArgumentTypeError(f"{text!r} is not one of , . ' space or none")
    return mark


def _count(text: str) -> int:
    if not text.isdecimal() or len(text) > 9:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 999999999")
    return int(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
