"""Subcommands for one series: its mean, and changes in its mean, variance and autocovariances."""

import argparse
from typing import Any

import jaxnsts as nsts
from jaxnsts.cli._options import add_command, keywords, number_or_name

_OPTIONS = ("method", "alpha", "breaks", "weights", "lag", "smoother", "walk")
_TUNING = ("block", "window", "bandwidth", "trim")


def register(commands: Any) -> None:
    """Add the subcommands."""

    def command(name: str, function: str, summary: str, *methods: str) -> argparse.ArgumentParser:
        def run(args: argparse.Namespace, table: Any) -> Any:
            return getattr(nsts, function)(args.model, table, **keywords(args, *_OPTIONS, *_TUNING))

        parser = add_command(commands, name, summary, run, model="series")
        parser.add_argument("--method", choices=methods, help=f"default: {methods[0]}")
        return parser

    normalized, stationary = ("wild", "asymptotic"), ("stationary", "block", "studentized-block")
    mean = command("mean", "mean_interval", "an interval for the mean", *normalized, *stationary)
    contrast = command(
        "mean-contrast", "mean_contrast", "compare the means of known periods", *normalized
    )
    contrast.add_argument(
        "--breaks", type=_listed, required=True, metavar="LABELS",
        help="the time label that ends each period but the last, such as 1973Q4,1984Q2",
    )  # fmt: skip
    contrast.add_argument(
        "--weights", type=_listed, metavar="W",
        help="one per period, written as --weights=-1,0,1; default: the second minus the first",
    )  # fmt: skip
    for parser in (mean, contrast):
        _add_block(parser)
        parser.add_argument("--alpha", type=float, help="one minus the coverage; default: 0.05")

    for subject in ("mean", "variance"):
        parser = command(
            f"{subject}-change", f"{subject}_change_test", f"has this series' {subject} changed?",
            "self-normalized", "studentized-cusum", "cusum",
        )  # fmt: skip
        _add_block(parser)
        parser.add_argument("--trim", type=float, help="share of each end skipped; default: 0.1")

    parser = command(
        "autocovariance-change", "autocovariance_change_test",
        "have this series' autocovariances changed?", "asymptotic", "bootstrap",
    )  # fmt: skip
    parser.add_argument(
        "--lag", type=_listed, metavar="K",
        help="default: 1; several, such as 0,1,2, are tested jointly by the bootstrap",
    )  # fmt: skip
    parser.add_argument(
        "--window", type=number_or_name, metavar="I",
        help="lags in the long-run variance, or candidates such as 8,12,16; default: automatic",
    )  # fmt: skip
    parser.add_argument(
        "--bandwidth", type=number_or_name,
        help="the trend's, as a share of the sample, or candidates; default: automatic",
    )  # fmt: skip
    smoothers = ["local-linear", "priestley-chao"]
    parser.add_argument("--smoother", choices=smoothers, help="of the trend; default: local-linear")
    parser.add_argument("--walk", choices=["grid", "rows"], help="of the bootstrap; default: grid")
    parser.add_argument("--trim", type=float, help="share of each end skipped; default: 0.05")


def _add_block(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--block", type=number_or_name, metavar="K",
        help="a length, auto (default) or simulated; or candidates, such as simulated,8,12,16",
    )  # fmt: skip


def _listed(text: str) -> list[int | float | str]:
    return [number_or_name(part.strip()) for part in text.split(",")]
