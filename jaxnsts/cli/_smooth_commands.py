"""Subcommands for smoothly changing coefficients: the test, the curves and TV-ARX models."""

import argparse
from typing import Any

import jaxnsts as nsts
from jaxnsts.cli._options import add_command, keywords, number_or_name
from jaxnsts.cli._reading_options import read_file

_KERNELS = ["gaussian", "epanechnikov", "biweight", "truncated"]
_FIT = ("bandwidth", "kernel", "degree", "method", "dependent", "ar_order")


def register(commands: Any) -> None:
    """Add the subcommands."""
    parser = add_command(commands, "smooth-change", "have the coefficients drifted?", _test)
    parser.add_argument("--statistic", choices=["derivative", "level"], help="default: derivative")
    parser.add_argument("--summary", choices=["sup", "ave", "exp"], help="default: sup")
    parser.add_argument(
        "--bandwidth", type=number_or_name, metavar="H",
        help="a share of the sample, or candidates such as 0.1,0.2",
    )  # fmt: skip
    parser.add_argument("--kernel", choices=_KERNELS, help="default: gaussian")
    methods = ["sieve-wild", "iid", "asymptotic"]
    parser.add_argument("--method", choices=methods, help="default: sieve-wild")
    parser.add_argument(
        "--norm", choices=["standardized", "euclidean"], help="default: standardized"
    )
    parser.add_argument("--points", type=int, metavar="M", help="times tested; default: 100")
    _add_ar_order(parser)
    parser.add_argument("--pointwise", action="store_true", help="add the test at each time")

    summary = "coefficient curves with bands, tests and forecasts"
    _add_fit_options(add_command(commands, "time-varying", summary, _time_varying), "yes")

    summary = 'time-varying autoregression, with inputs if the formula is "x ~ z1 + z2"'
    parser = add_command(commands, "tvarx", summary, _tvarx)
    parser.add_argument(
        "--order", type=_orders, metavar="P,Q",
        help="or candidates, such as 1:1,2:0,2:2; default: chosen from the data",
    )  # fmt: skip
    parser.add_argument("--max-order", type=_order, metavar="P,Q", help="default: 4,4")
    criteria = ["local-bic", "bic", "aic"]
    parser.add_argument("--criterion", choices=criteria, help="default: local-bic")
    _add_fit_options(parser, "no")


def _add_fit_options(parser: argparse.ArgumentParser, dependent: str) -> None:
    parser.add_argument(
        "--bandwidth", type=number_or_name, metavar="B",
        help="a share of the sample, auto (default), cv or plugin; or candidates, as cv,0.1,0.2",
    )  # fmt: skip
    parser.add_argument("--kernel", choices=_KERNELS, help="default: gaussian")
    parser.add_argument("--degree", type=int, choices=[0, 1], help="default: 1, local linear")
    methods = ["corrected", "sieve-wild", "asymptotic"]
    parser.add_argument("--method", choices=methods, help="of the bands; default: corrected")
    parser.add_argument(
        "--dependent", action=argparse.BooleanOptionalAction,
        help=f"allow serially correlated errors; default: {dependent}",
    )  # fmt: skip
    _add_ar_order(parser)
    parser.add_argument("--forecast", type=int, metavar="STEPS", help="forecast this far ahead")
    parser.add_argument("--future", metavar="FILE", help="the regressors of the rows to forecast")


def _add_ar_order(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ar-order", type=number_or_name, metavar="K",
        help="of the errors, or candidates such as 0,1,2; default: by AIC",
    )  # fmt: skip


def _orders(text: str) -> Any:
    if ":" not in text:
        return _order(text)
    return [_order(pair.replace(":", ",")) for pair in text.split(",")]


def _order(text: str) -> int | tuple[int, ...]:
    try:
        parts = tuple(int(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 2,1") from None
    return parts if len(parts) > 1 else parts[0]


def _test(args: argparse.Namespace, table: Any) -> Any:
    names = ("statistic", "summary", "bandwidth", "kernel", "method", "norm", "points", "ar_order")
    result = nsts.smooth_change_test(args.model, table, **keywords(args, *names))
    return result._showing_times() if "pointwise" in args else result


def _time_varying(args: argparse.Namespace, table: Any) -> Any:
    return _forecast(args, nsts.fit_time_varying(args.model, table, **keywords(args, *_FIT)))


def _tvarx(args: argparse.Namespace, table: Any) -> Any:
    options = keywords(args, "order", "max_order", "criterion", *_FIT)
    return _forecast(args, nsts.fit_tvarx(args.model, table, **options))


def _forecast(args: argparse.Namespace, fit: Any) -> Any:
    if "forecast" not in args and "future" not in args:
        return fit
    new = read_file(args.future, args, fit.labels) if "future" in args else None
    return fit._showing(fit.forecast(getattr(args, "forecast", None), new))
