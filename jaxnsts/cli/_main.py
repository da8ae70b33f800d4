"""Parse the arguments, run one procedure and print its result."""

import argparse
import gc
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxnsts._base.errors import InputError
from jaxnsts._base.version import __version__
from jaxnsts.cli import (
    _monitor_command,
    _regression_commands,
    _screen_command,
    _series_commands,
    _smooth_commands,
)
from jaxnsts.cli._reading_options import read_file


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    """The parser with every subcommand."""
    parser = _Parser(
        prog="jaxnsts",
        description="Inference for time series whose variance and dependence change over time.",
        epilog='Try: jaxnsts stability example:nile "flow ~ 1"',
    )
    parser.add_argument("--version", action="version", version=f"jaxnsts {__version__}")
    commands = parser.add_subparsers(
        title="commands", metavar="COMMAND", dest="command", required=True
    )
    groups = _regression_commands, _screen_command, _monitor_command
    for group in (*groups, _series_commands, _smooth_commands):
        group.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0, 2 for bad input, 3 for an alarm, or 130 after Ctrl-C."""
    return _main(argv, alone=False)


def _main(argv: Sequence[str] | None, alone: bool) -> int:
    status = 0
    try:
        args = build_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"note: {message}")
            result = _run(args, alone)
            if args.command == "monitor" and result.alarm:
                status = _monitor_command.ALARM
            _show(result, args)
    except InputError as error:
        _tell(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _tell("interrupted")
        return 130
    except BrokenPipeError:
        # The reader has gone; keep Python from complaining again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def program() -> NoReturn:
    """``main`` as a process of its own.

    Collecting garbage among the libraries' objects, and tearing them down at exit, would take a
    fifth of a small run. Arrays are freed by reference counting all the same.
    """
    gc.disable()
    # On some CPUs XLA logs pages of false errors as it loads its own cache (openxla/xla#44565).
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # a GPU may be shared
    status = _main(None, alone=True)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _run(args: argparse.Namespace, alone: bool) -> Any:
    # How a monitor's file is read depends on its state.
    table = None if args.command == "monitor" else read_file(args.file, args)
    from jaxnsts._runtime.cache import use_cache
    from jaxnsts._runtime.compiling import HABITS

    if "no_cache" not in args:
        use_cache()
    # These two do far more work than the size of a program's arguments shows.
    HABITS.brief = alone and args.command != "screen" and "sensitivity" not in args
    result = args.run(args, table)
    if "sensitivity" in args:
        from jaxnsts._results.base import sensitivity_of

        result = sensitivity_of(result, args.sensitivity)
    return result


def _show(result: Any, args: argparse.Namespace) -> None:
    if "plot" in args:
        _save_plot(result, args.plot)
    text = json.dumps(result.to_dict(), allow_nan=False) if "json" in args else result.summary()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _save_plot(result: Any, path: str) -> None:
    import matplotlib
    import numpy as np

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure = np.ravel(result.plot())[0].figure
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise InputError(f"--plot cannot write {path}: {error}") from error
    finally:
        pyplot.close(figure)


def _tell(message: str) -> None:
    print("jaxnsts:", " ".join(message.split()), file=sys.stderr)
