"""The flags that the subcommands for regressions share."""

import argparse
from typing import Any

import jaxnsts as nsts
from jaxnsts._base.errors import InputError
from jaxnsts.cli._options import add_command, keywords, number_or_name

_LOSSES = {"squared": "Squared", "quantile": "Quantile", "median": "Quantile"}
_LOSSES |= {"expectile": "Expectile", "huber": "Huber", "lq": "Lq"}
_LOSSES |= {"poisson": "Poisson", "binomial": "Binomial"}

_OPTIONS: dict[str, dict[str, Any]] = {
    "loss": {
        "action": "append",
        "help": "squared (default), median, quantile:0.2, expectile:0.8, huber, huber:1.5, "
        "lq:1.5, poisson or binomial; several as quantile:0.1,0.5,0.9 or by repeating the flag",
    },
    "weights": {"metavar": "COL", "help": "a column or expression that multiplies each row's loss"},
    "offset": {"metavar": "TERM", "help": 'a term whose coefficient is one, as "log(population)"'},
    "constraints": {"metavar": "TEXT", "help": 'such as "a >= 0, a + b <= 1"'},
    "window": {
        "type": number_or_name,
        "metavar": "M",
        "help": "rows, adaptive or volatility; or candidates, as 5,10,20",
    },
    "bandwidth": {
        "type": number_or_name,
        "help": "a number, silverman, volatility or cv; or candidates, as 0.2,0.5,cv",
    },
    "shrinkage": {"type": float, "metavar": "L", "help": "Zhou's divisor of constraints' slack"},
    "solver": {"choices": ["interior", "osqp"], "help": "default: interior"},
    "variant": {"choices": ["robust", "paper"], "help": "default: robust"},
    "alpha": {"type": float, "help": "default: 0.05"},
}


def add_regression_command(
    commands: Any, name: str, summary: str, run: Any, *options: str, model: str | None = "formula"
) -> Any:
    """Add a subcommand with these shared ``options``; return its ``add_argument``."""
    parser = add_command(commands, name, summary, run, model=model)
    for option in options:
        parser.add_argument(f"--{option}", **_OPTIONS[option])
    return parser.add_argument


def regression_keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The shared keywords and those in ``names``, with the losses built."""
    losses = []
    for text in getattr(args, "loss", []):
        name, _, values = text.lower().partition(":")
        if name not in _LOSSES or (values and name in ("squared", "median", "poisson", "binomial")):
            raise InputError(f"--loss {text} is not known; choose from {', '.join(_LOSSES)}")
        kind = getattr(nsts, _LOSSES[name])
        losses += [kind(number_or_name(v)) for v in values.split(",")] if values else [kind()]
    chosen = {"loss": losses if len(losses) > 1 else losses[0]} if losses else {}
    return chosen | keywords(
        args, "weights", "offset", "constraints", "window", "bandwidth", "shrinkage", *names
    )
