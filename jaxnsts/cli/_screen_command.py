"""The subcommand that tests many series."""

import argparse
from typing import Any

import jaxnsts as nsts
from jaxnsts.cli._regression_options import add_regression_command, regression_keywords


def register(commands: Any) -> None:
    """Add the subcommand."""
    flag = add_regression_command(
        commands, "screen", "test every column, or every group of rows", _screen,
        "loss", "window", "alpha", model=None,
    )  # fmt: skip
    flag(
        "--by", action="extend", nargs="+", metavar="COL",
        help="the columns that tell the series of a long table apart",
    )  # fmt: skip
    flag("--model", metavar="FORMULA", help='with --by, the formula to test, such as "y ~ x"')
    flag("--columns", nargs="+", metavar="COL", help="default: all but the time column")
    flag("--adjust", choices=["bh", "by", "holm"], help="default: bh")
    flag("--method", choices=["combined", "gradient"], help="default: combined")


def _screen(args: argparse.Namespace, table: Any) -> Any:
    names = ("model", "by", "columns", "alpha", "adjust", "method")
    return nsts.screen(table, **regression_keywords(args, *names))
