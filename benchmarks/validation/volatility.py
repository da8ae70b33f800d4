"""Tests for a change in volatility, on series whose volatility clusters but does not change."""

import warnings

import numpy as np
import pandas as pd

import jaxnsts as nsts

from .noises import garch
from .tables import Table, percent, rejects

TITLE = "Volatility"
ROWS = 500


def outcomes(y):
    formulas, table = ("abs(y) ~ 1", "abs(y) ~ lag(abs(y))"), pd.DataFrame({"y": y})
    sizes = [rejects(nsts.stability_test(f, table, replicates=199).pvalue) for f in formulas]
    with warnings.catch_warnings(action="ignore", category=nsts.DataWarning):
        result = nsts.fit_arch(y, order=3, replicates=199)
    return rejects(result.stability.pvalue), *sizes


def tables(runs):
    count, rows = runs(1000), []
    for weight in (0, 0.2, 0.4, 0.7, 0.9):
        rng = np.random.default_rng(2)
        found = [outcomes(garch(rng, ROWS, weight, 0)) for _ in range(count)]
        rows.append([weight, *map(percent, zip(*found, strict=True))])
    note = (
        f"Rejections of stability at 5%, in {count} ARCH(1) series of {ROWS} rows. The last two "
        "columns are the default test's. The series lacks an eighth moment from a weight of 0.31, "
        "and a fourth from 0.58."
    )
    columns = ["`fit_arch(order=3)`", "`abs(y) ~ 1`", "`abs(y) ~ lag(abs(y))`"]
    yield Table("False alarms", note, ["weight", *columns], rows)
