"""The arguments that subcommands share. Imports nothing heavy, so that ``--help`` is instant."""

import argparse
from collections.abc import Callable
from typing import Any

from jaxnsts.cli._reading_options import add_reading_options

Runner = Callable[[argparse.Namespace, Any], Any]
"""Turns the parsed arguments and the table into a result."""


def add_command(
    commands: Any, name: str, summary: str, run: Runner, *, model: str | None = "formula"
) -> argparse.ArgumentParser:
    """A subcommand with the file, output and bootstrap arguments.

    ``model`` says what follows the file: a "formula", one "series", or nothing. Options that are
    not given stay out of the namespace, so the library's defaults are the only defaults.
    """
    parser = commands.add_parser(
        name, help=summary, description=summary, argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "file", metavar="FILE", help="a text table, workbook, Parquet, Stata or zip file; - for "
        "standard input; example:nile or example:macro",
    )  # fmt: skip
    if model == "formula":
        parser.add_argument("model", metavar="FORMULA", help='such as "y ~ x + lag(y, 1)"')
    elif model == "series":
        parser.add_argument("model", metavar="SERIES", help='a column, or such as "diff(log(y))"')

    shared = parser.add_argument_group("data and bootstrap")
    shared.add_argument("--time", metavar="COL", help="the column of time labels")
    shared.add_argument("--missing", choices=["raise", "drop"], help="default: raise")
    shared.add_argument("--replicates", type=int, metavar="B", help="default: 1999")
    shared.add_argument("--seed", type=int, help="default: 0")
    shared.add_argument("--devices", type=number_or_name, metavar="N", help="a count, or all")
    add_reading_options(parser.add_argument_group("reading the file"))
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print the result as JSON")
    output.add_argument("--plot", metavar="PATH", help="save a plot (png, svg or pdf)")
    output.add_argument(
        "--sensitivity", nargs="?", const=None, metavar="NAME",
        help="the result under each candidate of a tuning value, such as window",
    )  # fmt: skip
    output.add_argument("--no-cache", action="store_true", help="do not keep compiled code")
    return parser


def keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The shared keywords and those in ``names``, as far as the user gave them."""
    return given(args, "time", "missing", "replicates", "seed", "devices", *names)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of ``names`` that the user gave."""
    return {name: getattr(args, name) for name in names if name in args}


def number_or_name(text: str) -> Any:
    """A number if ``text`` is one, else the name of a rule; or a list of these, between commas."""
    if "," in text:
        return [number_or_name(part.strip()) for part in text.split(",")]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text
