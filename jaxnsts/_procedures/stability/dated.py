"""A test for a change at a known date: Chow's (1960) question, with a p-value that holds."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.changes import Change
from jaxnsts._data.clock import Clock
from jaxnsts._data.constraints import Inequalities
from jaxnsts._data.design import Design, check_design
from jaxnsts._data.labels import format_label, label_at
from jaxnsts._data.links import under
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult, interval_table
from jaxnsts._results import plots
from jaxnsts._results.base import TestResult
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.sensitivity import Dial
from jaxnsts._results.text import describe_break
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import Loss

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KnownDateResult(TestResult):
    """A test for a change at a given date.

    ``params`` has the coefficients ``before`` and ``after`` it, and ``fit`` is the regression with
    a term for each change. ``break_index`` counts the rows before the date.
    """

    params: pd.DataFrame
    fit: FitResult
    break_index: int
    _test: TestResult
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "fit")
    _derived: ClassVar[tuple[str, ...]] = ("break_label",)

    @property
    def break_label(self) -> Any:
        """The label of the last observation before the date."""
        return label_at(self.labels, self.break_index - 1)

    @in_float64
    def changes(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each change's ``estimate`` and ``std_error``, and its interval."""
        return interval_table(self.fit, alpha).table.iloc[len(self._design.names) :]

    def _subject_of_checks(self) -> Subject:
        return self.fit._subject_of_checks()

    def _dials(self) -> dict[str, Dial]:
        return self._test._dials()

    def _tables(self) -> list[pd.DataFrame]:
        names = {"std_error": "std. error", "lower": "95% lower", "upper": "95% upper"}
        return [self.params, self.changes().rename(columns=names)]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts, with the changes' 95% intervals."""
        return super().to_dict() | {"changes": jsonable(self.changes())}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the response, and the fit on each side of the date."""
        ax = plots.axes(ax, self._heading(), self.labels.name, self._design.response)
        fits = np.split(self.fit.predict().to_numpy(), [self.break_index])
        plots.regimes(ax, self.labels, self._design.y, fits, "date tested", "fit on each side")
        plots.legend(ax)
        return ax


def known_date_test(
    design: Design,
    at: Any,
    loss: Loss,
    columns: tuple[int, ...] | None,
    limits: Inequalities | None,
    run: Run,
    **tuning: Any,
) -> KnownDateResult:
    """Wald's test that the ``columns`` keep their coefficients; ``limits`` hold on each side."""
    p, change = len(design.names), Change(columns or tuple(range(len(design.names))))
    index = _rows_before(design, at, len(change.columns) + 2)
    wider, weights = change.applied(design, [index])
    if (added := len(wider.names) - p) == 0:
        raise InputError(f"the model already has a term for the change at {at!r}; see it with fit")
    if limits is not None:
        normals = np.vstack([limits.normals @ each for each in weights])
        limits = Inequalities(normals, np.tile(limits.bounds, 2), limits.texts * 2)
    fit = fit_design(under(check_design(wider), [loss]), loss, run, limits, **tuning)
    rows = np.eye(p + added)[p:]
    test = fit.test((np.vstack([rows, -rows]), 0), "wald")
    tested = tuple(design.names[j] for j in columns) if columns else None
    subject = "the coefficients" if tested is None else f"the coefficient of {' or '.join(tested)}"
    subject = "the level" if design.names == ("Intercept",) else subject
    return KnownDateResult(
        title="Test of stability at a known date",
        settings={"at": format_label(design.labels[index]), "terms": tested, **fit.settings},
        statistic=test.statistic,
        pvalue=test.pvalue,
        draws=test.draws,
        params=pd.DataFrame((weights @ fit.params.to_numpy()).T, design.names, ["before", "after"]),
        fit=fit,
        break_index=index,
        _test=test,
        _design=design,
        _offered=fit._offered,
        _claim=f"a change in {subject} {describe_break(design.labels, index)}",
    )


def _rows_before(design: Design, at: Any, fewest: int) -> int:
    clock, labels = Clock.of(design.named_labels), design.labels
    index = int(np.sum(clock.positions(labels) < clock.span(at)[0] - 1e-6))
    if not fewest <= index <= len(design) - fewest:
        first, last = (format_label(labels[row]) for row in (fewest, -fewest))
        raise InputError(
            f"at={at!r} leaves {index} rows before it and {len(design) - index} from it on; each "
            f"side needs {fewest}, so give a label from {first} to {last}"
        )
    return index
