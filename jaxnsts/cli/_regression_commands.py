"""Subcommands for linear regressions: stability, fits, breaks and the report."""

import argparse
import functools
from typing import Any

import jaxnsts as nsts
from jaxnsts._base.errors import InputError
from jaxnsts.cli._options import given, number_or_name
from jaxnsts.cli._reading_options import read_file
from jaxnsts.cli._regression_options import add_regression_command, regression_keywords

_METHODS = ["combined", "gradient", "coefficient"]


def register(commands: Any) -> None:
    """Add the subcommands."""

    add = functools.partial(add_regression_command, commands)
    fitting: tuple[str, ...] = ("loss", "weights", "offset", "constraints", "window", "bandwidth")
    flag = add(
        "stability", "has this regression changed?", _stability, *fitting, "shrinkage", "variant"
    )
    flag("--method", choices=_METHODS, help="default: combined")
    flag("--at", metavar="LABEL", help="a known date: the first row of the new regime")
    flag("--terms", nargs="+", metavar="TERM", help="test only these")
    flag("--norm", choices=["standardized", "euclidean"], help="default: standardized")
    flag("--multipliers", choices=["rademacher", "gaussian"], help="default: rademacher")
    flag("--walk", choices=["grid", "rows"], help="default: grid")

    flag = add("breaks", "how many breaks, and when?", _breaks, *fitting[:3], "window", "alpha")
    flag("--terms", nargs="+", metavar="TERM", help="only these may change")
    flag("--kinks", metavar="TERM", help="bend the line in this term, such as 'trend()'")
    flag("--n-breaks", type=int, metavar="K", help="date this many without testing")
    flag("--max-breaks", type=int, metavar="K", help="stop counting here")
    flag("--min-size", type=number_or_name, metavar="N", help="rows or share; default: none")
    flag(
        "--method",
        choices=["steps", "exact", "scan", "segmentation"],
        help="how the breaks are dated",
    )
    flag(
        "--dependent", action=argparse.BooleanOptionalAction, help="may the noise be? default: yes"
    )

    fitting += ("shrinkage", "solver")
    add("fit", "coefficients and intervals, with or without constraints", _fit, *fitting)
    flag = add("predict", "predictions and their intervals", _predict, *fitting, "alpha")
    flag("new", metavar="NEW", help="a file with the new rows")
    flag = add("intervals", "intervals for any combination", _intervals, *fitting, "alpha")
    flag("--terms", nargs="+", metavar="TERM", help='such as "a + b"; default: each coefficient')
    flag("--method", choices=["robust", "projected", "subsampling"], help="default: robust")
    flag = add("region", "a joint confidence region", _region, *fitting, "alpha")
    flag("--terms", nargs="+", metavar="TERM", help="default: every coefficient")
    flag("--method", choices=["robust", "projected"], help="default: robust")
    flag = add("test", "test a linear hypothesis", _test, *fitting, "variant")
    flag("hypothesis", metavar="HYPOTHESIS", help='such as "a = 0, b = 0"')
    flag("--method", choices=["lr", "rank", "wald"], help="default: lr")

    flag = add("arch", "fit and test an ARCH model", _arch, "window", "shrinkage", model="series")
    flag("--order", type=int, metavar="P", help="default: 1")
    flag("--center", action="store_true", help="subtract the mean first")

    flag = add("report", "write every analysis to one HTML page", _report)
    flag("-o", "--output", metavar="PATH", default="report.html", help="default: report.html")
    flag("--quantiles", nargs="+", type=float, metavar="TAU", help="default: .1 .25 .5 .75 .9")
    flag("--change", choices=["breaks", "smooth"], help="how to describe it; default: breaks")


def _stability(args: argparse.Namespace, table: Any) -> Any:
    options = regression_keywords(
        args, "at", "method", "terms", "norm", "multipliers", "walk", "variant"
    )
    return nsts.stability_test(args.model, table, **options)


def _breaks(args: argparse.Namespace, table: Any) -> Any:
    options = regression_keywords(
        args, "n_breaks", "max_breaks", "min_size", "method", "alpha", "dependent"
    )
    return nsts.find_breaks(args.model, table, **options | given(args, "terms", "kinks"))


def _fit(args: argparse.Namespace, table: Any) -> Any:
    return nsts.fit(args.model, table, **regression_keywords(args, "solver"))


def _single_fit(args: argparse.Namespace, table: Any) -> Any:
    if isinstance(regression_keywords(args).get("loss"), list):
        raise InputError("this command takes one --loss at a time")
    return _fit(args, table)


def _intervals(args: argparse.Namespace, table: Any) -> Any:
    from jaxnsts._procedures.inference.result import interval_table

    return interval_table(_single_fit(args, table), **given(args, "alpha", "method", "terms"))


def _predict(args: argparse.Namespace, table: Any) -> Any:
    from jaxnsts._procedures.inference.prediction import Predictions

    # The new rows have no response.
    right = argparse.Namespace(**vars(args) | {"model": args.model.partition("~")[2]})
    new = read_file(args.new, right, table.index)
    return Predictions.of(_single_fit(args, table), new, **given(args, "alpha"))


def _region(args: argparse.Namespace, table: Any) -> Any:
    return _single_fit(args, table).conf_region(**given(args, "terms", "alpha", "method"))


def _test(args: argparse.Namespace, table: Any) -> Any:
    return _single_fit(args, table).test(args.hypothesis, **given(args, "method", "variant"))


def _arch(args: argparse.Namespace, table: Any) -> Any:
    return nsts.fit_arch(args.model, table, **regression_keywords(args, "order", "center"))


def _report(args: argparse.Namespace, table: Any) -> Any:
    options = regression_keywords(args, "quantiles", "change")
    return nsts.report(args.model, table, path=args.output, **options)
