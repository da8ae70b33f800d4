"""A test for a change in the autocovariances of one series about its smooth trend."""

import functools
import math
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.arguments import check_between, check_choice, check_integer
from jaxnsts._base.errors import AccuracyWarning, InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.walk import WALKS, Grid
from jaxnsts._data.design import Design, build_series
from jaxnsts._data.labels import warn
from jaxnsts._procedures.series.checks import check_trim, trim_dial
from jaxnsts._procedures.series.result import PaperResult, spread_lead
from jaxnsts._procedures.series.sweep import sweep
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import check_candidates, offered
from jaxnsts._runtime.run import in_float64
from jaxnsts._smoothing.smoother import SMOOTHERS
from jaxnsts.core._series import autocovariance as core

_prepare = padded(core.prepare, "method", "smoother", "walk")


class AutocovarianceResult(PaperResult):
    """A test of constant autocovariances.

    ``trend`` is the fit that was removed, and ``autocovariances`` has each lag's estimate before
    and after the likeliest break.
    """

    trend: pd.Series
    autocovariances: pd.DataFrame
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "trend")
    _smooth: ClassVar[bool] = True

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        if self.draws is not None:
            return super().critical_value(alpha)
        from scipy.special import kolmogi

        limit, count = kolmogi(check_between("alpha", alpha, 0, 1)), len(self.process) + 1
        return float(limit * math.sqrt(count) - core.OVERSHOOT) / math.sqrt(self.nobs)

    def _dials(self) -> dict[str, Dial]:
        n, count = self.nobs, len(self.process) + 1
        traced = {name: self.settings[name] for name in ("window", "bandwidth", "trim")}
        turn = functools.partial(
            sweep, core.autocovariance_change_test, [self._design.y], self.settings, ("pvalue",),
            traced | {"lag": np.atleast_1d(self.lag)}, method=self.method,
            smoother=self.settings.get("smoother", "local-linear"),
            walk=self.settings.get("walk") or "rows",
        )  # fmt: skip
        window = Dial(
            self.window, around(self.window, 1, count // 2 - 1, whole=True),
            functools.partial(_check_window, count=count), functools.partial(turn, "window"),
        )  # fmt: skip
        bandwidth = Dial(
            self.bandwidth, around(self.bandwidth, 0.5 / n, math.inf),
            functools.partial(_check_bandwidth, n=n), functools.partial(turn, "bandwidth"),
        )  # fmt: skip
        return {"window": window, "bandwidth": bandwidth, "trim": trim_dial(self.trim, turn)}

    def _tables(self) -> list[pd.DataFrame]:
        return [self.autocovariances]


@in_float64
def autocovariance_change_test(
    model: Any,
    data: Any = None,
    *,
    lag: Any = 1,
    window: Any = None,
    bandwidth: Any = None,
    smoother: str = "local-linear",
    method: str | None = None,
    walk: str = "grid",
    trim: float = 0.05,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> AutocovarianceResult:
    """Test for a change in the autocovariance of a series about its smooth trend.

    Li (2013), equations (4.12) and (4.13), on the residuals of a kernel fit.

    Parameters
    ----------
    model, data
        One series, or a column or expression and its table.
    lag
        From 0 (the variance) to n / 2, or a list of lags to test jointly.
    window
        The number I of lags in the long-run variance. The default is n^(1/3), or up to four times
        that when the lagged products are strongly autocorrelated. A list gives candidates.
    bandwidth
        The trend's bandwidth as a share of the sample; by default the plug-in rule's. From a list,
        as for ``window``, the one nearest to the default is taken.
    smoother
        ``"local-linear"``, or ``"priestley-chao"`` for equation (4.9) on the centred series. That
        one is biased near the ends, so its default bandwidth is at most ``trim / 3``.
    method
        ``"asymptotic"``, the default for one lag, or ``"bootstrap"``, a block multiplier bootstrap
        for any number of lags.
    walk
        For the bootstrap, as in ``stability_test``.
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
    n, trim = len(design), check_trim(trim)
    lags = _check_lags(lag, n)
    method = core.choose_method(method, len(lags))
    rows = _product_rows(n, lags, trim)
    check_choice("smoother", smoother, SMOOTHERS)
    window, _ = check_candidates(
        "window", window, lambda each: _check_window(each, len(rows)), ["auto"], "auto"
    )
    bandwidth, _ = check_candidates(
        "bandwidth", bandwidth, lambda each: _check_bandwidth(each, n), ["plugin"], "plugin"
    )
    run = Run(replicates, seed, devices)
    check_memory(80.0 * n * len(lags), "test fewer lags")
    given = {"lags": np.array(lags), "window": window, "bandwidth": bandwidth, "trim": trim}
    given |= {"method": method, "smoother": smoother, "walk": check_choice("walk", walk, WALKS)}
    test, setup = jax.device_get(_prepare(design.y, **given))
    draw = None if setup is None else core.draw
    draws = run.draws_if(draw, setup, test.status, _details(repr(design.response)))
    settings: dict[str, Any] = {"lag": lags[0] if len(lags) == 1 else tuple(lags), "method": method}
    settings |= {"window": int(test.window), "bandwidth": float(test.bandwidth), "trim": trim}
    settings |= {
        "smoother": smoother,
        "walk": setup and ("grid" if isinstance(setup, Grid) else "rows"),
    }
    settings |= run.settings(draws is not None)
    if smoother == "priestley-chao" and core.KERNEL_REACH * test.bandwidth > 1.001 * trim:
        warn(
            "the Priestley-Chao fit is biased within three bandwidths of each end, and "
            f"bandwidth={test.bandwidth:.3g} with trim={trim:g} tests some of those rows, so a "
            "trend can distort the p-value; lower bandwidth, raise trim or change smoother",
            AccuracyWarning,
        )
    lists = offered(window=window, bandwidth=bandwidth)
    return _result(design, test, draws, lags, rows, settings, lists)


def _check_window(window: Any, count: int) -> int:
    return check_integer("window", window, 1, count // 2 - 1, f"for {count} lagged products")


def _check_bandwidth(bandwidth: Any, n: int) -> float:
    return check_between("bandwidth", bandwidth, 0.499 / n)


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
    design: Design,
    test: Any,
    draws: Any,
    lags: list[int],
    rows: range,
    settings: dict[str, Any],
    lists: dict[str, tuple],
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
        _offered=lists,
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
