"""Break dates, and the regression in each regime."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between
from jaxnsts._data.labels import format_label, label_at
from jaxnsts._data.links import mean_response
from jaxnsts._procedures.breaks.count import Counter
from jaxnsts._procedures.breaks.dates import DateChances
from jaxnsts._procedures.breaks.kinks import KinkDate
from jaxnsts._procedures.breaks.walks import DateLaw
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._procedures.stability.result import GRADUAL
from jaxnsts._procedures.stability.sweep import stability_dials
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.sensitivity import Dial
from jaxnsts._results.text import describe_break, format_pvalue
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.run import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BreaksResult(Result):
    """Break dates, and the regression in each regime.

    ``break_indices`` counts the observations before each break. ``params`` has a row per regime,
    with NaN for a regressor that the regime cannot identify. ``regimes`` holds their fits, or
    ``None`` for one without noise or spare rows. ``tests`` has the p-value of k breaks against
    more.

    With ``terms`` or ``kinks`` there are no ``regimes``, but one ``fit`` with a term for each
    change. A kink's label is that of the row at its corner, and ``params`` holds the slopes.
    """

    break_indices: tuple[int, ...]
    params: pd.DataFrame
    regimes: tuple[FitResult | None, ...]
    tests: pd.Series
    fit: FitResult | None = None
    _spread: tuple[FitResult, np.ndarray] | None = None
    """The joint fit that gives intervals their widths, and each regime's weights on its terms."""
    _laws: tuple[DateChances | DateLaw | KinkDate, ...]
    _pinned: tuple[int, ...] = ()
    """The breaks beside a regime that is no longer than a given ``min_size``."""
    _gradual: bool = False
    _unlisted: ClassVar[tuple[str, ...]] = ("regimes", "fit")
    _derived: ClassVar[tuple[str, ...]] = ("break_labels", "n_breaks")

    @property
    def n_breaks(self) -> int:
        """The number of breaks."""
        return len(self.break_indices)

    @property
    def break_labels(self) -> tuple[Any, ...]:
        """The label of the last observation before each break."""
        return tuple(label_at(self.labels, index - 1) for index in self.break_indices)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the dates: each break lies between the labels ``lower`` and ``upper``.

        ``lower_index`` and ``upper_index`` are the least and greatest break index.
        """
        alpha = check_between("alpha", alpha, 0, 1)
        ends = np.array([law.interval(alpha) for law in self._laws], int).reshape(-1, 2)
        columns = {"lower": self.labels[ends[:, 0] - 1], "upper": self.labels[ends[:, 1]]}
        columns |= {"lower_index": ends[:, 0], "upper_index": ends[:, 1]}
        return pd.DataFrame(columns, pd.RangeIndex(1, self.n_breaks + 1, name="break"))

    def params_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, by regime and term.

        They take the dates of breaks as known, but allow for the error in those of kinks.
        """
        terms, alpha = self.params.columns, check_between("alpha", alpha, 0, 1)
        if self._spread is not None:
            fit, weights = self._spread
            ends = fit.conf_int(alpha, terms=np.nan_to_num(weights.reshape(-1, weights.shape[-1])))
            halves = np.outer(ends["upper"] - ends["lower"], [-0.5, 0.5])
            rows = pd.MultiIndex.from_product([self.params.index, terms])
            return pd.DataFrame(self.params.to_numpy().reshape(-1, 1) + halves, rows, ends.columns)
        blank = pd.DataFrame(np.nan, terms, ["lower", "upper"])
        parts = [fit.conf_int(alpha).reindex(terms) if fit else blank for fit in self.regimes]
        return pd.concat(parts, keys=self.params.index)

    @in_float64
    def _dials(self) -> dict[str, Dial]:
        """Those of the test for any break, which alone depends on the window."""
        if self.tests.empty or "kinks" in self.settings:
            return {}
        counter = Counter.of(self._design, self.settings, Run(self.replicates, self.seed))
        return stability_dials(*counter.first_test())

    def _subject_of_checks(self) -> Subject:
        if "kinks" in self.settings and self.fit is not None:
            return self.fit._subject_of_checks()
        return super()._subject_of_checks()._replace(breaks=self.break_indices)

    def _edges(self) -> list[int]:
        return [0, *self.break_indices, self.nobs]

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        noun, dates = "break", "; ".join(describe_break(self.labels, i) for i in self.break_indices)
        if "kinks" in self.settings:
            noun, dates = "kink", "; ".join(f"at {format_label(at)}" for at in self.break_labels)
        count, doubt = (
            f"{self.n_breaks} {noun}{'s' * (self.n_breaks != 1)}",
            self._doubt(self.n_breaks > 0),
        )
        if self.tests.empty:
            text = f"{count}, as asked; the number was not tested. {dates and f'Dates: {dates}.'}"
        elif self.n_breaks == 0:
            text = f"No {noun} was found at the {self.alpha:g} level "
            text += f"(p = {format_pvalue(self.tests.iloc[0])})."
            text += doubt or " That does not rule one out."
        else:
            text = f"Apparently {count}: {dates}.{doubt}" if doubt else f"Found {count}: {dates}."
            if self.tests.iloc[-1] <= self.alpha:
                text += " There is evidence of more change than min_size and max_breaks allow."
        if self._gradual:
            text += f" {GRADUAL}"
        if self._pinned:
            dates = "; ".join(describe_break(self.labels, index) for index in self._pinned)
            text += f" Note: min_size={self.min_size} may have pinned a date ({dates}), as a "
            text += "regime beside it is no longer than that; lower min_size or leave it out."
        if self.params.isna().any(axis=None) or None in self.regimes:
            text += " NaN marks what a regime cannot estimate: a term that does not vary there, "
            text += "any term where it has too few rows, or intervals where it has no noise."
        return text.strip()

    def _tables(self) -> list[pd.DataFrame]:
        dates = self.conf_int()[["lower", "upper"]].map(format_label).add_prefix("95% ")
        dates.insert(0, "last before", [format_label(label) for label in self.break_labels])
        table = self.params_conf_int().add_prefix("95% ")
        table.insert(0, "estimate", self.params.to_numpy().ravel())
        return [dates, table] if self.n_breaks else [table]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts, with the 95% intervals."""
        intervals = self.params_conf_int()
        by_regime = {end: intervals[end].unstack(sort=False) for end in intervals}
        extras = {"conf_int": self.conf_int().to_dict("list"), "params_conf_int": by_regime}
        return super().to_dict() | jsonable(extras)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the response, each regime's fit, and the breaks with their 95% intervals."""
        design = self._design
        ax = plots.axes(ax, self._heading(), self.labels.name, design.response)
        params = self.params.fillna(0).to_numpy().repeat(np.diff(self._edges()), axis=0)
        fitted = mean_response(design, self.loss, np.sum(design.x * params, axis=1))
        unknown = self.params.isna().all(axis=1).to_numpy().repeat(np.diff(self._edges()))
        fits = np.split(np.where(unknown, design.y, fitted), self.break_indices)
        names = f"{self.title[:-1].lower()}, with 95% interval", "fit in each regime"
        times = plots.regimes(ax, self.labels, design.y, fits, *names)
        for low, high in self.conf_int()[["lower_index", "upper_index"]].to_numpy():
            ax.axvspan(times[low - 1], times[high], color=plots.SHADE, alpha=0.5, linewidth=0)
        plots.legend(ax)
        return ax
