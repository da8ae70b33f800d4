"""The result of a time-varying regression: curves, bands, tests and forecasts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.driver import upper_quantile
from jaxnsts._data.lagged import LaggedColumns, lag_pattern
from jaxnsts._data.tables import as_frame
from jaxnsts._procedures.smooth import forecast
from jaxnsts._procedures.smooth.curve_sweep import bandwidth_dial
from jaxnsts._procedures.smooth.curve_test import (
    CurveTest,
    Law,
    Question,
    curve_pvalue,
    limit_quantile,
)
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.sensitivity import Dial
from jaxnsts._runtime.limits import check_memory
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts.core._smooth.bands import THESIS_POINTS, unpack
from jaxnsts.core._smooth.time_varying import Curves, band, null_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Terms = str | int | Sequence[str | int]
Rerun = Callable[[tuple[int, ...]], tuple[np.ndarray, np.ndarray | None]]
"""Gives the observed functionals and their draws for another set of jointly tested columns."""
_PLOTTED_ROWS = 2000


class TimeVaryingResult(Result):
    """A regression whose coefficients change smoothly over time.

    ``params`` has a row for each time label and a column for each term. ``derivative`` is its rate
    of change over the whole sample (per unit of t = i/n), and ``sigma`` the errors' local standard
    deviation. ``sensitivity`` gives each term's constancy test; any other test has its own.
    """

    params: pd.DataFrame
    derivative: pd.DataFrame
    sigma: pd.Series
    residuals: pd.Series
    _curves: Curves
    _draws: np.ndarray | None
    _exogenous: tuple[int, ...]
    _rerun: Rerun
    _lagged: LaggedColumns
    _past: forecast.Past
    _end_root: np.ndarray
    """A square root of the covariance of the last row of ``params``."""
    _orders: Any = None
    """``ar_order``, as it was given."""
    _ahead: pd.DataFrame | None = None
    """Forecasts that the summary should show."""
    _unlisted: ClassVar[tuple[str, ...]] = ("residuals",)
    _smooth: ClassVar[bool] = True

    def band(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Lower and upper curves, shaped like ``params``; each pair holds one term's whole curve.

        The default band is simultaneous over all rows, and is centred on a bias-corrected curve
        rather than on ``params``. The thesis's bands claim only t = 0.05, 0.10, ..., 0.95.
        """
        return self._limits(alpha, "zero", THESIS_POINTS)

    def conf_int(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Lower and upper pointwise limits, shaped like ``params``; each holds at one time only."""
        return self._limits(alpha, "pointwise", 1)

    def _limits(self, alpha: float, kind: str, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        curves: Any = self._curves
        if self._draws is None:
            multiples = np.full(len(self._design.names), limit_quantile(alpha, 1, count) ** 0.5)
        else:
            multiples = upper_quantile(getattr(unpack(self._draws), kind), alpha)
        lower, upper = band(curves.params, curves.centre, curves.se, multiples)
        axes = {"index": self.labels, "columns": list(self._design.names)}
        return pd.DataFrame(lower, **axes), pd.DataFrame(upper, **axes)

    def constancy_test(self, term: Terms) -> CurveTest:
        """Test that a coefficient, or each of several, is constant while the others may change.

        The statistic is the largest distance of the curve from its average, in standard errors.
        """
        columns = self._design.columns(term)
        claim = f"a changing coefficient of {self._named(columns, 'or')}"
        return self._largest("Constancy test", "constancy", columns, claim)

    def zero_test(self, term: Terms) -> CurveTest:
        """Test that a coefficient is zero throughout; several are tested jointly.

        The statistic is the largest distance from zero in standard errors, or for several the
        largest Wald statistic: Li (2013), equation (5.33).
        """
        columns = self._design.columns(term)
        if len(columns) > 1:
            return self._joint("Joint zero test", columns)
        return self._largest("Zero test", "zero", columns, f"an effect of {self._named(columns)}")

    def exogenous_test(self) -> CurveTest:
        """Test jointly that all terms but the intercept and lagged responses are zero."""
        if not self._exogenous:
            raise InputError(f"the model {self.model} has no exogenous inputs to test")
        return self._joint("Test of the exogenous inputs", self._exogenous)

    def _named(self, columns: tuple[int, ...], link: str = "or") -> str:
        return f" {link} ".join(self._design.names[column] for column in columns)

    def _largest(self, title: str, kind: str, columns: tuple[int, ...], claim: str) -> CurveTest:
        rows, draws = list(columns), None
        statistic = getattr(unpack(self._curves.observed), kind)[rows].max()
        if self._draws is not None:
            draws = getattr(null_draws(self._draws, self.method), kind)[rows].max(axis=0)
        law = 1, THESIS_POINTS * len(rows), 2
        return self._test(title, claim, (kind, columns), statistic, draws, law)

    def _joint(self, title: str, columns: tuple[int, ...]) -> CurveTest:
        known = columns == self._exogenous
        observed, draws = (self._curves.observed, self._draws) if known else self._rerun(columns)
        claim, law = f"an effect of {self._named(columns)}", (len(columns), THESIS_POINTS, 1)
        draws = None if draws is None else draws[-1]
        return self._test(title, claim, ("joint", columns), observed[-1], draws, law)

    def _test(
        self, title: str, claim: str, question: Question, statistic: Any, draws: Any, law: Law
    ) -> CurveTest:
        return CurveTest(
            title=title, settings=dict(self.settings), statistic=float(statistic),
            pvalue=float(curve_pvalue(statistic, draws, law)), draws=draws, _design=self._design,
            _offered=self._offered, _claim=claim, _law=law, _question=question,
            _lags=lag_pattern(self._design, self._lagged), _orders=self._orders,
        )  # fmt: skip

    def _dials(self) -> dict[str, Dial]:
        """The constancy tests, on which the verdict rests."""
        design, p = self._design, len(self._design.names)
        dial = bandwidth_dial(
            design, self.settings, lag_pattern(design, self._lagged), self._orders,
            self._exogenous, lambda found: found["pvalue"][:, p:-1],
        )  # fmt: skip
        return {"bandwidth": dial._replace(terms=pd.Index(design.names, name="term"))}

    def forecast(self, steps: Any = None, new: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Forecasts with the coefficients held at their last values.

        Returns the columns ``forecast``, ``lower`` and ``upper``. The intervals allow for future
        errors and for the estimation of the coefficients, but not for further change in them.

        Parameters
        ----------
        steps
            How many rows ahead; by default those of ``new``, or one. ``forecast(new)`` also works.
        new
            Future values of the regressors or exogenous inputs, one row for each step. Lags reach
            back into the sample, and lagged responses are forecast in turn.
        """
        if new is None and steps is not None and not np.isscalar(steps):
            steps, new = None, steps
        rows = None if new is None else len(as_frame(new, "new"))
        steps = (1 if rows is None else rows) if steps is None else steps
        steps = check_integer("steps", steps, 1, rows, "" if rows is None else "(the rows of new)")
        count, alpha = max(self.replicates, 1999), check_between("alpha", alpha, 0, 1)
        check_memory(48.0 * steps * count, "forecast fewer steps")
        past, design, lagged = self._past, self._design, self._lagged
        regressors = forecast.future_regressors(past, design, lagged, new, steps)

        # The first path has no noise, and is the forecast.
        random, noisy = np.random.default_rng(self.seed), np.arange(count + 1) > 0
        noise = random.standard_normal((count + 1, len(design.names))) * noisy[:, None]
        params = np.asarray(self._curves.params[-1]) + noise @ self._end_root.T
        errors = self._future_errors(random, steps, noisy)
        with np.errstate(over="ignore", invalid="ignore"):
            paths = forecast.simulate_paths(past, design, lagged, regressors, params, errors)
        if np.isnan(paths[0]).any():
            raise InputError("the forecast needs recent values of the response that are missing")
        if not np.isfinite(paths).all():
            raise InputError("the forecasts are explosive that far ahead; ask for fewer steps")
        table = {"forecast": paths[:, 0], "lower": -upper_quantile(-paths[:, 1:], alpha / 2)}
        table["upper"] = upper_quantile(paths[:, 1:], alpha / 2)
        return pd.DataFrame(table, index=forecast.future_labels(self.labels, new, steps))

    def _future_errors(
        self, random: np.random.Generator, steps: int, noisy: np.ndarray
    ) -> np.ndarray:
        """Past standardised shocks, resampled at the last variance, whose own error is drawn."""
        curves: Any = self._curves
        (n, p), kernel = self._design.x.shape, get_kernel(self.kernel)
        pool = curves.shocks[curves.sigma > 0] / curves.sigma[curves.sigma > 0]
        # Where the dependence drifts, so does the shocks' share of the errors' variance.
        recent = max(round(2 * n * self.bandwidth * kernel.spread), 10)
        scale = curves.sigma[-1]
        if self.ar_order:
            scale *= pool[-recent:].std() / pool.std()
        freedom = min(n * self.bandwidth / (2 * kernel.roughness), n)
        absorbed = min(p / freedom, 0.5)
        variances = freedom / random.chisquare(freedom, len(noisy)) / (1 - absorbed)
        shocks = random.choice(pool - pool.mean(), (steps, len(noisy)))
        shocks *= scale * np.sqrt(variances) * noisy
        return forecast.continue_errors(curves.error_polynomial, curves.residuals, shocks)

    def _showing(self, forecasts: pd.DataFrame) -> Self:
        """This result with ``forecasts`` in its summary and its dictionary."""
        return dataclasses.replace(self, settings=dict(self.settings), _ahead=forecasts)

    def _has_band(self, alpha: float = 0.05) -> bool:
        return self._draws is None or alpha * (self._draws.shape[-1] + 1) >= 1

    def _overview(self) -> pd.DataFrame:
        params, columns = self.params, range(len(self._design.names))
        table = {"first": params.iloc[0], "last": params.iloc[-1]}
        table |= {"min": params.min(), "max": params.max()}
        table["p (zero)"] = [self.zero_test(column).pvalue for column in columns]
        table["p (constant)"] = [self.constancy_test(column).pvalue for column in columns]
        return pd.DataFrame(table)

    def _findings(self) -> list[tuple[str, str]]:
        if not self._exogenous:
            return []
        return [("exogenous inputs", f"p = {self.exogenous_test().pvalue:.3g} (all zero)")]

    def _tables(self) -> list[pd.DataFrame]:
        return [self._overview()] + ([] if self._ahead is None else [self._ahead])

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        pvalues = self._overview()["p (constant)"]
        if changing := ", ".join(pvalues.index[pvalues <= 0.05]):
            return (
                f"Evidence of a changing coefficient (5% level, term by term): {changing}."
                + self._doubt(True)
            )
        text = "No single coefficient shows a change at the 5% level."
        return text + (self._doubt(False) or " That does not rule one out.")

    def to_dict(self) -> dict[str, Any]:
        """The result, with its 95% bands and tests, in types that ``json.dumps`` accepts."""
        overview = self._overview()
        extra: dict[str, Any] = {
            "zero_pvalues": overview["p (zero)"],
            "constancy_pvalues": overview["p (constant)"],
            "exogenous_pvalue": self.exogenous_test().pvalue if self._exogenous else None,
        }
        if self._has_band():
            extra["lower"], extra["upper"] = self.band()
        if self._ahead is not None:
            extra["forecast"] = self._ahead
        return super().to_dict() | jsonable(extra)

    def plot(
        self, ax: Any = None, *, terms: Terms | None = None, alpha: float = 0.05
    ) -> "Axes | np.ndarray":
        """Plot each curve with its band. Returns an array of Axes, or one for a single curve."""
        names, alpha = self._design.names, check_between("alpha", alpha, 0, 1)
        columns = range(len(names)) if terms is None else self._design.columns(terms)
        panels = plots.panels(ax, [names[column] for column in columns], self.labels.name)
        rows = np.linspace(0, self.nobs - 1, min(self.nobs, _PLOTTED_ROWS)).round().astype(int)
        limits = (
            [part.to_numpy()[rows] for part in self.band(alpha)] if self._has_band(alpha) else []
        )
        for panel, column in zip(panels, columns, strict=True):
            times = plots.time_axis(panel, self.labels)[rows]
            if limits:
                label = f"{100 * (1 - alpha):g}% simultaneous band"
                lower, upper = (limit[:, column] for limit in limits)
                panel.fill_between(times, lower, upper, color=plots.SHADE, linewidth=0, label=label)
            panel.plot(times, self._curves.params[rows, column], color=plots.LINE, label="estimate")
            low, high = panel.get_ylim()
            if low < 0 < high:
                panel.axhline(0, color=plots.DATA, linewidth=0.8)
        plots.legend(panels[0])
        return panels[0] if len(panels) == 1 else panels
