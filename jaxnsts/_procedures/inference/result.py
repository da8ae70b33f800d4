"""A fitted regression, and the inferences that can be drawn from it."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice, choose
from jaxnsts._base.errors import InputError
from jaxnsts._data.constraints import parse_combinations
from jaxnsts._data.design import Design
from jaxnsts._data.links import mean_response
from jaxnsts._data.new_rows import new_regressors
from jaxnsts._procedures.inference.dials import interval_dials
from jaxnsts._procedures.inference.hypothesis import hypothesis_test
from jaxnsts._procedures.inference.intervals import (
    Fitted,
    projected_interval,
    robust_interval,
    subsampling_interval,
)
from jaxnsts._procedures.inference.interventions import interventions, plot_counterfactual
from jaxnsts._procedures.inference.prediction import prediction_ends
from jaxnsts._procedures.inference.region import REGIONS, Region
from jaxnsts._results import plots
from jaxnsts._results.base import Result, TestResult
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._results.sensitivity import Dial
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import Family, Loss

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FitResult(Result):
    """A fitted regression.

    ``std_errors`` and ``covariance`` are those of the fit without its inequalities. ``binding``
    lists the constraints that hold with equality. ``objective`` is the sum of the loss.
    """

    params: pd.Series
    std_errors: pd.Series
    covariance: pd.DataFrame
    binding: tuple[str, ...]
    objective: float
    residuals: pd.Series
    _fitted: Fitted
    _pinned: np.ndarray
    _subsample: int
    _unlisted: ClassVar[tuple[str, ...]] = ("residuals",)

    @in_float64
    def conf_int(
        self, alpha: float = 0.05, method: str = "robust", *, terms: Any = None
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        method
            ``"robust"`` stays feasible and keeps its coverage near a boundary. ``"projected"`` is
            the interval of Zhou (2015) and Sun and Zhou, and ``"subsampling"`` Zhou's comparator.
        terms
            Coefficients or linear combinations: ``"a + b"``, a list of such, or rows of weights.
        """
        check_choice("method", method, ("robust", "projected", "subsampling"))
        alpha = check_between("alpha", alpha, 0, 1)
        labels, weights, offset = self._combinations(terms)
        if method == "subsampling":
            ends = subsampling_interval(self._fitted, weights, alpha, self._subsample)
        elif method == "projected":
            ends = projected_interval(self._fitted, weights, alpha)
        else:
            ends = robust_interval(self._fitted, weights, alpha)
        return pd.DataFrame(ends + offset[:, None], pd.Index(labels), ["lower", "upper"])

    @in_float64
    def conf_region(self, terms: Any = None, alpha: float = 0.05, method: str = "robust") -> Region:
        """A joint confidence region for ``terms``, given as in ``conf_int``.

        ``method="projected"`` is the region of Zhou (2015), Proposition 3. Like his interval, it
        covers too seldom in samples of a few hundred, for which ``"robust"`` is corrected.
        """
        build, alpha = choose("method", method, REGIONS), check_between("alpha", alpha, 0, 1)
        region = build(self._fitted, *self._combinations(terms), alpha)
        return dataclasses.replace(region, cautions=self.cautions)

    @in_float64
    def test(self, hypothesis: Any, method: str = "lr", *, variant: str = "robust") -> TestResult:
        """Test a linear hypothesis such as ``"a = 0, b = 0"``, within the constraints.

        ``method`` is ``"lr"`` (for squared loss the RSS test, also called ``"rss"``), ``"rank"``
        or ``"wald"``. ``variant="paper"`` leaves out the small-sample corrections.
        """
        options = dict(self.settings), hypothesis, method, variant, self._offered
        return hypothesis_test(self._design, self._fitted, *options)

    def predict(self, new: Any = None, *, offset: Any = None) -> pd.Series:
        """Fitted values for the rows of ``new``, which supplies its own lags; or for the sample.

        ``new`` may also be one row, or an Index of labels if the terms need nothing else. An
        ``offset`` replaces the fit's. Under a link the values are means, such as counts.
        """
        rows = self._rows(new, offset)
        means = mean_response(rows, self.loss, rows.x @ self.params.to_numpy())
        return pd.Series(means, rows.labels, name=rows.response)

    def predict_interval(
        self, new: Any, alpha: float = 0.05, *, offset: Any = None
    ) -> pd.DataFrame:
        """Where each new response should lie, in the columns ``lower`` and ``upper``.

        The noise is taken to keep the size that it had in the sample's last rows. The intervals
        allow for the error in the coefficients, and hold for each row alone.
        """
        rows, alpha = self._rows(new, offset), check_between("alpha", alpha, 0, 1)
        errors = self._fitted.spread(rows.x @ self._fitted.reduced.basis)[0]
        means, sample = self.predict(new, offset=offset).to_numpy(), self.predict().to_numpy()
        ends = prediction_ends(self._design, self.loss, sample, means, errors, alpha)
        return pd.DataFrame(ends, rows.labels, ["lower", "upper"])

    @in_float64
    def counterfactual(self, terms: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """What would have happened without the ``step``, ``ramp`` and ``pulse`` terms.

        For each row: ``observed``, ``fitted``, ``without`` those terms (or the given ones), and
        their ``effect`` with its interval, ``lower`` to ``upper``. Under a link the effect is on
        the link's scale: its exponential is a ratio of rates or of odds. The other regressors,
        lagged responses included, stay as they were observed.
        """
        design, alpha = self._design, check_between("alpha", alpha, 0, 1)
        columns = list(interventions(design) if terms is None else design.columns(terms))
        if not columns:
            raise InputError("the model has no step(), ramp() or pulse(); name the terms to remove")
        weights, params = (
            design.x * np.isin(range(len(design.names)), columns),
            self.params.to_numpy(),
        )
        distinct, places = np.unique(weights, axis=0, return_inverse=True)
        ends = self.conf_int(alpha, terms=distinct).to_numpy()[places.ravel()]
        without = mean_response(design, self.loss, (design.x - weights) @ params)
        table = {"observed": design.y, "fitted": self.predict(), "without": without}
        table |= {"effect": weights @ params, "lower": ends[:, 0], "upper": ends[:, 1]}
        return pd.DataFrame(table, design.labels)

    def _rows(self, new: Any, offset: Any) -> Design:
        if new is None and offset is not None:
            raise InputError("offset applies to new rows; give them too")
        return self._design if new is None else new_regressors(self._design, new, offset)

    def _dials(self) -> dict[str, Dial]:
        return interval_dials(self._fitted, self._combinations(None), 0.05, "robust")

    def _combinations(self, terms: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
        labels, rows = parse_combinations(terms, self._design.names)
        weights, offset = self._fitted.reduced.restrict(rows[:, :-1], -rows[:, -1])
        return labels, weights, 0.0 - offset

    def _findings(self) -> list[tuple[str, str]]:
        if self.settings["constraints"] is None:
            return []
        return [("binding", ", ".join(self.binding) or "none")]

    def _tables(self) -> list[pd.DataFrame]:
        table = pd.DataFrame({"estimate": self.params, "std. error": self.std_errors})
        table[["95% lower", "95% upper"]] = self.conf_int()
        if isinstance(self.loss, Family):
            table["ratio"] = np.exp(self.params)
        if self.binding:
            table["constraint"] = np.where(self._pinned, "binding", "")
        return [table]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts, with the 95% intervals."""
        return super().to_dict() | {"conf_int": self.conf_int().to_dict()}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot an intervention against what would have happened without it.

        A model that has none shows each coefficient with its 95% interval, in standard errors.
        """
        if not interventions(self._design):
            return interval_table(self).plot(ax)
        return plot_counterfactual(
            self.counterfactual(),
            self._design,
            self.params.to_numpy(),
            self.loss,
            self._heading(),
            ax,
        )


class IntervalTable(Result):
    """Estimates with their intervals, as the command line prints them."""

    table: pd.DataFrame
    _source: tuple[Fitted, Any] | None = None
    """The fit, and the combinations of its coefficients."""

    def _dials(self) -> dict[str, Dial]:
        return interval_dials(*self._source, self.alpha, self.method) if self._source else {}

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the intervals, in standard errors so that all show."""
        label = f"estimate and {100 * (1 - self.alpha):g}% interval, in standard errors"
        ax, table = plots.axes(ax, self._heading(), label), self.table
        scaled = table.div(table["std_error"].where(table["std_error"] > 0, 1), axis=0)
        rows = np.arange(len(table))
        ax.hlines(rows, scaled["lower"], scaled["upper"], color=plots.SHADE, linewidth=6)
        ax.plot(scaled["estimate"], rows, "o", color=plots.LINE)
        ax.axvline(0, **plots.MARK)
        names = [f"{name} = {value:.4g}" for name, value in table["estimate"].items()]
        ax.set_yticks(rows, [plots.text(name) for name in names])
        ax.set_ylim(len(rows) - 0.5, -0.5)
        return ax


def interval_table(
    result: FitResult, alpha: float = 0.05, method: str = "robust", terms: Any = None
) -> IntervalTable:
    """``result.conf_int`` beside the estimates."""
    table = result.conf_int(alpha, method, terms=terms)
    _, weights, offset = combinations = result._combinations(terms)
    table.insert(0, "estimate", weights @ result._fitted.theta + offset)
    table.insert(1, "std_error", result._fitted.spread(weights)[0])
    settings = {"alpha": alpha, "method": method, **result.settings}
    return IntervalTable(
        title=result.title,
        settings=settings,
        table=table,
        _design=result._design,
        _offered=result._offered,
        _source=(result._fitted, combinations),
    )


class FitSet(Result):
    """One regression under several losses. Index it by position, loss or quantile level.

    ``params`` has a column for each fit, labelled by its level if all are quantiles.
    """

    fits: tuple[FitResult, ...]
    params: pd.DataFrame

    def _subject_of_checks(self) -> Subject:
        return Subject(self._design, [each.loss for each in self.fits])

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[FitResult]:
        return iter(self.fits)

    def __getitem__(self, key: int | float | str | Loss) -> FitResult:
        if isinstance(key, int):
            return self.fits[key]
        for label, each in zip(self.params.columns, self.fits, strict=True):
            if key in (label, each.loss):
                return each
        raise KeyError(key)

    def conf_int(
        self, alpha: float = 0.05, method: str = "robust", *, terms: Any = None
    ) -> pd.DataFrame:
        """Each fit's ``conf_int``, indexed by fit and term."""
        parts = [each.conf_int(alpha, method, terms=terms) for each in self.fits]
        return pd.concat(parts, keys=self.params.columns)

    def predict(self, new: Any = None) -> pd.DataFrame:
        """Each fit's predictions, in columns."""
        parts = [each.predict(new) for each in self.fits]
        return pd.concat(parts, axis=1, keys=self.params.columns)

    def sensitivity(self, parameter: str | None = None, values: Any = None) -> pd.DataFrame:
        """Each fit's ``sensitivity`` in turn, with terms such as ``"x, quantile 0.5"``."""
        at, parts = self.params.columns, []
        for label, each in zip(at, self.fits, strict=True):
            names = {term: f"{term}, {at.name} {label}" for term in self.params.index}
            parts.append(each.sensitivity(parameter, values).rename(index=names, level="term"))
        return pd.concat(parts)

    def _tables(self) -> list[pd.DataFrame]:
        return [pd.concat([each._tables()[0] for each in self.fits], keys=self.params.columns)]

    def plot(self, ax: Any = None) -> np.ndarray:
        """Plot each coefficient against the quantile level, with 95% intervals, one per Axes."""
        params, intervals = self.params, self.conf_int()
        at = params.columns
        order = np.argsort(at) if at.name == "quantile" else np.arange(len(at))
        panels = plots.panels(ax, list(params.index), at.name)
        for panel, (term, values) in zip(panels, params.iterrows(), strict=True):
            lower, upper = intervals.xs(term, level=1).to_numpy()[order].T
            panel.fill_between(at[order], lower, upper, color=plots.SHADE)
            panel.plot(at[order], values.iloc[order], "o-", color=plots.LINE, markersize=4)
        return panels
