"""The subcommand that watches a growing file. Made for cron: its memory is the state file."""

import argparse
import os
from typing import Any

import jaxnsts as nsts
from jaxnsts._base.errors import InputError
from jaxnsts.cli._options import given
from jaxnsts.cli._reading_options import read_file
from jaxnsts.cli._regression_options import add_regression_command, regression_keywords

ALARM = 3
"""The exit status while an alarm stands."""


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = f"watch new rows; the exit status is {ALARM} on an alarm"
    flag = add_regression_command(commands, "monitor", summary, _monitor, "alpha")
    flag("--loss", action="append", help="squared (default), huber, median or quantile:0.2")
    flag(
        "--state", required=True, metavar="PATH",
        help="the monitor's memory, as JSON; if there is none yet, FILE is the history",
    )  # fmt: skip
    flag(
        "--restart", action="store_true",
        help="if an alarm stands, or the history holds a change, carry on from that change",
    )  # fmt: skip
    flag(
        "--check-history", action=argparse.BooleanOptionalAction,
        help="look for a change in the history? default: yes",
    )  # fmt: skip


def _monitor(args: argparse.Namespace, _: None) -> Any:
    from jaxnsts._procedures.monitoring.atomic import turn_at

    for name in given(args, "devices", "sensitivity"):
        raise InputError(f"this command has no --{name}")
    with turn_at(args.state):
        if os.path.exists(args.state):
            watch = _updated(args, _restarted(args, _loaded(args)))
        else:
            watch = _restarted(args, _started(args))
        watch.save(args.state)
    return watch


def _started(args: argparse.Namespace) -> Any:
    from jaxnsts._files.request import NO_TIME

    numbered = getattr(args, "time", None) == NO_TIME
    table = read_file(args.file, args)
    options = regression_keywords(args, "alpha", "check_history")
    return nsts.monitor(args.model, table, **options | ({"time": table.index} if numbered else {}))


def _loaded(args: argparse.Namespace) -> Any:
    watch = nsts.load_monitor(args.state)
    saved = {"model": watch._watch.model.formula, "alpha": watch.alpha, "loss": watch.loss}
    for name, value in ({"model": args.model} | regression_keywords(args, "alpha")).items():
        if name in saved and str(value).replace(" ", "") != str(saved[name]).replace(" ", ""):
            raise InputError(
                f"the monitor in {args.state} has the {name} {saved[name] or 'of arrays'}, not "
                f"{value}; give the same, or start another with a new --state"
            )
    return watch


def _restarted(args: argparse.Namespace, watch: Any) -> Any:
    needed = watch.alarm or watch.stable_from is not None
    return watch.restart() if "restart" in args and needed else watch


def _updated(args: argparse.Namespace, watch: Any) -> Any:
    from jaxnsts._files.request import NO_TIME
    from jaxnsts._procedures.monitoring.times import is_numbered

    if "time" not in args and (watch.labels.name is not None or is_numbered(watch.labels)):
        # A few rows may not show which column is the time.
        args = argparse.Namespace(**vars(args), time=watch.labels.name or NO_TIME)
    try:
        table = read_file(args.file, args, watch.labels)
    except InputError as error:
        if not str(error).endswith("no data rows"):
            raise
        return watch
    time = table.index.name or getattr(args, "time", None)
    return watch.update(table, time=time, **given(args, "missing"))
