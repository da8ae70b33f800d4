"""The flags that settle how a file is read. Imports nothing heavy."""

import argparse
import dataclasses
import re
from typing import Any

_NOT_COLUMNS: tuple[str, ...] = (
    "command",
    "file",
    "future",
    "new",
    "at",
    "plot",
    "output",
    "missing",
    "loss",
)
_NOT_COLUMNS += ("norm", "method")


def add_reading_options(group: Any) -> None:
    """Add the flags to an argparse group. Whatever is not given is detected."""

    def add(flag: str, text: str, **options: Any) -> None:
        group.add_argument(flag, help=text, default=argparse.SUPPRESS, **options)

    add(
        "--where", "pick one series of a long table; repeatable",
        action="append", type=_condition, metavar="COL=VALUE",
    )  # fmt: skip
    add("--stack", "read a grid of years by months as one series, value", action="store_true")
    add("--sep", "between columns: a character, tab, space or none", metavar="CHAR")
    add("--decimal", "the decimal mark: . or ,", metavar="CHAR")
    add("--thousands", "between thousands: , . ' space or none", metavar="CHAR")
    add("--na", "a further text that means missing; repeatable", action="append", metavar="TEXT")
    add("--encoding", "such as cp1252, cp1251 or shift-jis", metavar="NAME")
    add("--skip-rows", "the number of lines above the header", type=int, metavar="N")
    add("--skip-footer", "the number of rows to leave out at the end", type=int, metavar="N")
    add("--column-names", "names for a file without a header", type=_names, metavar="A,B")
    add("--date-order", "for dates such as 01/02/2024", choices=["dmy", "mdy", "ymd"])
    add("--dayfirst", "--date-order dmy", action="store_const", const="dmy", dest="date_order")
    add("--sheet", "the sheet of a workbook: its name, or its number from 1", metavar="NAME")
    add("--member", "the file to read in a zip archive", metavar="NAME")


def read_file(file: str, args: argparse.Namespace, like: Any = None) -> Any:
    """The table in ``file``, read as the flags say, for the columns that the arguments mention.

    ``like`` holds the labels of the rows that it follows.
    """
    from jaxnsts._files.reading import read_table
    from jaxnsts._files.request import NO_TIME, Request

    given = {name: value for name, value in vars(args).items() if value is not None}
    flags = {f.name: given.pop(f.name) for f in dataclasses.fields(Request) if f.name in given}
    conditions, flags["where"] = flags.get("where", []), {}
    for name, value in conditions:
        flags["where"].setdefault(name, []).append(value)
    if file != args.file:  # these describe the data, not a file of future regressors
        flags = {name: flags[name] for name in flags.keys() - {"where", "stack", "member"}}
    if flags.get("time") == NO_TIME:
        del args.time  # the procedure would look for a column of that name
    texts = []
    for name, value in given.items():
        if name not in _NOT_COLUMNS:
            values = value if isinstance(value, list | tuple) else [value]
            texts += [text for text in values if isinstance(text, str)]
    chosen = "model" in given or "columns" in given
    dot = re.search(r"[~+(-]\s*\.(?![\w.])", given.get("model", ""))
    usage = {"uses_all": not chosen or bool(dot), "lenient": not chosen and "by" in flags}
    return read_table(file, **flags, **usage, like=like, mentions="\n".join(texts))


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COL=VALUE")
    return name.strip(), value


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
