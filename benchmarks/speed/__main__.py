"""Time the library against NumPy and R, and write docs/benchmarks.md."""

import os
import platform
import re
from pathlib import Path

import jax
import numpy as np

from ..pages import parser_for, write_page

SECTIONS = ["bootstrap", "platforms", "peers", "solvers", "search", "scaling", "models"]
SECTIONS += ["monitoring", "startup", "steps", "service"]
HEADER = """# Benchmarks

`python -m benchmarks.speed` writes this page; give it section names to rerun only those. Each
ratio is taken within one run, and its target is in brackets. *Cold* is a first call, which
compiles; *warm* is the median of later ones. The R rows need Debian's `r-cran-quantreg` and
`r-cran-strucchange`, and the mark/dollar row needs `JAXNSTS_REFERENCE_DATA`. On a shared host,
others' load can double the times and move the ratios by a third. They also depend on the
processor. The lowest on a 2 GHz Xeon, with and without AVX-512, were 35x and 109x for the gradient
test at n = 2,000 and 20,000, and 20x and 38x for the default test on a calm series.

No row has a persistent lag of the response, beside which the default test
[searches once more](methods/steps.md#the-noise). The sections on solvers and models were timed
without the allowance for too few lags.

To time a GPU, install the `cuda` extra and run
`python -m benchmarks.speed bootstrap --page gpu.md`.
"""


def processor():
    """Its name and widest vectors, where Linux tells them."""
    details = Path("/proc/cpuinfo")
    text = details.read_text() if details.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    widths = {"avx512f": "AVX-512", "avx2": "256-bit vectors (AVX2, and no AVX-512)"}
    width = next((f" with {label}" for flag, label in widths.items() if f" {flag} " in text), "")
    return (name[1] if name else platform.machine()) + width


if __name__ == "__main__":
    machine = (
        f"Measured on {os.cpu_count()} cores of {processor()}, with JAX {jax.__version__} "
        f"(backend: {jax.default_backend()}) and NumPy {np.__version__}."
    )
    args = parser_for(__doc__, SECTIONS, "benchmarks.md").parse_args()
    write_page(args, __package__, SECTIONS, HEADER, machine)
