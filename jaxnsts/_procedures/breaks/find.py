"""How many breaks, and when?"""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import SPARE_ROWS, build_design
from jaxnsts._data.labels import format_label, label_at
from jaxnsts._procedures.breaks.dates import DateLaw, date_law
from jaxnsts._procedures.breaks.segmentation import Segments, add_break, exact_breaks, regime
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._procedures.stability.test import stability_test
from jaxnsts._results import plots
from jaxnsts._results.base import Result
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.text import describe_break, format_pvalue
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning, one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Loss, Squared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EXACT_BUDGET = 1e10
"""The largest n^2 (p + 2)^3 for which the exact search is the default: a few seconds."""


class BreaksResult(Result):
    """Break dates, and the regression in each regime.

    ``break_indices`` counts the observations before each break. ``params`` has a row per regime,
    with NaN for a regressor that the regime cannot identify. ``regimes`` holds their fits, or
    ``None`` for one without noise. ``tests`` has the p-value of each step from k to k + 1 breaks.
    """

    break_indices: tuple[int, ...]
    params: pd.DataFrame
    regimes: tuple[FitResult | None, ...]
    tests: pd.Series
    _laws: tuple[DateLaw, ...]
    _unlisted: ClassVar[tuple[str, ...]] = ("regimes",)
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
        """Intervals for the coefficients, by regime and term, taking the dates as known."""
        terms, alpha = self.params.columns, check_between("alpha", alpha, 0, 1)
        blank = pd.DataFrame(np.nan, terms, ["lower", "upper"])
        parts = [fit.conf_int(alpha).reindex(terms) if fit else blank for fit in self.regimes]
        return pd.concat(parts, keys=self.params.index)

    def _edges(self) -> list[int]:
        return [0, *self.break_indices, self.nobs]

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        dates = "; ".join(describe_break(self.labels, index) for index in self.break_indices)
        count = f"{self.n_breaks} break{'s' * (self.n_breaks != 1)}"
        if self.tests.empty:
            text = f"{count}, as asked; the number was not tested. {dates and f'Dates: {dates}.'}"
        elif self.n_breaks == 0:
            text = f"No break was found at the {self.alpha:g} level "
            text += f"(p = {format_pvalue(self.tests.iloc[0])}). That does not rule one out."
        else:
            text = f"Found {count}: {dates}."
            if self.tests.iloc[-1] <= self.alpha:
                text += " There is evidence of more change than min_size and max_breaks allow."
        if self.params.isna().any(axis=None) or None in self.regimes:
            text += " NaN marks what a regime cannot estimate: a term that does not vary there, "
            text += "or intervals where it has no noise."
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
        times = plots.time_axis(ax, self.labels)
        ax.plot(times, design.y, color=plots.DATA, linewidth=0.7, label="data")
        runs = itertools.pairwise(self._edges())
        for (start, stop), params in zip(runs, self.params.fillna(0).to_numpy(), strict=True):
            label = "fit in each regime" if start == 0 else None
            ax.plot(times[start:stop], design.x[start:stop] @ params, color=plots.LINE, label=label)
        ends = self.conf_int()[["lower_index", "upper_index"]].to_numpy()
        for number, (index, (low, high)) in enumerate(zip(self.break_indices, ends, strict=True)):
            label = None if number else "break, with 95% interval"
            ax.axvspan(times[low - 1], times[high], color=plots.SHADE, alpha=0.5, linewidth=0)
            ax.axvline(times[index - 1], **plots.THRESHOLD, label=label)
        plots.legend(ax)
        return ax


@in_float64
def find_breaks(
    model: Any,
    data: Any = None,
    *,
    n_breaks: int | None = None,
    min_size: int | float | None = None,
    max_breaks: int | None = None,
    loss: Loss = SQUARED,
    method: str | None = None,
    alpha: float = 0.05,
    window: int | str | None = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> BreaksResult:
    """Count and date the breaks in a regression's coefficients.

    A break is added for as long as the gradient test rejects within some regime, so a change in
    variance or dependence alone is not reported as one.

    Parameters
    ----------
    n_breaks
        Date this many breaks without testing.
    min_size
        The fewest rows in a regime, or below 1 their share; by default a tenth.
    max_breaks
        Stop counting here; by default at 20.
    method
        ``"exact"`` minimises the residual sum of squares over all partitions, in O(n^2) time.
        ``"segmentation"`` is refined binary segmentation: the default for other losses and for
        long series.
    alpha
        The chance, at each step, of adding a break that is not there.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> nsts.find_breaks("flow ~ 1", nsts.datasets.nile()).break_labels
    (1898,)
    """
    design = build_design(model, data, time=time, missing=missing)
    (n, p), loss = design.x.shape, one_loss(loss)
    alpha, size = check_between("alpha", alpha, 0, 1), _min_size(min_size, n, p)
    most, why = n // size - 1, f"({n} rows in regimes of min_size={size})"
    if n_breaks is not None:
        most = check_integer("n_breaks", n_breaks, 0, most, why)
    else:
        most = min(most, 20 if max_breaks is None else check_integer("max_breaks", max_breaks, 1))
    exact = isinstance(loss, Squared) and n**2 * (p + 2) ** 3 <= EXACT_BUDGET
    method = method or ("exact" if exact else "segmentation")
    check_choice("method", method, ("exact", "segmentation"))
    if method == "exact" and not isinstance(loss, Squared):
        raise InputError('method="exact" needs squared loss; use method="segmentation"')
    check_tuning(n, window)
    run = Run(replicates, seed, devices, p)
    segments = Segments(design, loss, size)

    def shortened(rows: int) -> Any:
        return window if window is None or isinstance(window, str) else min(window, rows // 2)

    def pvalue(start: int, stop: int) -> float | None:
        part, _, noisy = regime(design, start, stop)
        if not noisy or len(part) < max(2 * size, len(part.names) + SPARE_ROWS):
            return None
        options = {"loss": loss, "window": shortened(len(part)), "devices": devices}
        return stability_test(part, **options, **run.settings()).pvalue

    partitions: list[tuple[int, ...]] = []

    def one_more(breaks: tuple[int, ...]) -> tuple[int, ...] | None:
        if len(breaks) == most:
            return None
        if method == "segmentation":
            return add_break(segments, breaks)
        partitions[:] = partitions or exact_breaks(design, size, most)
        return partitions[len(breaks) + 1]

    breaks, tests = _count(n, one_more, None if n_breaks is not None else pvalue, alpha)
    if n_breaks is not None and len(breaks) < n_breaks:
        raise InputError(f"segmentation could place only {len(breaks)} breaks; lower min_size")

    edges = [0, *breaks, n]
    params, fits, names = [], [], []
    for start, stop in itertools.pairwise(edges):
        part, columns, noisy = regime(design, start, stop)
        fit = None
        if noisy:
            fit = fit_design(part, loss, run, window=shortened(len(part)))
        known = fit.params if fit else segments.fit(start, stop)[0][columns]
        params.append(pd.Series(known, part.names).reindex(design.names))
        names.append(f"{format_label(part.labels[0])} to {format_label(part.labels[-1])}")
        fits.append(fit)
    settings = {"loss": loss, "method": method, "min_size": size, "alpha": alpha, "window": window}
    return BreaksResult(
        title="Breaks",
        settings=settings | {"max_breaks": most} | run.settings(),
        break_indices=breaks,
        params=pd.DataFrame(params, pd.Index(names, name="regime")),
        regimes=tuple(fits),
        tests=pd.Series(tests, name="pvalue", dtype=float).rename_axis("breaks"),
        _laws=tuple(date_law(segments, *edges[i : i + 3]) for i in range(len(breaks))),
        _design=design,
    )


def _min_size(given: float | None, n: int, p: int) -> int:
    if given is None:
        return min(max(n // 10, p + SPARE_ROWS - 1), max(n // 2, p + 2))
    if isinstance(given, float) and 0 < given < 1:
        given = int(given * n + 1e-9)
    return check_integer("min_size", given, p + 2, n // 2, f"rows ({p} coefficients, {n} rows)")


def _count(
    n: int,
    one_more: Callable[[tuple[int, ...]], tuple[int, ...] | None],
    pvalue: Callable[[int, int], float | None] | None,
    alpha: float,
) -> tuple[tuple[int, ...], list[float]]:
    """Add breaks while some regime's p-value, with Sidak's correction, is at most ``alpha``."""
    breaks: tuple[int, ...] = ()
    tests: list[float] = []
    pvalue = pvalue and functools.cache(pvalue)
    while True:
        if pvalue is not None:
            runs = itertools.pairwise([0, *breaks, n])
            pvalues = [found for run in runs if (found := pvalue(*run)) is not None]
            if not pvalues and not tests:
                raise InputError(f"too few rows: {n} cannot be split into two regimes")
            tests.append(1 - (1 - min(pvalues)) ** len(pvalues) if pvalues else 1.0)
            if tests[-1] > alpha * (1 + 1e-9):
                return breaks, tests
        if (more := one_more(breaks)) is None:
            return breaks, tests
        breaks = more
