"""The result of a smooth change test: its verdict, its tests at single times, and their plot."""

import dataclasses
import functools
import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._data.labels import format_label
from jaxnsts._procedures.smooth.checks import (
    check_order,
    check_test_bandwidth,
    known_lags,
    longest_order,
)
from jaxnsts._procedures.smooth.rerun import Rerun
from jaxnsts._results import plots
from jaxnsts._results.base import ChangeResult, TestResult
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts.core._smooth.change import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SmoothChangeResult(ChangeResult):
    """A test of constant coefficients against smooth change.

    ``process`` is the pointwise statistic, and ``break_label`` the time of its peak: where the
    coefficients move fastest (derivative) or lie furthest from their average (level). The options
    ``statistic`` and ``summary`` are kept as ``statistic_kind`` and ``summary_kind``.
    """

    _law: tuple[float, float] | None
    """Location and scale of the limit law, for the asymptotic test."""
    _drifts: bool | None = None
    """Whether ``ar_order`` counts a drifting lag; version 0.1.0 did not record it."""
    _by_time: bool = False
    """Whether the summary should show ``pointwise``."""
    _smooth: ClassVar[bool] = True

    def pointwise(self) -> pd.DataFrame:
        """Where do the coefficients differ from constant? A test at each time searched.

        ``statistic`` is equation (5) or (7) of Kapetanios (2005). ``pvalue`` suits one time that
        was fixed in advance. ``adjusted_pvalue`` suits reading down the table: if nothing changed,
        the chance that any row is at or below 0.05 is 5%. The draws are those of the test itself.
        """
        return self._pointwise.copy()

    @functools.cached_property
    def _pointwise(self) -> pd.DataFrame:
        own, adjusted = self._rerun.pointwise()
        return self.process.to_frame("statistic").assign(pvalue=own, adjusted_pvalue=adjusted)

    @property
    def _rerun(self) -> Rerun:
        options = Options(
            self.statistic_kind, self.summary_kind, self.method, self.norm, self.kernel,
            self.points, known_lags(self._design),
        )  # fmt: skip
        fixed, drifts = Rerun(self._design, options, self.settings, self.ar_order), self._drifts
        if drifts is None and self.ar_order and self.draws is not None:
            # The recorded order was a fixed one if it gives the recorded draws.
            drifts = not math.isclose(fixed.first_draw(), self.draws[0], rel_tol=1e-5)
        return fixed._replace(ar_order=None) if drifts else fixed

    def _dials(self) -> dict[str, Dial]:
        n, rerun, spread = self.nobs, self._rerun, get_kernel(self.kernel).spread
        low = min(max(2 * len(self._design.names) / n, 1 / self.points) / spread, self.bandwidth)
        bandwidth = Dial(
            self.bandwidth, around(self.bandwidth, low, 1 / spread),
            lambda each: check_test_bandwidth(each, n, self.kernel),
            functools.partial(rerun.pvalues, "bandwidth"),
        )  # fmt: skip
        if self.ar_order is None:
            return {"bandwidth": bandwidth}

        def by_order(orders: np.ndarray) -> dict[str, np.ndarray]:
            pvalues = rerun.pvalues("ar_order", orders)["pvalue"]
            # No fixed order gives a drifting model, so its row is the test as it was run.
            drifting = (orders == self.ar_order) & (rerun.ar_order is None)
            return {"pvalue": np.where(drifting, self.pvalue, pvalues)}

        orders = [order for order in (0, 1, 2, 3, 4, 6, 8, 12) if order <= longest_order(n)]
        order = Dial(self.ar_order, orders, lambda each: check_order(each, n), by_order)
        return {"bandwidth": bandwidth, "ar_order": order}

    def _showing_times(self) -> Self:
        """This result with ``pointwise`` in its summary and its dictionary."""
        return dataclasses.replace(self, settings=dict(self.settings), _by_time=True)

    def _tables(self) -> list[pd.DataFrame]:
        return [self._pointwise] if self._by_time else []

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        extra = {"pointwise": jsonable(self._pointwise)} if self._by_time else {}
        return super().to_dict() | extra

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
        return super(ChangeResult, self).verdict + (when if self.pvalue <= 0.1 else "")

    def _findings(self) -> list[tuple[str, str]]:
        return [
            *TestResult._findings(self),
            ("peak", format_label(self.break_label)),
            ("searched", " to ".join(map(format_label, self.searched))),
        ]

    def plot(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, simultaneous: bool = True
    ) -> "Axes":
        """Plot the pointwise statistic, shaded where the coefficients differ from constant.

        The shading marks the rows of ``pointwise`` whose ``adjusted_pvalue`` is at most ``alpha``,
        or their ``pvalue`` if not ``simultaneous``. The dashed line is for the summary.
        """
        alpha = check_between("alpha", alpha, 0, 1)
        level = f"{100 * alpha:g}%"
        meaning = f"pointwise {self.statistic_kind} statistic"
        ax = plots.axes(ax, self._heading(), self.labels.name, meaning)
        times = plots.time_axis(ax, self.labels)
        at = times[self.labels.get_indexer(self.process.index)]
        ax.plot(at, self.process.to_numpy(), color=plots.LINE, label="process")
        # Twice the logarithm of the exponential average is on the process's scale.
        factor = 2 if self.summary_kind == "exp" else 1
        limit = f"{level} critical value"
        if self.summary_kind != "sup":
            name = "exponential average" if factor == 2 else "average"
            limit += f" of the {name}"
            ax.axhline(factor * self.statistic, color=plots.LINE, linewidth=0.8, label=name)
        if self.draws is None or alpha * (len(self.draws) + 1) >= 1:
            critical = factor * self.critical_value(alpha)
            ax.axhline(critical, **plots.THRESHOLD, label=limit)
        if (differs := self._pvalues(simultaneous) <= alpha).any():
            control = "all times at once" if simultaneous else "each time alone"
            _shade(ax, at, differs, f"not constant ({level}, {control})")
        peak = f"peak, {format_label(self.break_label)}"
        ax.axvline(times[self.break_index - 1], **plots.MARK, label=peak)
        ax.set_ylim(bottom=0)
        plots.legend(ax)
        return ax

    def _pvalues(self, simultaneous: bool) -> np.ndarray:
        if simultaneous and self.summary_kind == "sup" and self.draws is not None:
            # The draws are the maxima already, so the usual plot compiles nothing.
            return bootstrap_pvalue(self.process.to_numpy(), self.draws[None])
        return self._pointwise["adjusted_pvalue" if simultaneous else "pvalue"].to_numpy()


def _shade(ax: "Axes", at: np.ndarray, marked: np.ndarray, label: str) -> None:
    """Each run of marked times reaches halfway to its neighbours, so that a lone one shows."""
    edges = np.concatenate([at[:1], at[:-1] + np.diff(at) / 2, at[-1:]])
    runs = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    for number, (start, stop) in enumerate(edges[runs]):
        ax.axvspan(start, stop, color=plots.SHADE, linewidth=0, label=None if number else label)
