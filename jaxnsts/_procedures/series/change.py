"""Tests for a change in the mean or the variance of one series."""

import functools
from typing import Any

import jax
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_series
from jaxnsts._procedures.series.checks import (
    block_dial,
    check_blocks,
    check_trim,
    constant_block,
    trim_dial,
)
from jaxnsts._procedures.series.result import PaperResult, spread_lead
from jaxnsts._procedures.series.sweep import sweep
from jaxnsts._results.sensitivity import Dial
from jaxnsts._results.text import format_number
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.options import offered
from jaxnsts._runtime.run import in_float64
from jaxnsts.core._series import change as core


class SeriesChangeResult(PaperResult):
    """A test for a change in the mean or variance, with its value on each side of the break.

    Variances are taken about the whole sample's mean, as in the test.
    """

    before: float
    after: float
    _subject: str

    def _dials(self) -> dict[str, Dial]:
        test = core.mean_change_test if self._subject == "mean" else core.variance_change_test
        turn = functools.partial(
            sweep, test, [self._design.y], self.settings, ("pvalue",),
            {"block": self.block, "trim": self.trim}, method=self.method,
        )  # fmt: skip
        return {
            "block": block_dial(self.block, self.nobs, turn),
            "trim": trim_dial(self.trim, turn),
        }

    def _findings(self) -> list[tuple[str, str]]:
        sides = f"{format_number(self.before)} before, {format_number(self.after)} after"
        return [*super()._findings(), (self._subject, sides)]


@in_float64
def mean_change_test(
    model: Any,
    data: Any = None,
    *,
    block: Any = None,
    method: str = "self-normalized",
    trim: float = 0.1,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> SeriesChangeResult:
    """Test for a change in the mean of a dependent series whose variance may change.

    Li (2013), equation (3.15), with the wild bootstrap of section 3.4.

    Parameters
    ----------
    model, data
        One series, or a column or expression such as ``"diff(log(gnp))"`` and its table.
    block
        The block length of the long-run variance, from 4 to n / 2, or a rule: ``"auto"``, the
        default, is ``round((9 n) ** (1 / 3)) + 2``, and ``"simulated"`` is that of section 3.6.1.
        A list, such as ``[8, 12, 16]`` or ``["simulated", 8, 12, 16]``, gives the rule candidates.
    method
        ``"studentized-cusum"`` and ``"cusum"`` are the classical tests of (3.12), with the block
        bootstrap. They assume a constant variance.
    trim
        The share of the sample at each end where no break is looked for.

    Examples
    --------
    >>> import numpy as np
    >>> x = 5.0 * (np.arange(200) >= 80) + np.random.default_rng(0).normal(size=200)
    >>> result = mean_change_test(x)
    >>> result.pvalue < 0.01, result.break_index
    (True, 80)
    """
    design = build_series(model, data, time=time, missing=missing)
    return _test(design, "mean", block, method, trim, Run(replicates, seed, devices))


@in_float64
def variance_change_test(
    model: Any,
    data: Any = None,
    *,
    block: Any = None,
    method: str = "self-normalized",
    trim: float = 0.1,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> SeriesChangeResult:
    """Test for a change in the variance of a dependent series with a constant mean.

    This is ``mean_change_test`` of the squared deviations from the mean (Li 2013, section 3.4),
    and takes the same arguments. ``method="cusum"`` is much more powerful here, and is valid if
    the series is stationary when nothing has changed. For a series with a trend, use
    ``autocovariance_change_test`` with ``lag=0``.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.repeat([1, 3], 500) * np.random.default_rng(0).normal(size=1000)
    >>> result = variance_change_test(x)
    >>> result.pvalue < 0.05, result.after > result.before
    (True, True)
    """
    design = build_series(model, data, time=time, missing=missing)
    return _test(design, "variance", block, method, trim, Run(replicates, seed, devices))


def _test(
    design: Design, subject: str, block: Any, method: str, trim: float, run: Run
) -> SeriesChangeResult:
    n, squared = len(design), subject == "variance"
    method = check_choice("method", method, core.METHODS)
    trim, (blocks, rule) = check_trim(trim), check_blocks(block, n)
    prepare = padded(core.prepare, "squared", "method", "rule")
    setup = prepare(design.y, block=blocks, trim=trim, squared=squared, method=method, rule=rule)
    residuals, test, status = jax.device_get(setup)
    block, name = int(residuals.block), repr(design.response)
    tested = f"the squared deviations of {name}" if squared else f"the values of {name}"
    details = {
        Status.BAD_ARGUMENT: f"trim={trim:g} leaves no date to search in {n} rows; lower it",
        Status.NO_VARIATION: f"{tested} are constant, or have the same mean in every block of "
        f"{block}, so there is no noise to test against; try stability_test",
    }
    details |= constant_block(status, design, residuals.values, block)
    draws = run.draws(core.draw, residuals, status, details, method=method)
    first, last = core.searched(n, trim)
    searched, index = slice(first - 1, last), int(test.break_index)
    values = (design.y - design.y.mean()) ** 2 if squared else design.y
    level = "the series", design.y, squared
    kind = "Self-normalized" if method == "self-normalized" else "Stationary"
    return SeriesChangeResult(
        title=f"{kind} CUSUM test of a constant {subject}",
        settings={"method": method, "block": block, "trim": trim, **run.settings()},
        _design=design,
        _offered=offered(block=blocks),
        statistic=float(test.statistic),
        pvalue=float(bootstrap_pvalue(test.statistic, draws)),
        draws=draws,
        _claim=f"a change in the {subject}",
        process=pd.Series(test.process[searched], design.labels[searched], name="process"),
        break_index=index,
        before=float(values[:index].mean()),
        after=float(values[index:].mean()),
        _subject=subject,
        _leads=(level, spread_lead(design.y - design.y.mean(), "mean"))[: 1 + squared],
    )
