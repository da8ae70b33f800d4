"""The command line, against importing its libraries."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from ..validation.tables import Table
from .measure import regression, seconds, show, verdict

TITLE = "Command line"


def tables():
    y, x = regression(365, 4)
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(x[:, 1:], pd.date_range("2020", periods=365), list("abc"))
        table.assign(y=y).to_csv(Path(folder, "data.csv"), index_label="date")

        def run(*arguments, cache="unused"):
            environment = os.environ | {"JAXNSTS_CACHE_DIR": str(Path(folder, cache))}
            options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
            return seconds(lambda: subprocess.run([sys.executable, *arguments], **options))

        command = ("-m", "jaxnsts", "stability", "data.csv", "y ~ a + b + c")
        rounds = [
            (
                run("-c", "import jax, pandas, formulaic"),
                run(*command, cache=str(number)),
                run(*command, cache=str(number)),
                run("-m", "jaxnsts", "--help"),
            )
            for number in range(5)
        ]
    base, first, repeat, usage = map(statistics.median, zip(*rounds, strict=True))
    rows = [
        ["first run", show(first), verdict(first / base, 2.5, at_most=True)],
        ["repeat run", show(repeat), verdict(repeat / base, 1.5, at_most=True)],
        ["`--help`", show(usage), ""],
    ]
    note = (
        f"`jaxnsts stability` on 365 rows, against {show(base)} for "
        '`python -c "import jax, pandas, formulaic"`; medians of five.'
    )
    yield Table("Start-up", note, ["", "time", "ratio"], rows)
