"""Fits and break searches against R."""

import jax
import numpy as np

import jaxnsts as nsts
from jaxnsts import core

from ..rscript import has_package, run_r
from ..validation.tables import Table
from .measure import cold_and_warm, regression, show, verdict

TITLE = "Against R"
DATA = """
y <- read("y"); x <- t(matrix(read("x"), ncol = length(y)))
timed <- function(f, least) {
  times <- c()
  while (length(times) < least || sum(times) < 1) {
    start <- Sys.time(); f(); times <- c(times, as.double(Sys.time() - start, units = "secs"))
  }
  median(times)
}
"""
QUANTREG = """
suppressMessages(library(quantreg))
fit <- function(method) function() suppressWarnings(rq.fit(x, y, 0.5, method = method))
write(c(timed(fit("fn"), 3), timed(fit("pfn"), 3), fit("fn")()$coefficients))
"""
BREAKPOINTS = """
library(strucchange)
time <- timed(function() found <<- breakpoints(y ~ x - 1, h = 0.15), 1)
write(c(time, breakpoints(found, breaks = 5)$breakpoints))
"""


def tables():
    if has_package("quantreg"):
        rows = []
        for n in (2000, 20_000, 200_000):
            y, x = regression(n, 5)
            data = jax.device_put((y, x))
            cold, hot = cold_and_warm(lambda data=data: core.fit(*data, core.Quantile(0.5)))
            fn, pfn, *params = run_r(DATA + QUANTREG, y=y, x=x)
            np.testing.assert_allclose(
                core.fit(*data, core.Quantile(0.5)).params, params, atol=1e-4
            )
            times = [show(time) for time in (cold, hot, fn)]
            rows.append([f"{n:,}", *times, verdict(fn / hot, 2), show(pfn), verdict(pfn / hot, 1)])
        note = "`core.fit` for the median, p = 5, against quantreg's `rq.fit`; the estimates agree."
        columns = ["n", "cold", "warm", "`fn`", "ratio", "`pfn`", "ratio"]
        yield Table("Quantile regression", note, columns, rows)

    if has_package("strucchange"):
        y, x = regression(1000, 3)
        cold, hot = cold_and_warm(lambda: core.date_breaks(y, x, n_breaks=5, min_size=150))
        time, *dates = run_r(DATA + BREAKPOINTS, y=y, x=x)
        rows = [["`core.date_breaks`", show(cold), show(hot), show(time), verdict(time / hot, 100)]]
        cold, hot = cold_and_warm(lambda: nsts.find_breaks(y, x, n_breaks=5, min_size=150))
        assert list(nsts.find_breaks(y, x, n_breaks=5, min_size=150).break_indices) == dates
        label = "`find_breaks`, with each regime's fit"
        rows.append([label, show(cold), show(hot), show(time), verdict(time / hot, 750)])
        cold, hot = cold_and_warm(lambda: str(nsts.find_breaks(y, x, n_breaks=5, min_size=150)))
        label = "the same, printed with its intervals"
        rows.append([label, show(cold), show(hot), show(time), f"{time / hot:.1f}x"])
        note = (
            "n = 1000, p = 3, five breaks in regimes of 150 or more; the dates agree. "
            "strucchangeRcpp, a much faster port to C++, was not timed."
        )
        yield Table("Break search", note, ["", "cold", "warm", "`breakpoints`", "ratio"], rows)
