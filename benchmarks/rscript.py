"""Run R on arrays, for comparisons with its packages."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

PRELUDE = """
read <- function(name) readBin(name, "double", file.size(name) / 8)
write <- function(values) writeBin(as.double(values), "result")
"""


def has_package(name):
    """Whether R and the package are installed; says so if not."""
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"skipping R's {name}: not installed (Debian: r-cran-{name})")
    return bool(found)


def run_r(script, **arrays):
    """What ``script`` passes to ``write``. ``read("name")`` gives an array, flat in C order."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, float).tofile(Path(folder, name))
        Path(folder, "script.R").write_text(PRELUDE + script, encoding="utf-8")
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.fromfile(Path(folder, "result"))
