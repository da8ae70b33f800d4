"""Subcommands for linear regressions: stability, fits, breaks, screening and the report."""

import argparse
from typing import Any

import jaxnsts as nsts
from jaxnsts._errors import InputError
from jaxnsts.cli._options import add_command, keywords, number_or_name

_LOSSES = {"squared": "Squared", "quantile": "Quantile", "median": "Quantile"}
_LOSSES |= {"expectile": "Expectile", "huber": "Huber", "lq": "Lq"}


def register(commands: Any) -> None:
    """Add the subcommands."""
    parser = add_command(commands, "stability", "has this regression changed?", _stability)
    _add_loss(parser)
    parser.add_argument("--window", type=number_or_name, metavar="M")
    parser.add_argument("--norm", choices=["standardized", "euclidean"])


def _add_loss(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--loss", action="append", metavar="LOSS",
        help="squared (default), median, quantile:0.2, expectile:0.8, huber, huber:1.5 or lq:1.5",
    )  # fmt: skip


def _loss(args: argparse.Namespace) -> dict[str, Any]:
    losses = []
    for text in getattr(args, "loss", []):
        name, _, values = text.lower().partition(":")
        if name not in _LOSSES or (values and name in ("squared", "median")):
            raise InputError(f"--loss {text} is not known; choose from {', '.join(_LOSSES)}")
        kind = getattr(nsts, _LOSSES[name])
        losses += [kind(number_or_name(v)) for v in values.split(",")] if values else [kind()]
    return {"loss": losses if len(losses) > 1 else losses[0]} if losses else {}


def _stability(args: argparse.Namespace, table: Any) -> Any:
    return nsts.stability_test(args.model, table, **_loss(args), **keywords(args, "window", "norm"))
