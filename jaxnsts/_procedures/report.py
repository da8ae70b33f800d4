"""Every analysis of one regression, gathered for a reader who is not a specialist."""

import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_design, check_design, date_column
from jaxnsts._data.tables import as_frame
from jaxnsts._procedures.breaks.count import Searched
from jaxnsts._procedures.breaks.find import find_breaks
from jaxnsts._procedures.breaks.result import BreaksResult
from jaxnsts._procedures.inference.fit import fit
from jaxnsts._procedures.stability.evidence import LONGEST
from jaxnsts._procedures.stability.plan import COMBINED, Plan
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._procedures.stability.test import stability_test
from jaxnsts._results import page, plots
from jaxnsts._results.base import Result
from jaxnsts._results.cautions.caution import Subject, suggested_formula
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import as_losses
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SECTIONS = {
    "stability": (
        "Did the coefficients change?",
        "The regression for the mean and those for several quantiles, tested together. The overall "
        "and the adjusted p-values allow for testing several. The noise is free to change. The "
        "picture shows the evidence that decided: steps or a drift on the data, or else the "
        "running sum of the scores against its critical value.",
    ),
    "breaks": (
        "When did they change?",
        "Sudden breaks in the regression for the mean. Gradual change shows as a run of breaks.",
    ),
    "smooth": (
        "How did they change?",
        "The coefficients as smooth curves. Each band covers its whole curve with 95% confidence.",
    ),
    "variance": (
        "Did the noise change in size?",
        "A test for a change in the mean of the squared residuals. The rest allows for one.",
    ),
    "dependence": (
        "Did the noise change in its dependence?",
        "A test for a change in the regression of each residual on the one before. The rest "
        "allows for one.",
    ),
    "coefficients": (
        "Coefficients for the whole sample",
        "With 95% intervals that allow changing variance and dependence. If the coefficients "
        "changed, these are averages over time.",
    ),
}


class Report(Result):
    """The ``results`` of each section, and why any was ``skipped``. ``html`` is the whole page."""

    results: Mapping[str, Result]
    skipped: Mapping[str, str]
    path: str | None = None
    _chosen: bool = False

    def _subject_of_checks(self) -> Subject:
        breaks = getattr(self.results.get("breaks"), "break_indices", ())
        losses = self.results["stability"].loss
        losses = losses if isinstance(losses, tuple) else [losses]
        return Subject(
            self._design, losses, breaks, smooth=self.change == "smooth", fixed_loss=True
        )

    def _verdicts(self) -> list[str]:
        reasons = [f"Not shown ({name}): {reason}." for name, reason in self.skipped.items()]
        chosen = (
            f"The model {self.formula} was chosen to suit the series; give a formula for another."
        )
        first, *later = (each.verdict for each in self.results.values())
        found = [first + _of_quantiles_alone(self.results["stability"]), *filter(None, later)]
        return [chosen] * self._chosen + found + reasons

    @property
    def verdict(self) -> str:
        """The findings in plain words."""
        return " ".join(self._verdicts())

    def _findings(self) -> list[tuple[str, str]]:
        return [("written to", self.path)] if self.path else []

    @property
    def html(self) -> str:
        """One page that needs no other file and runs no script."""
        design = self._design
        columns = dict(zip(design.names, design.x.T, strict=True)) | {design.response: design.y}
        described = pd.DataFrame(columns).agg(["mean", "std", "min", "max"]).T
        described = described.drop(index="Intercept", errors="ignore")
        overview, pictures = page.figure(self.plot, 1, "the response over time"), {}
        for name, result in self.results.items():
            panels = len(design.names) if name == "smooth" else 1
            pictures[name] = page.figure(result.plot, panels, SECTIONS[name][0])
        data = overview.result() + page.table(described)
        sections = [page.section("The data", f"Rows used: {dict(self._facts())['rows']}.", data)]
        for name, result in self.results.items():
            body = page.result(result, pictures[name].result())
            sections.append(page.section(*SECTIONS[name], body))
        settings = {"model": self.model, **self.settings}
        return page.page(self.model, self._verdicts(), self._notes(), sections, settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page."""
        text = self.html
        try:
            Path(path).write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write the report to {path}: {error.strerror}") from error

    def _repr_html_(self) -> str:
        return page.framed(self.html)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the response over time."""
        ax = plots.axes(ax, self._design.response, self.labels.name)
        ax.plot(plots.time_axis(ax, self.labels), self._design.y, color=plots.LINE, linewidth=0.9)
        return ax


@in_float64
def report(
    model: Any,
    data: Any = None,
    *,
    path: str | os.PathLike[str] | None = None,
    quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
    change: str = "breaks",
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> Report:
    """Analyse one regression from every side, as a self-contained HTML page.

    Parameters
    ----------
    model, data
        For a bare column or one series, the model gets the differences, trend and season that
        the cautions would ask for. Write ``"y ~ 1"`` to test the level as it stands.
    path
        Where to write the page. It is also the result's ``html``.
    quantiles
        The levels tested together with the mean.
    change
        Describe change as ``"breaks"`` or as ``"smooth"`` curves. The residuals that are tested
        come from that description.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> page = nsts.report("flow ~ 1", nsts.datasets.nile(), quantiles=[0.5])
    >>> "between 1898 and 1899" in page.html
    True
    """
    design = build_design(model, data, time=time, missing=missing)
    check_choice("change", change, ("breaks", "smooth"))
    bare = "~" not in re.sub("`[^`]*`", "", model) if isinstance(model, str) else data is None
    chosen = (
        _first_model(design, model, data, time, missing) if bare and change == "breaks" else None
    )
    design, model = chosen or (design, model)
    if path is not None and not Path(path).absolute().parent.is_dir():
        raise InputError(f"cannot write the report to {path}: its folder does not exist")
    levels = as_losses(Quantile(quantiles)) if np.size(quantiles) else []
    run: dict[str, Any] = {"replicates": replicates, "seed": seed, "devices": devices}
    whole = fit(design, **run)
    losses, shared = [SQUARED, *levels], change == "breaks" and len(design) <= LONGEST
    search = Search.of(design, SQUARED, every=True) if shared else None
    joint = Plan(COMBINED).test(design, losses, Run(**run, values=len(losses)), search)
    results: dict[str, Any] = {"stability": joint}
    skipped: dict[str, str] = {}

    def attempt(name: str, analysis: Callable[[], Result]) -> None:
        try:
            results[name] = analysis()
        except InputError as error:
            skipped[name] = str(error)

    describe: Callable[..., Result] = find_breaks
    if change == "smooth":
        from jaxnsts._procedures.smooth.time_varying import fit_time_varying as describe
    attempt(change, lambda: describe(Searched(design, search) if search else design, **run))
    residuals = _residuals(design, results.get(change), whole.residuals.to_numpy())

    def noise_test(y: np.ndarray, name: str, lagged: np.ndarray | None, claim: str) -> Result:
        x, names = np.ones((len(y), 1)), ("Intercept",)
        if lagged is not None:
            x, names = lagged[:, None], ("lag(residual)",)
        part = check_design(Design(y, x, name, names, design.labels[-len(y) :]))
        return dataclasses.replace(stability_test(part, **run), _claim=claim, _cautious=False)

    size, memory = "a change in the residuals' variance", "a change in the residuals' dependence"
    attempt("variance", lambda: noise_test(residuals**2, "residual^2", None, size))
    attempt("dependence", lambda: noise_test(residuals[1:], "residual", residuals[:-1], memory))
    settings = {
        "formula": model if isinstance(model, str) else None,
        "quantiles": tuple(level.tau for level in levels),  # type: ignore[attr-defined]
        "change": change,
        "time": time if isinstance(time, str) else None,
        "missing": missing,
        "replicates": replicates,
        "seed": seed,
    }
    made = Report(
        title="Report",
        settings=settings,
        results=results | {"coefficients": whole},
        skipped=skipped,
        path=None if path is None else os.fspath(path),
        _design=design,
        _chosen=chosen is not None,
    )
    if path is not None:
        made.save(path)
    return made


def _of_quantiles_alone(test: Any) -> str:
    """Words for evidence that the next section, which is about the mean, will seem to deny."""
    if test.by_loss is None or test.pvalue > 0.1 or test.by_loss["pvalue"].iloc[0] <= 0.05:
        return ""
    lead = test.loss[int(test.by_loss["adjusted_pvalue"].argmin())]
    if not isinstance(lead, Quantile):
        return ""
    why = "" if lead.tau == 0.5 else ", which also moves when only the noise changes in size"
    return f" The evidence is not in the mean but in the {lead.tau:g} quantile{why}."


def _first_model(
    design: Design, model: Any, data: Any, time: Any, missing: str
) -> tuple[Design, str] | None:
    """The design and formula for a series that is more than a level with noise."""
    dropped = 0
    if not isinstance(model, str):
        model, time, dropped = design.response, None, design.n_dropped
        data = pd.DataFrame({model: design.y}, design.labels)
    table = as_frame(data, "data")
    response = f"`{model}`" if model in table and not model.isidentifier() else model
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # already given once
            # Terms in time may find a column of dates, and with it the calendar.
            dated = build_design(
                model, table, time=date_column(table) if time is None else time, missing=missing
            )
            if (formula := suggested_formula(dated, response)) is None:
                return None
            chosen = build_design(formula, table, time=time, missing=missing)
            return dataclasses.replace(chosen, n_dropped=chosen.n_dropped + dropped), formula
    except InputError:
        return None


def _residuals(design: Design, described: Any, whole: np.ndarray) -> np.ndarray:
    """Residuals after the change in the coefficients, which would otherwise pass for noise."""
    if described is None:
        return whole
    params = described.params.fillna(0).to_numpy()
    if isinstance(described, BreaksResult):
        params = np.repeat(params, np.diff(described._edges()), axis=0)
    return design.y - np.sum(design.x * params, axis=1)
