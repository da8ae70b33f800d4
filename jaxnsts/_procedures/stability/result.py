"""The result of a stability test, under one loss or several."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._data.design import Design
from jaxnsts._results import plots
from jaxnsts._results.base import ChangeResult
from jaxnsts._results.record import on_first_use
from jaxnsts.core._stability.shared import Prepared, peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StabilityResult(ChangeResult):
    """A test of constant coefficients.

    ``params`` are the whole sample's estimates. For the coefficient test, ``shifts`` has each
    coefficient's weighted change across each split, in comparable units. For several losses,
    ``by_loss`` has each one's p-value, alone and adjusted for testing them all.
    """

    params: pd.Series | pd.DataFrame
    shifts: pd.DataFrame | None = None
    by_loss: pd.DataFrame | None = None
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "shifts")

    def _findings(self) -> list[tuple[str, str]]:
        if self.shifts is None or self.shifts.shape[1] == 1:
            return super()._findings()
        moves = self.shifts.iloc[self.shifts.index.get_loc(self.break_label)]
        term = moves.abs().idxmax()
        direction = "up" if moves[term] > 0 else "down"
        return [*super()._findings(), ("moved most there", f"{term} ({direction})")]

    def _tables(self) -> list[pd.DataFrame]:
        return [] if self.by_loss is None else [self.by_loss]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the process against its 5% critical value, with any ``shifts`` beneath it."""
        ax = super().plot(ax)
        shifts = self.shifts
        if shifts is not None and shifts.shape[1] > 1:
            times = plots.time_axis(ax, self.labels)[self.labels.get_indexer(shifts.index)]
            sizes = shifts.abs()
            if self.norm == "euclidean":
                # Shifts are in standard errors; bring them to the process's units.
                sizes *= self.statistic / (sizes.max(axis=None) or 1)
            for number, (term, size) in enumerate(sizes.items(), start=1):
                ax.plot(times, size, color=f"C{number}", linewidth=0.9, label=f"shift in {term}")
            plots.legend(ax)
        return ax


def _labelled(process: np.ndarray, labels: pd.Index, searched: np.ndarray) -> pd.Series:
    return pd.Series(process[searched], labels[searched], name="process")


def stability_result(
    design: Design, parts: list[Prepared], draws: np.ndarray, settings: dict[str, Any]
) -> StabilityResult:
    """The result from each loss's process and its row of ``draws``."""
    n, labels = len(design), design.labels
    masks = np.array([np.asarray(part.searched)[:n] for part in parts])
    processes = np.where(masks, [np.asarray(part.process)[:n] for part in parts], 0)
    params, searched = np.array([np.asarray(part.params) for part in parts]), masks.any(axis=0)
    extras: dict[str, Any] = {"params": on_first_use(pd.Series, params[0], list(design.names))}
    if len(parts) > 1:
        names = [repr(loss) for loss in settings["loss"]]
        processes, draws, columns = _pooled(processes, draws)
        columns["break_label"] = [labels[peak(*p) - 1] for p in zip(processes, masks, strict=True)]
        extras["by_loss"] = pd.DataFrame(columns, index=names)
        extras["params"] = pd.DataFrame(params.T, pd.Index(design.names), names)
    elif parts[0].shifts is not None:
        shifts = np.asarray(parts[0].shifts)[:n][searched]
        extras["shifts"] = pd.DataFrame(shifts, labels[searched], pd.Index(design.names))
    process, draws, tested = processes.max(axis=0), draws.max(axis=0), settings["terms"]
    subject = "the coefficients" if tested is None else f"the coefficient of {' or '.join(tested)}"
    return StabilityResult(
        title=f"{settings['method'].capitalize()} test of stability",
        settings=settings,
        statistic=float(process.max()),
        pvalue=float(bootstrap_pvalue(process.max(), draws)),
        draws=draws,
        process=on_first_use(_labelled, process, labels, searched),
        break_index=int(peak(process, searched)),
        _design=design,
        _claim=f"a change in {'the level' if design.names == ('Intercept',) else subject}",
        **extras,
    )


def _pooled(processes: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict]:
    """Both on one scale, and each loss's statistic and p-values."""
    statistics = processes.max(axis=1)
    columns = {"statistic": statistics, "pvalue": bootstrap_pvalue(statistics, draws)}
    # Dividing by each loss's typical draw gives all an equal say in the maximum.
    typical = draws.mean(axis=1, keepdims=True)
    typical[typical == 0] = 1
    processes, draws = processes / typical, draws / typical
    columns["adjusted_pvalue"] = bootstrap_pvalue(processes.max(axis=1), draws.max(axis=0))
    return processes, draws, columns
