"""The result of a stability test, under one loss or several."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label
from jaxnsts._data.links import as_least_squares, near_response
from jaxnsts._results import plots
from jaxnsts._results.base import ChangeResult
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._results.record import on_first_use
from jaxnsts._results.sensitivity import Dial
from jaxnsts.core._breaks.drift import WAVES
from jaxnsts.core._stability.combined import Combined, StepEvidence, combine
from jaxnsts.core._stability.shared import Prepared, peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRADUAL = "The change looks gradual, so no one date describes it; fit_time_varying traces it."
_FITTED = ("steps", "drift")
_CAUSES = ("a spike", "the memory in lags")
_NOTABLE = 1.1
"""Smaller allowances are not mentioned."""
_KINDS = {
    "gradient": "gradient (the scores' running sum)",
    "coefficient": "coefficient (the fits before and after)",
    "steps": "steps, after {}",
    "drift": "drift (a level that moves smoothly)",
}


class StabilityResult(ChangeResult):
    """A test of constant coefficients.

    ``params`` are the whole sample's estimates. For the coefficient test, ``shifts`` has each
    coefficient's weighted change across each split, in comparable units. For several losses,
    ``by_loss`` has each one's p-value, alone and adjusted for testing them all.

    ``evidence`` says which part of the combined test decided it. For ``"gradient"``, ``process``
    is the CUSUM of the scores; for ``"coefficient"``, the gap between the constrained fits before
    and after; for ``"steps"``, it is zero but at the steps found; for ``"drift"``, it is the CUSUM
    of the smooth level.
    """

    params: pd.Series | pd.DataFrame
    shifts: pd.DataFrame | None = None
    by_loss: pd.DataFrame | None = None
    evidence: str | None = None
    _steps: tuple[int, ...] = ()
    _allowances: Sequence[float] = (1.0, 1.0)
    _constraints: tuple[np.ndarray, np.ndarray] | None = None
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "shifts")

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        text, found = super().verdict, self.pvalue <= 0.1
        if self.evidence == "drift":
            text = f"{super(ChangeResult, self).verdict} {GRADUAL}"
        elif found and len(self._steps) > 1:
            text += f" It is one of {len(self._steps)} steps; find_breaks dates them."
        return text

    def _subject_of_checks(self) -> Subject:
        subject = super()._subject_of_checks()
        if self.terms and subject.breaks and self.evidence not in _FITTED:
            return subject._replace(blamed=self._design.columns(self.terms))
        return subject._replace(breaks=self._steps) if self._steps else subject

    def _findings(self) -> list[tuple[str, str]]:
        findings = super()._findings()
        if self.evidence is not None:
            dates = ", ".join(format_label(self.labels[index - 1]) for index in self._steps[:8])
            dates += ", ..." * (len(self._steps) > 8)
            findings.append(("evidence", _KINDS[self.evidence].format(dates)))
        pairs = zip(self._allowances, _CAUSES, strict=True)
        if raised := [f"{size - 1:.0%} for {cause}" for size, cause in pairs if size >= _NOTABLE]:
            findings.append(("allowance", f"critical values raised {' and '.join(raised)}"))
        if self.shifts is None or self.shifts.shape[1] == 1 or self.evidence in _FITTED:
            return findings
        moves = self.shifts.iloc[self.shifts.index.get_loc(self.break_label)]
        term = moves.abs().idxmax()
        direction = "up" if moves[term] > 0 else "down"
        return [*findings, ("moved most there", f"{term} ({direction})")]

    def _dials(self) -> dict[str, Dial]:
        from jaxnsts._procedures.stability.sweep import stability_dials

        return stability_dials(self)

    def _tables(self) -> list[pd.DataFrame]:
        return [] if self.by_loss is None else [self.by_loss]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the evidence: steps or a drift on the data, or else the process."""
        if self.evidence in _FITTED:
            return self._plot_fit(ax)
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

    def _plot_fit(self, ax: "Axes | None") -> "Axes":
        loss, edges = (
            self.loss[0] if isinstance(self.loss, tuple) else self.loss,
            [0, *self._steps, self.nobs],
        )
        design = as_least_squares(self._design, loss)
        axes, name = np.linalg.qr(design.x)[0], "fit in each regime"
        if self.evidence == "drift":
            angles = np.pi * (np.arange(self.nobs) + 0.5) / self.nobs
            waves = np.cos(np.outer(angles, 1 + np.arange(min(WAVES[-1], self.nobs // 8))))
            axes, name = np.hstack([axes, (axes @ axes.sum(axis=0))[:, None] * waves]), "drift"
        runs = (slice(*run) for run in itertools.pairwise(edges))
        fits = [axes[run] @ np.linalg.lstsq(axes[run], design.y[run], 1e-10)[0] for run in runs]
        if design is not self._design:
            scales = np.linalg.norm(design.x, axis=1) / np.linalg.norm(self._design.x, axis=1)
            line = np.concatenate(fits) / scales
            fits = np.split(near_response(self._design, loss, design, line), self._steps)
        ax = plots.axes(ax, self._heading(), self.labels.name, design.response)
        plots.regimes(ax, self.labels, self._design.y, fits, "step", name)
        plots.legend(ax)
        return ax


def _labelled(process: np.ndarray, labels: pd.Index, searched: np.ndarray) -> pd.Series:
    return pd.Series(process[searched], labels[searched], name="process")


def stability_result(
    design: Design,
    parts: list[Prepared],
    draws: np.ndarray,
    steps: list[StepEvidence] | None,
    settings: dict[str, Any],
    kept: dict[str, Any],
) -> StabilityResult:
    """The result from each loss's process, its draws, and its evidence of steps if any."""
    n, labels = len(design), design.labels
    masks = np.array([np.asarray(part.searched) for part in parts])
    processes = np.where(masks, [np.asarray(part.process) for part in parts], 0)
    test, lead, tests, columns = judged(processes, draws, steps)
    params, searched = (
        np.array([np.asarray(part.params) for part in parts]),
        masks[:, :n].any(axis=0),
    )
    extras: dict[str, Any] = {"params": on_first_use(pd.Series, params[0], list(design.names))}
    if len(parts) > 1:
        names = [repr(loss) for loss in settings["loss"]]
        pairs = zip(tests, masks, strict=True)
        peaks = (peak(each.process, mask | each.by_steps) for each, mask in pairs)
        columns["break_label"] = [labels[index - 1] for index in peaks]
        extras["by_loss"] = pd.DataFrame(columns, index=names)
        extras["params"] = pd.DataFrame(params.T, pd.Index(design.names), names)
    elif parts[0].shifts is not None:
        shifts = np.asarray(parts[0].shifts)[:n][searched]
        extras["shifts"] = pd.DataFrame(shifts, labels[searched], pd.Index(design.names))
    if steps is not None:
        own = "gradient" if parts[0].shifts is None else "coefficient"
        extras |= _decided(steps[lead]) if test.by_steps else {"evidence": own}
        # The coefficient test leaves out splits near the ends, where steps may lie.
        searched = np.arange(n) < n - 1 if test.by_steps else searched
    if (factors := parts[lead].allowances) is not None:
        extras["_allowances"] = np.asarray(factors).tolist()
    process, tested = test.process[:n], settings["terms"]
    subject = "the coefficients" if tested is None else f"the coefficient of {' or '.join(tested)}"
    return StabilityResult(
        title=f"{settings['method'].capitalize()} test of stability",
        settings=settings,
        statistic=float(process.max()),
        pvalue=float(test.pvalue),
        draws=test.draws,
        process=on_first_use(_labelled, process, labels, searched),
        break_index=int(peak(process, searched)),
        _design=design,
        _claim=f"a change in {'the level' if design.names == ('Intercept',) else subject}",
        **extras | kept,
    )


def _decided(evidence: StepEvidence) -> dict[str, Any]:
    if evidence.smooth:
        return {"evidence": "drift"}
    return {"evidence": "steps", "_steps": tuple((np.flatnonzero(evidence.profile) + 1).tolist())}


def judged(
    processes: np.ndarray, draws: np.ndarray, steps: list[StepEvidence] | None
) -> tuple[Combined, int, list[Combined], dict]:
    """The joint test, the loss that decided it, each loss's own test, and a table of those."""
    tests = list(map(combine, processes, draws, steps or itertools.repeat(None)))
    if len(tests) == 1:
        return tests[0], 0, tests, {}
    processes, draws, pvalues, _ = map(np.array, zip(*tests, strict=True))
    columns = {"statistic": processes.max(axis=1), "pvalue": pvalues}
    # Dividing by each loss's typical draw gives all an equal say in the maximum.
    typical = draws.mean(axis=1, keepdims=True)
    typical[typical == 0] = 1
    processes, draws = processes / typical, (draws / typical).max(axis=0)
    adjusted, floor = bootstrap_pvalue(processes.max(axis=1), draws), 1 / (len(draws) + 1)
    # Only steps go below the floor. All losses share one search, which needs no adjustment.
    columns["adjusted_pvalue"] = adjusted = np.where(pvalues < floor, pvalues, adjusted)
    lead = int(np.argmin(adjusted) if adjusted.min() < floor else np.argmax(processes.max(axis=1)))
    by_steps = tests[lead].by_steps
    process = processes[lead] if by_steps else processes.max(axis=0)
    return Combined(process, draws, adjusted.min(), by_steps), lead, tests, columns
