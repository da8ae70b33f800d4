"""Intervals for a mean, or a contrast of several periods' means, under changing variance."""

import contextlib
import functools
import itertools
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.arguments import check_between, check_choice
from jaxnsts._base.errors import AccuracyWarning, InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import upper_quantile
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_series
from jaxnsts._data.labels import format_label, label_at, warn
from jaxnsts._procedures.series.checks import block_dial, check_blocks, constant_block
from jaxnsts._procedures.series.sweep import sweep
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.sensitivity import Dial
from jaxnsts._results.text import format_number
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.options import offered
from jaxnsts._runtime.run import in_float64
from jaxnsts.core._series import means as core

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MeanResult(Result):
    """A mean, or a weighted sum of the means of ``periods``, with its confidence interval.

    ``long_run_variance`` is unit-free for the self-normalized methods and in squared units of the
    data for the others. ``draws`` are of (estimate - truth) / standard_error.
    """

    estimate: float
    lower: float
    upper: float
    standard_error: float
    long_run_variance: float
    periods: pd.DataFrame
    draws: np.ndarray | None
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "periods")
    _takes_terms: ClassVar[bool] = False

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The interval with coverage ``1 - alpha``, from the same draws."""
        return _bounds(self.estimate, self.standard_error, self.draws, alpha)

    def _dials(self) -> dict[str, Dial]:
        function: Any = core.mean_interval
        traced, periods = {"alpha": self.alpha}, self.periods
        if len(periods) > 1:
            function = core.mean_contrast
            traced["breaks"] = periods["rows"].to_numpy().cumsum()[:-1]
            traced["weights"] = periods["weight"].to_numpy()
        turn = functools.partial(
            sweep, function, [self._design.y], self.settings, ("lower", "upper"), traced,
            method=self.method,
        )  # fmt: skip
        return {"block": block_dial(self.block, self.nobs, turn)}

    def _interval(self) -> tuple[str, str]:
        bounds = f"{format_number(self.lower)} to {format_number(self.upper)}"
        return f"{100 * (1 - self.alpha):g}% interval", bounds

    def _findings(self) -> list[tuple[str, str]]:
        return [("estimate", format_number(self.estimate)), self._interval()]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.periods] if len(self.periods) > 1 else []

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        name, bounds = self._interval()
        subject = "mean" if len(self.periods) == 1 else "contrast"
        zero = "includes" if self.lower <= 0 <= self.upper else "excludes"
        return (
            f"The {subject} is estimated at {format_number(self.estimate)}. "
            f"Its {name}, {bounds}, {zero} zero.{self._doubt(zero == 'excludes')}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        return super().to_dict() | {"periods": jsonable(self.periods.to_dict("records"))}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the series with each period's mean, and the interval if there is one period."""
        ax = plots.axes(ax, self._heading(), self.labels.name, self._design.response)
        times, periods = plots.time_axis(ax, self.labels), self.periods
        ax.plot(times, self._design.y, color=plots.DATA, linewidth=0.8, label="series")
        name, bounds = self._interval()
        label = f"period means (contrast's {name}: {bounds})"
        if len(periods) == 1:
            label = "mean"
            ax.axhspan(self.lower, self.upper, color=plots.SHADE, label=name)
        means = np.repeat(periods["mean"].to_numpy(), periods["rows"].to_numpy())
        ax.plot(times, means, color=plots.LINE, drawstyle="steps-mid", label=label)
        plots.legend(ax)
        return ax


@in_float64
def mean_interval(
    model: Any,
    data: Any = None,
    *,
    block: Any = None,
    method: str = "wild",
    alpha: float = 0.05,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> MeanResult:
    """A confidence interval for the mean of a dependent series whose variance changes.

    Li (2013), Proposition 2 and section 3.3.

    Parameters
    ----------
    model, data
        One series, or a column or expression such as ``"diff(log(gnp))"`` and its table.
    block
        The block length of the long-run variance, from 4 to n / 2, or a rule: ``"auto"``, the
        default, is ``round((9 n) ** (1 / 3)) + 2``, and ``"simulated"`` is that of section 3.6.1.
        A list, such as ``[8, 12, 16]`` or ``["simulated", 8, 12, 16]``, gives the rule candidates.
    method
        ``"wild"`` or ``"asymptotic"`` for the self-normalized intervals. ``"stationary"``,
        ``"block"`` and ``"studentized-block"`` assume a constant variance.
    alpha
        One minus the coverage.

    Examples
    --------
    >>> import numpy as np
    >>> x = 3 + np.linspace(1, 4, 200) * np.random.default_rng(0).normal(size=200)
    >>> result = mean_interval(x)
    >>> result.lower < 3 < result.upper, result.block
    (True, 14)
    """
    check_choice("method", method, core.METHODS)
    design = build_series(model, data, time=time, missing=missing)
    return _estimate(design, [], np.ones(1), block, method, alpha, Run(replicates, seed, devices))


@in_float64
def mean_contrast(
    model: Any,
    data: Any = None,
    *,
    breaks: Any,
    weights: Any = None,
    block: Any = None,
    method: str = "wild",
    alpha: float = 0.05,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> MeanResult:
    """A confidence interval for a weighted sum of the means of consecutive periods.

    Li (2013), Proposition 3. The periods are taken as known: dates picked by looking at the same
    data make the interval too optimistic. Other arguments are as in ``mean_interval``.

    Parameters
    ----------
    breaks
        The time label that ends each period but the last, like a test's ``break_label``. Rows
        without labels are numbered from 0. With dates, ``"1984"`` means the end of that year.
    weights
        One for each period. With two periods, the default is the second mean minus the first.
    method
        ``"wild"`` or ``"asymptotic"``.

    Examples
    --------
    >>> import numpy as np
    >>> x = 2.0 * (np.arange(200) >= 80) + np.random.default_rng(0).normal(size=200)
    >>> result = mean_contrast(x, breaks=79)
    >>> result.periods["rows"].tolist(), result.lower > 0
    ([80, 120], True)
    """
    check_choice("method", method, core.SELF_NORMALIZED)
    design = build_series(model, data, time=time, missing=missing)
    ends = list(breaks) if types.is_list_like(breaks) else [breaks]
    cuts = [_rows_through(design.labels, label) for label in ends]
    counts = np.diff([0, *cuts, len(design)])
    if not cuts or counts.min() < core.SHORTEST_PERIOD:
        first, last = (format_label(design.labels[i]) for i in (0, -1))
        raise InputError(
            f"breaks must be increasing time labels between {first} and {last} that leave at least "
            f"{core.SHORTEST_PERIOD} rows in each period; they leave {counts.tolist()}"
        )
    chosen = _check_weights(weights, len(counts))
    result = _estimate(design, cuts, chosen, block, method, alpha, Run(replicates, seed, devices))
    if (shortest := counts[chosen != 0].min()) < result.block:
        warn(
            f"a period has only {shortest} rows, fewer than a block of {result.block}, "
            "so the interval may be too narrow",
            AccuracyWarning,
        )
    return result


def _rows_through(labels: pd.Index, label: Any) -> int:
    """The number of rows up to and including ``label``."""
    dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    ordered = dated or (types.is_numeric_dtype(labels) and types.is_number(label))
    if ordered and labels.is_monotonic_increasing:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            return int(labels.get_slice_bound(format_label(label) if dated else label, "right"))
    for row, known in enumerate(labels, start=1):
        if format_label(known) == format_label(label):
            return row
    raise InputError(
        f"breaks holds {label!r}, which is not a time label; the labels run from "
        f"{format_label(labels[0])} to {format_label(labels[-1])}"
    )


def _check_weights(weights: Any, count: int) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        values = np.array([-1, 1] if weights is None else weights, float)
        if values.shape == (count,) and np.isfinite(values).all() and values.any():
            return values
    raise InputError(
        f"weights must hold a finite number for each of the {count} periods, not all zero; "
        f"got {weights!r}"
    )


def _estimate(
    design: Design,
    cuts: list[int],
    weights: np.ndarray,
    block: Any,
    method: str,
    alpha: float,
    run: Run,
) -> MeanResult:
    n, alpha = len(design), check_between("alpha", alpha, 0, 1)
    blocks, rule = check_blocks(block, n)
    given = {"breaks": np.array(cuts, int), "weights": weights, "block": blocks}
    prepare = padded(core.prepare, "method", "rule")
    setup = jax.device_get(prepare(design.y, method=method, rule=rule, **given))
    block = int(setup.periods.block)
    flat = (
        f"{design.response!r} is constant within the periods compared, or has the same mean in "
        f"every block of {block}, so there is no noise to measure; check it, or change block"
    )
    details = constant_block(setup.status, design, setup.periods.residuals, block)
    details[Status.NO_VARIATION] = flat
    draw = core.draw if method in core.BOOTSTRAPS else None
    draws = run.draws_if(draw, setup, setup.status, details, method=method)
    estimate, error = float(setup.estimate), float(setup.standard_error)
    lower, upper = _bounds(estimate, error, draws, alpha)
    rows = [
        (label_at(design.labels, a), label_at(design.labels, b - 1), b - a, design.y[a:b].mean())
        for a, b in itertools.pairwise([0, *cuts, n])
    ]
    periods = pd.DataFrame(rows, columns=["first", "last", "rows", "mean"]).assign(weight=weights)
    title = "Contrast of means" if cuts else "Mean"
    return MeanResult(
        title=title if method in core.SELF_NORMALIZED else f"{title}, assuming constant variance",
        settings={
            "method": method,
            "block": block,
            "alpha": alpha,
            **run.settings(draw is not None),
        },
        _design=design,
        _offered=offered(block=blocks),
        estimate=estimate,
        lower=lower,
        upper=upper,
        standard_error=error,
        long_run_variance=float(setup.long_run_variance),
        periods=periods.set_axis(pd.RangeIndex(1, len(rows) + 1)),
        draws=draws,
    )


def _bounds(
    estimate: float, error: float, draws: np.ndarray | None, alpha: float
) -> tuple[float, float]:
    tail = check_between("alpha", alpha, 0, 1) / 2
    if draws is None:
        low, high = NormalDist().inv_cdf(tail), -NormalDist().inv_cdf(tail)
    else:
        low, high = -float(upper_quantile(-draws, tail)), float(upper_quantile(draws, tail))
    if not high - low < core.UNBOUNDED:
        raise InputError(
            "the interval is unbounded, because too many bootstrap copies have no variance; "
            "use a shorter block, a larger alpha or another method"
        )
    return estimate - high * error, estimate - low * error
