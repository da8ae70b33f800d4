"""The command line, against importing its libraries."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import jaxnsts

from ..validation.tables import Table
from .measure import regression, seconds, show, verdict

TITLE = "Command line"
IMPORTS = "import jax, pandas, formulaic"
TARGETS = {"stability": (2, 1.2), "breaks": (2.3, 1.2), "report": (4, 1.8)}


def tables():
    # pip compiles what it installs, but not a checkout, and Python may be set to keep no bytecode.
    compileall.compile_dir(Path(jaxnsts.__file__).parent, quiet=1)
    y, x = regression(365, 4)
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(x[:, 1:], pd.date_range("2020", periods=365), list("abc"))
        table.assign(y=y).to_csv(Path(folder, "data.csv"), index_label="date")

        def run(*arguments, cache="unused"):
            environment = os.environ | {"JAXNSTS_CACHE_DIR": str(Path(folder, cache))}
            options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
            return seconds(lambda: subprocess.run([sys.executable, *arguments], **options))

        rows = []
        for name, targets in TARGETS.items():
            command = ("-m", "jaxnsts", name, "data.csv", "y ~ a + b + c")
            rounds = [
                [run("-c", IMPORTS), *(run(*command, cache=f"{name}{number}") for _ in range(2))]
                for number in range(7)
            ]
            base, *times = map(statistics.median, zip(*rounds, strict=True))
            rows.append([f"`{name}`", show(base)])
            for time, target in zip(times, targets, strict=True):
                rows[-1] += [show(time), verdict(time / base, target, at_most=True)]
        usage = run("-m", "jaxnsts", "--help")
    note = (
        f'Each command on 365 rows with p = 4, against `python -c "{IMPORTS}"`; medians of seven. '
        "Like those libraries, the package has its bytecode, as after an install by pip. "
        f"`--help` takes {show(usage)}."
    )
    yield Table("Start-up", note, ["", "imports", "first run", "ratio", "repeat", "ratio"], rows)
