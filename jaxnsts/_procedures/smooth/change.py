"""Test a regression for smoothly changing coefficients."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import AccuracyWarning, InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.sieve import MAX_ORDER
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.labels import format_label, warn
from jaxnsts._data.lagged import lag_pattern, lagged_responses
from jaxnsts._results import plots
from jaxnsts._results.base import ChangeResult, TestResult
from jaxnsts._results.text import describe_evidence
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import check_status, in_float64, padded_size
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts.core._smooth import change as core

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ASYMPTOTIC = (
    "the asymptotic test treats neighbouring points as independent, which they are not. At a "
    "nominal 5% on the paper's null design its size was 1% for 'sup' and 23% for 'ave'; "
    "use the default method"
)


class SmoothChangeResult(ChangeResult):
    """A test of constant coefficients against smooth change.

    ``process`` is the pointwise statistic, and ``break_label`` the time of its peak: where the
    coefficients move fastest (derivative) or lie furthest from their average (level). The options
    ``statistic`` and ``summary`` are kept as ``statistic_kind`` and ``summary_kind``.
    """

    _law: tuple[float, float] | None
    """Location and scale of the limit law, for the asymptotic test."""

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        if self._law is None:
            return super().critical_value(alpha)
        alpha, (location, scale) = check_between("alpha", alpha, 0, 1), self._law
        if self.summary_kind == "ave":
            return location - scale * NormalDist().inv_cdf(alpha)
        return location - scale * math.log(-math.log1p(-alpha))

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        when = f" The evidence peaks near {format_label(self.break_label)}."
        return describe_evidence(self.pvalue, self._claim) + (when if self.pvalue <= 0.1 else "")

    def _findings(self) -> list[tuple[str, str]]:
        return [
            *TestResult._findings(self),
            ("peak", format_label(self.break_label)),
            ("searched", " to ".join(map(format_label, self.searched))),
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the pointwise statistic, and its summary against the 5% critical value."""
        meaning = f"pointwise {self.statistic_kind} statistic"
        ax = plots.axes(ax, self._heading(), self.labels.name, meaning)
        times = plots.time_axis(ax, self.labels)
        at = times[self.labels.get_indexer(self.process.index)]
        ax.plot(at, self.process.to_numpy(), color=plots.LINE, label="process")
        # Twice the logarithm of the exponential average is on the process's scale.
        factor = 2 if self.summary_kind == "exp" else 1
        if self.summary_kind != "sup":
            name = "exponential average" if factor == 2 else "average"
            ax.axhline(factor * self.statistic, color=plots.LINE, linewidth=0.8, label=name)
        if 0.05 in (critical := self._critical_values()):
            ax.axhline(factor * critical[0.05], **plots.THRESHOLD, label="5% critical value")
        peak = f"peak, {format_label(self.break_label)}"
        ax.axvline(times[self.break_index - 1], **plots.MARK, label=peak)
        ax.set_ylim(bottom=0)
        plots.legend(ax)
        return ax


@in_float64
def smooth_change_test(
    model: Any,
    data: Any = None,
    *,
    statistic: str = "derivative",
    summary: str = "sup",
    bandwidth: float | None = None,
    kernel: str = "gaussian",
    method: str = "sieve-wild",
    norm: str = "standardized",
    points: int | None = None,
    ar_order: int | None = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> SmoothChangeResult:
    """Test that a regression's coefficients are constant, against gradual change.

    The tests of Kapetanios (2005). The defaults are free of units and allow serially correlated
    errors of changing variance; ``method="iid", norm="euclidean"`` is the paper's own procedure.

    Parameters
    ----------
    model, data
        A formula and a table, ``y`` and ``X``, or one series. Lags of the response among the
        regressors are recognised, and rebuilt in each draw.
    statistic
        ``"derivative"`` of the local fit, or its ``"level"`` less the least-squares fit.
    summary
        Reduces the pointwise statistics: ``"sup"``, ``"ave"``, or ``"exp"`` for the logarithm of
        the average of exp(statistic / 2).
    bandwidth
        As a share of the sample; by default 0.75 n^(-1/4) for the normal kernel. Narrower
        bandwidths find short cycles, and wider ones slow drift.
    kernel
        ``"gaussian"``, ``"epanechnikov"``, ``"biweight"`` or ``"truncated"`` (normal, cut at one).
    method
        ``"sieve-wild"``, ``"iid"`` (resampled residuals) or ``"asymptotic"``, which warns.
    norm
        ``"standardized"``, or ``"euclidean"``, whose derivative statistic depends on the units.
    points
        The statistic is taken at t = 1/points, ..., 1. By default 100, or more if the bandwidth
        needs them.
    ar_order
        The order of the errors' autoregression in the sieve. By default AIC chooses it, and the
        lag-one correlation may drift over time.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.smooth_change_test("flow ~ 1", nsts.datasets.nile())
    >>> result.pvalue < 0.05
    True
    """
    design = build_design(model, data, time=time, missing=missing)
    bandwidth, points = _resolution(len(design), bandwidth, points, get_kernel(kernel).spread)
    if ar_order is not None:
        if method != "sieve-wild":
            raise InputError("ar_order applies only to method='sieve-wild'")
        ar_order = check_integer("ar_order", ar_order, 0, min(MAX_ORDER, len(design) // 4))
    lags = lag_pattern(design, lagged_responses(design))
    options = core.Options(statistic, summary, method, norm, kernel, points, lags).checked()
    run = None if method == "asymptotic" else Run(replicates, seed, devices)
    return _test(design, bandwidth, ar_order, options, run)


def _resolution(n: int, bandwidth: Any, points: int | None, spread: float) -> tuple[Any, int]:
    """The checked bandwidth, and by default enough points to resolve it."""
    needed = 1
    if bandwidth is not None:
        low = max(1 / n, 1e-3) / spread
        bandwidth = check_between("bandwidth", bandwidth, low, 1 / spread, closed=True)
        needed = math.ceil(1 / (bandwidth * spread * core.POINTS))
    return bandwidth, core.POINTS * needed if points is None else points


def _test(
    design: Design, bandwidth: Any, ar_order: int | None, options: core.Options, run: Run | None
) -> SmoothChangeResult:
    (n, p), size = design.x.shape, padded_size(len(design))
    width = core.width(size, options)
    check_memory(32.0 * size * p * (width + p), "use fewer rows or terms")
    setup, found = padded(core.prepare, "options")(
        design.y, design.x, bandwidth=bandwidth, ar_order=ar_order, options=options
    )
    found, details = jax.device_get(found), {Status.EXPLOSIVE: explosive_message(design.response)}
    draws, law = None, None
    if run is None:
        check_status(found.status, details)
        warn(_ASYMPTOTIC, AccuracyWarning)
        place, scale = core.limit_law(found.searched, found.statistic, p=p, summary=options.summary)
        pvalue, law = core.limit_pvalue(found, p, options.summary), (float(place), float(scale))
    else:
        draws = run.draws(core.draw, setup, found.status, details, width=width, options=options)
        pvalue = bootstrap_pvalue(found.statistic, draws)

    rows = -(-np.arange(1, options.points + 1) * n // options.points)
    labels = design.labels[rows[found.searched] - 1]
    settings = {
        "statistic_kind": options.statistic,
        "summary_kind": options.summary,
        "method": options.method,
        "norm": options.norm,
        "kernel": options.kernel,
        "bandwidth": float(found.bandwidth),
        "points": options.points,
        "ar_order": int(found.ar_order) if options.method == "sieve-wild" else None,
    }
    return SmoothChangeResult(
        title="Smooth change test",
        settings=settings | (run.settings() if run else {"replicates": None, "seed": None}),
        statistic=float(found.statistic),
        pvalue=float(pvalue),
        draws=draws,
        process=pd.Series(found.process[found.searched], index=labels, name="process"),
        break_index=int(found.break_index),
        _design=design,
        _claim="changing coefficients",
        _law=law,
    )


def explosive_message(response: str) -> str:
    """What to tell the user of an explosive fit."""
    return (
        f"the fitted autoregression of {response!r} is explosive: it multiplies a shock more than "
        "a thousandfold. Take logarithms or differences of the series, or lower the order"
    )
