"""A test for a change in the autocovariances of one series about its smooth trend."""

import math
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_series
from jaxnsts._procedures.series.result import PaperResult, spread_lead
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import in_float64
from jaxnsts.core._series import autocovariance as core


class AutocovarianceResult(PaperResult):
    """A test of constant autocovariances.

    ``trend`` is the fit that was removed, and ``autocovariances`` has each lag's estimate before
    and after the likeliest break.
    """

    trend: pd.Series
    autocovariances: pd.DataFrame
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "trend")

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        if self.draws is not None:
            return super().critical_value(alpha)
        from scipy.special import kolmogi

        limit, count = kolmogi(check_between("alpha", alpha, 0, 1)), len(self.process) + 1
        return float(limit * math.sqrt(count) - core.OVERSHOOT) / math.sqrt(self.nobs)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.autocovariances]


@in_float64
def autocovariance_change_test(
    model: Any,
    data: Any = None,
    *,
    lag: Any = 1,
    window: int | None = None,
    bandwidth: float | None = None,
    method: str | None = None,
    trim: float = 0.05,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> AutocovarianceResult:
    """Test for a change in the autocovariance of a series about its smooth trend.

    Li (2013), equations (4.12) and (4.13), on the residuals of a local linear fit.

    Parameters
    ----------
    model, data
        One series, or a column or expression and its table.
    lag
        From 0 (the variance) to n / 2, or a list of lags to test jointly.
    window
        The number I of lags in the long-run variance. The default is n^(1/3), or up to four times
        that when the lagged products are strongly autocorrelated.
    bandwidth
        The trend's bandwidth as a share of the sample; by default the plug-in rule's.
    method
        ``"asymptotic"``, the default for one lag, or ``"bootstrap"``, a block multiplier bootstrap
        for any number of lags.
    trim
        The share of the sample left out at each end, where the trend is least certain.

    Examples
    --------
    >>> import numpy as np
    >>> noise = np.random.default_rng(0).normal(size=501)
    >>> x = np.linspace(0, 5, 500) + noise[1:] + np.repeat([-0.6, 0.6], 250) * noise[:-1]
    >>> autocovariance_change_test(x, lag=1).pvalue < 0.01
    True
    >>> autocovariance_change_test(x, lag=[0, 1, 2]).method
    'bootstrap'
    """
    design = build_series(model, data, time=time, missing=missing)
    n, trim = len(design), check_between("trim", trim, 0, 0.5)
    lags = _check_lags(lag, n)
    method = core.choose_method(method, len(lags))
    rows = _product_rows(n, lags, trim)
    if window is not None:
        why = f"for {len(rows)} lagged products"
        window = check_integer("window", window, 1, len(rows) // 2 - 1, why)
    if bandwidth is not None:
        bandwidth = check_between("bandwidth", bandwidth, 0.499 / n)
    run = Run(replicates, seed, devices)
    check_memory(80.0 * n * len(lags), "test fewer lags")
    given = {"lags": np.array(lags), "window": window, "bandwidth": bandwidth}
    prepare = padded(core.prepare, "method", "trim")
    test, blocks = jax.device_get(prepare(design.y, method=method, trim=trim, **given))
    draw = None if blocks is None else core.draw
    draws = run.draws_if(draw, blocks, test.status, _details(repr(design.response)))
    settings: dict[str, Any] = {"lag": lags[0] if len(lags) == 1 else tuple(lags), "method": method}
    settings |= {"window": int(test.window), "bandwidth": float(test.bandwidth), "trim": trim}
    return _result(design, test, draws, lags, rows, settings | run.settings(draws is not None))


def _product_rows(n: int, lags: list[int], trim: float) -> range:
    start, count = (int(value) for value in core.product_rows(n, max(lags), trim))
    if count < (needed := core.FEWEST_PRODUCTS + len(lags)):
        raise InputError(
            f"too few rows: with lag {max(lags)} and trim={trim:g}, {n} rows give "
            f"{max(count, 0)} lagged products, and {needed} are needed; lower lag or trim"
        )
    return range(start, start + count)


def _details(name: str) -> dict[Status, str]:
    return {
        Status.EXACT_FIT: f"{name} is constant or exactly equal to its trend, so there is no "
        "noise to test against",
        Status.NO_VARIATION: f"the lagged products of {name} about its trend are constant or "
        "collinear, so there is no noise to test against",
    }


def _result(
    design: Design, test: Any, draws: Any, lags: list[int], rows: range, settings: dict[str, Any]
) -> AutocovarianceResult:
    trend, index = test.trend[: len(design)], int(test.break_index)
    e, searched = design.y - trend, slice(rows.start, rows.stop - 1)
    sides = {
        side: [np.mean(e[a:b] * e[a + k : b + k]) for k in lags]
        for side, a, b in (("before", rows.start, index), ("after", index, rows.stop))
    }
    leads = [
        (f"the products at lag {k} of series - trend", e[:-k] * e[k:], False) for k in lags[:3] if k
    ] + [spread_lead(e, "trend")] * (0 in lags)
    subject = f"at lag{'' if len(lags) == 1 else 's'} {', '.join(map(str, lags))}"
    return AutocovarianceResult(
        title=f"Test of a constant autocovariance {subject}",
        settings=settings,
        _design=design,
        _leads=(("the series", design.y, True), *leads),
        statistic=float(test.statistic),
        pvalue=float(test.pvalue if draws is None else bootstrap_pvalue(test.statistic, draws)),
        draws=draws,
        _claim=f"a change in the autocovariance {subject}",
        process=pd.Series(test.process[searched], design.labels[searched], name="process"),
        break_index=index,
        trend=pd.Series(trend, design.labels, name="trend"),
        autocovariances=pd.DataFrame(sides, pd.Index(lags, name="lag")),
    )


def _check_lags(lag: Any, n: int) -> list[int]:
    given = list(lag) if types.is_list_like(lag) else [lag]
    lags = sorted(check_integer("lag", k, 0, n // 2, f"for {n} rows") for k in given)
    if not lags or len(set(lags)) < len(lags):
        raise InputError(f"lag must list at least one lag, each of them once; got {lag!r}")
    return lags
