"""The headline ratios on another JAX, and with narrower vectors."""

import json
import os
import statistics
import subprocess
import sys

import jax

import jaxnsts as nsts
from jaxnsts._runtime.limits import instructions

from ..validation.tables import Table
from . import baselines
from .measure import in_turns, regression, warm

TITLE = "Other platforms"
SIZES = (2000, 20_000)
TESTS = {
    "gradient": {"method": "gradient"},
    "normal multipliers": {"method": "gradient", "multipliers": "gaussian"},
    "walking the rows": {"method": "gradient", "walk": "rows"},
}
AVX2 = {
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}


def ratios(n):
    y, x = regression(n, 4)
    calls = [lambda o=options: nsts.stability_test(y, x, **o) for options in TESTS.values()]
    for call in calls:
        call()
    base, *ours = in_turns(lambda: baselines.gradient_draws(y, x, 10, 1999), *calls, rounds=3)
    series = (regression(n, 4, seed) for seed in range(20))
    default = [warm(lambda pair=pair: nsts.stability_test(*pair), 0.1) for pair in series]
    return [base / each for each in (*ours, statistics.median(default))]


def tables():
    rows, wide = [], "avx512f" in instructions()
    widths = {"AVX-512": {}, "AVX2": AVX2} if wide else {"the widest": {}}
    for python in filter(None, [sys.executable, os.environ.get("JAXNSTS_OTHER_PYTHON")]):
        for vectors, limits in widths.items():
            output = subprocess.check_output([python, "-m", __name__], env=os.environ | limits)
            version, found = json.loads(output)
            cells = [f"{short:.1f}x, {long:.1f}x" for short, long in zip(*found, strict=True)]
            rows.append([version, vectors, *cells])
    note = (
        "`stability_test` against the NumPy bootstrap as above, at n = 2,000 and 20,000, each row "
        "in a process of its own. The default's is the median of 20 series without a step. "
        "`JAXNSTS_OTHER_PYTHON` names an interpreter with a second JAX."
    )
    note += wide * (
        " The AVX2 rows limit XLA's generated code, NumPy and OpenBLAS; XLA's own library kernels "
        "may still use wider vectors."
    )
    yield Table("The headline ratios", note, ["JAX", "vectors", *TESTS, "default"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([jax.__version__, [ratios(n) for n in SIZES]]))
