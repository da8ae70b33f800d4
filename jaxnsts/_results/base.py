"""What results share: those of any procedure, of a test, and of a test for a change."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.driver import reaches, upper_quantile
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label, label_at
from jaxnsts._results import plots
from jaxnsts._results.cautions.caution import Caution, Subject, cautions_for, doubt
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.record import Described
from jaxnsts._results.sensitivity import Dial, plot_table, sensitivity_table
from jaxnsts._results.text import (
    describe_break,
    describe_evidence,
    format_number,
    format_pvalue,
    format_settings,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Described):
    """The result of a procedure on one regression or series.

    ``settings`` holds every option, whether given or chosen from the data; each is also an
    attribute, such as ``result.window`` or ``result.seed``.
    """

    title: str
    settings: Mapping[str, Any]
    _design: Design
    _offered: Mapping[str, tuple] | None = None
    """The user's own candidates for each tuning value that was given a list."""
    _cautious: bool = True
    _takes_terms: ClassVar[bool] = True
    _smooth: ClassVar[bool] = False
    """Whether the procedure allows for a trend."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result stored before there were cautions goes on saying what it said.
        super().__setstate__({"_cautious": False} | state)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["settings"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.settings]

    @property
    def model(self) -> str:
        """The regression, as a formula."""
        return str(self._design)

    @property
    def labels(self) -> pd.Index:
        """The time labels of the rows used."""
        return self._design.labels

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design)

    @property
    def n_dropped(self) -> int:
        """Rows dropped by ``missing="drop"``. Rows used up by lags are not counted."""
        return self._design.n_dropped

    @functools.cached_property
    def cautions(self) -> tuple[Caution, ...]:
        """The ways in which the data break this procedure's assumptions, each with its remedy."""
        return cautions_for(self._subject_of_checks()) if self._cautious else ()

    def _subject_of_checks(self) -> Subject:
        loss: Any = self.settings.get("loss")
        losses = loss if isinstance(loss, tuple) else [loss] * (loss is not None)
        return Subject(self._design, losses, regression=self._takes_terms, smooth=self._smooth)

    def _doubt(self, found: bool) -> str:
        """A sentence for a verdict that a caution undermines, with its leading space."""
        return (clause := doubt(self.cautions, found)) and f" But {clause}."

    def sensitivity(self, parameter: str | None = None, values: Any = None) -> pd.DataFrame:
        """Does this depend on the tuning? The p-value, or interval, under each candidate value.

        Every row uses the same multipliers, and ``chosen`` marks the one reported. Picking the best
        row afterwards would give false alarms.

        Parameters
        ----------
        parameter
            Such as ``"window"`` or ``"bandwidth"``; by default the one that matters most.
        values
            By default the list that the procedure was given, or else a range around its choice.
        """
        return sensitivity_table(self._dials(), self._offered or {}, parameter, values)

    def plot_sensitivity(
        self, parameter: str | None = None, values: Any = None, *, ax: Any = None
    ) -> Any:
        """Plot ``sensitivity``, with a mark at the chosen value."""
        return plot_table(self.sensitivity(parameter, values), self._heading(), ax)

    def _dials(self) -> dict[str, Dial]:
        return {}

    def _heading(self) -> str:
        return f"{self.title}: {self.model}"

    def _findings(self) -> list[tuple[str, str]]:
        return []

    def _facts(self) -> list[tuple[str, str]]:
        labels = self.labels
        rows = f"{self.nobs}, from {format_label(labels[0])} to {format_label(labels[-1])}"
        if self.n_dropped:
            rows += f"; {self.n_dropped} dropped as missing"
        return [*self._findings(), ("rows", rows), ("settings", format_settings(self.settings))]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        record = super().to_dict()
        sample = {"model": self.model, "nobs": self.nobs, "n_dropped": self.n_dropped}
        sample |= {"first_label": self.labels[0], "last_label": self.labels[-1]}
        settings = record.pop("settings")
        return jsonable(sample) | settings | record


class SensitivityTable(Result):
    """A result's ``sensitivity``, as the command line prints it."""

    table: pd.DataFrame

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table.set_index(self._keys)]

    def plot(self, ax: Any = None) -> Any:
        """Plot the table."""
        return plot_table(self.table.set_index(self._keys), self._heading(), ax)

    @property
    def _keys(self) -> list[str]:
        return [name for name in self.table if name not in ("pvalue", "lower", "upper", "chosen")]


def sensitivity_of(result: Any, parameter: str | None) -> SensitivityTable:
    """``result.sensitivity`` with its settings."""
    if not isinstance(result, Result):
        raise InputError("this command has no --sensitivity")
    table, title = result.sensitivity(parameter).reset_index(), f"{result.title}, by tuning"
    return SensitivityTable(
        title=title, settings=result.settings, table=table, _design=result._design
    )


class TestResult(Result):
    """A test: large values of ``statistic`` speak against the null hypothesis."""

    statistic: float
    pvalue: float
    draws: np.ndarray | None
    """Bootstrap draws of the statistic; ``None`` where its law is known."""
    _claim: str
    """What a small p-value is evidence of, such as "a change in the mean"."""

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        assert self.draws is not None, "a test without draws overrides critical_value"
        value = upper_quantile(self.draws, alpha)
        # The p-value counts a draw that only rounding puts below the statistic as a tie.
        return max(float(value), self.statistic) if reaches(value, self.statistic) else float(value)

    def _critical_values(self) -> dict[float, float]:
        smallest = 0 if self.draws is None else 1 / (self.draws.shape[-1] + 1)
        return {a: self.critical_value(a) for a in (0.1, 0.05, 0.01) if a >= smallest}

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        return describe_evidence(self.pvalue, self._claim, doubt(self.cautions, self.pvalue <= 0.1))

    def _findings(self) -> list[tuple[str, str]]:
        critical = [f"{format_number(c)} ({a:.0%})" for a, c in self._critical_values().items()]
        return [
            ("statistic", format_number(self.statistic)),
            ("p-value", format_pvalue(self.pvalue)),
            ("critical values", ", ".join(critical) or "too few replicates"),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        return super().to_dict() | {"critical_values": jsonable(self._critical_values())}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the bootstrap draws against the observed statistic."""
        ax = plots.axes(ax, self._heading(), "statistic", "bootstrap draws")
        if self.draws is not None:
            ax.hist(self.draws, bins=50, color=plots.SHADE)
        if 0.05 in (critical := self._critical_values()):
            ax.axvline(critical[0.05], **plots.THRESHOLD, label="5% critical value")
        ax.axvline(self.statistic, color=plots.LINE, label="observed")
        plots.legend(ax)
        return ax


class ChangeResult(TestResult):
    """A test for a change at an unknown time.

    ``process`` has the evidence for a break just after each label searched, on the statistic's
    scale. ``break_index`` is the number of observations before the likeliest break.
    """

    process: pd.Series
    break_index: int
    _derived: ClassVar[tuple[str, ...]] = ("break_label", "searched")

    @property
    def break_label(self) -> Any:
        """The label of the last observation before the likeliest break."""
        return label_at(self.labels, self.break_index - 1)

    def _subject_of_checks(self) -> Subject:
        breaks = (self.break_index,) if self.pvalue <= 0.1 and not self._smooth else ()
        return super()._subject_of_checks()._replace(breaks=breaks)

    @property
    def searched(self) -> tuple[Any, Any]:
        """The first and last labels after which a break was looked for."""
        labels = self.process.index
        return label_at(labels, 0), label_at(labels, -1)

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        found = self.pvalue <= 0.1
        when = f" The likeliest break is {describe_break(self.labels, self.break_index)}."
        return super().verdict + (when if found else "")

    def _findings(self) -> list[tuple[str, str]]:
        return [
            *super()._findings(),
            ("likeliest break", describe_break(self.labels, self.break_index)),
            ("searched", " to ".join(map(format_label, self.searched))),
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the process against its 5% critical value."""
        ax = plots.axes(ax, self._heading(), self.labels.name, "evidence of a break")
        times = plots.time_axis(ax, self.labels)
        at = times[self.labels.get_indexer(self.process.index)]
        ax.plot(at, self.process.to_numpy(), color=plots.LINE, label="process")
        if 0.05 in (critical := self._critical_values()):
            ax.axhline(critical[0.05], **plots.THRESHOLD, label="5% critical value")
        peak = f"likeliest break, after {format_label(self.break_label)}"
        ax.axvline(times[self.break_index - 1], **plots.MARK, label=peak)
        ax.set_ylim(bottom=0)
        plots.legend(ax)
        return ax
