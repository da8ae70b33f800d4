"""Time and memory as n and the number of replicates grow."""

import subprocess
import sys

import numpy as np

import jaxnsts as nsts

from ..validation.tables import Table
from .measure import regression, seconds, verdict, warm

TITLE = "Scaling"
POSITIVE = (np.eye(3)[1:], np.zeros(2))
PROCEDURES = {
    "default test, with a step": lambda y, x, **run: nsts.stability_test(
        y + (np.arange(len(y)) > len(y) / 3), x, **run
    ),
    "gradient test": lambda y, x, **run: nsts.stability_test(y, x, method="gradient", **run),
    "gradient test, median": lambda y, x, **run: nsts.stability_test(
        y, x, loss=nsts.Quantile(0.5), method="gradient", **run
    ),
    "constrained test": lambda y, x, **run: nsts.stability_test(y, x, constraints=POSITIVE, **run),
    "fit and projected intervals": lambda y, x, **run: nsts.fit(
        y, x, constraints=POSITIVE, **run
    ).conf_int(method="projected"),
    "fit and likelihood ratio test": lambda y, x, **run: nsts.fit(y, x, **run).test("x1 = 1"),
    "breaks by segmentation": lambda y, x, **run: nsts.find_breaks(
        y + 3 * (np.arange(len(y)) > len(y) / 2), x, method="segmentation", max_breaks=1, **run
    ),
    "mean interval": lambda y, x, **run: nsts.mean_interval(y, **run),
    "mean change": lambda y, x, **run: nsts.mean_change_test(y, **run),
    "autocovariance change, joint": lambda y, x, **run: nsts.autocovariance_change_test(
        y, lag=[0, 1], **run
    ),
    "smooth change": lambda y, x, **run: nsts.smooth_change_test(y, x, **run),
    "time-varying fit and band": lambda y, x, **run: nsts.fit_time_varying(y, x, **run).band(),
}
MEMORY = """
import resource, jaxnsts
from benchmarks.speed.measure import regression
jaxnsts.stability_test(*regression({n}, 4), method="{method}", replicates={replicates})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def timed(procedure, n, replicates):
    y, x = regression(n, 3)
    seconds(lambda: procedure(y, x, replicates=replicates))
    return warm(lambda: procedure(y, x, replicates=replicates), 0.2)


def tables():
    rows = []
    for name, procedure in PROCEDURES.items():
        base = timed(procedure, 4000, 1024)
        ratios = [timed(procedure, *size) / base for size in ((40_000, 1024), (4000, 10_240))]
        rows.append(
            [name, f"{1000 * base:.0f} ms", *(verdict(r, 13, at_most=True) for r in ratios)]
        )
    note = (
        "Warm times, from n = 4000, p = 3 and 1024 replicates. The step makes the default test "
        "search at both lengths. If a glance spares only the shorter series, the ratio is larger."
    )
    yield Table("Time", note, ["", "time", "ten times n", "ten times the replicates"], rows)

    rows = []
    cases = [("gradient", 2000, 1999), ("gradient", 2000, 199_999), ("gradient", 10**7, 1999)]
    for method, n, replicates in [*cases, *(("combined", n, 1999) for n in (2000, 10**6, 10**7))]:
        # A child of this large process would inherit its peak, so a small one starts it.
        script = MEMORY.format(method=method, n=n, replicates=replicates)
        launch = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {script!r}])"
        done = subprocess.run([sys.executable, "-c", launch], capture_output=True, check=True)
        unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
        rows.append([method, f"{n:,}", f"{replicates:,}", f"{int(done.stdout) / unit:.2f} GB"])
    note = "Peak resident memory of a process that runs one stability test, p = 4."
    yield Table("Memory", note, ["method", "n", "replicates", "peak"], rows)
