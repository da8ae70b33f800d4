"""ARCH(p) models as constrained regressions: Zhou (2015), equation (29)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.constraints import parse_constraints
from jaxnsts._data.design import SPARE_ROWS, build_series, check_design
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._procedures.stability.result import StabilityResult
from jaxnsts._procedures.stability.test import stability_test, unless_singular
from jaxnsts._results import plots
from jaxnsts._results.base import Result, TestResult
from jaxnsts._results.sensitivity import Dial
from jaxnsts._results.text import describe_evidence, format_pvalue
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ArchResult(Result):
    """An ARCH fit, the test that it has ARCH ``effects``, and the test of its ``stability``.

    ``sensitivity`` is that of ``effects``; the other two parts have their own.
    """

    fit: FitResult
    effects: TestResult
    stability: StabilityResult
    _derived: ClassVar[tuple[str, ...]] = ("params",)
    _takes_terms: ClassVar[bool] = False

    @property
    def params(self) -> pd.Series:
        """The constant and the weights on the lagged squares."""
        return self.fit.params

    @property
    def verdict(self) -> str:
        """The findings in plain words."""
        effects = describe_evidence(self.effects.pvalue, "ARCH effects")
        return f"{effects}{self._doubt(self.effects.pvalue <= 0.1)} {self.stability.verdict}"

    def _dials(self) -> dict[str, Dial]:
        # A test stored by version 0.1.0 did not keep its fit.
        return self.effects._dials() or self.fit.test(self.effects.hypothesis)._dials()

    def _findings(self) -> list[tuple[str, str]]:
        return [
            ("ARCH effects, p-value", format_pvalue(self.effects.pvalue)),
            ("stability, p-value", format_pvalue(self.stability.pvalue)),
        ]

    def _tables(self) -> list[pd.DataFrame]:
        return self.fit._tables()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the series' size with its fitted conditional standard deviation."""
        ax = plots.axes(ax, self._heading(), self.labels.name)
        times = plots.time_axis(ax, self.labels)
        ax.plot(times, np.sqrt(self._design.y), color=plots.DATA, lw=0.6, label="absolute value")
        volatility = np.sqrt(np.maximum(self.fit.predict(), 0))
        ax.plot(times, volatility, color=plots.LINE, label="fitted standard deviation")
        plots.legend(ax)
        return ax


@in_float64
def fit_arch(
    model: Any,
    data: Any = None,
    *,
    order: int = 1,
    center: bool = False,
    window: int | str | Sequence[int | str] | None = None,
    shrinkage: float | None = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> ArchResult:
    """Fit ARCH(``order``) to one series, test for ARCH effects and test their stability.

    The squares are regressed on their lags, whose coefficients must not be negative. The series
    is taken to have mean zero, as returns do; ``center=True`` subtracts its mean first.
    ``shrinkage`` is as in ``fit`` and ``stability_test``. If one burst leaves no two fits to
    compare, stability gets the gradient test, with a ``DataWarning``.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.fit_arch("diff(tbilrate)", nsts.datasets.macro(), order=2)
    >>> list(result.params.index), bool((result.params >= 0).all())
    (['Intercept', 'arch1', 'arch2'], True)
    """
    series = build_series(model, data, time=time, missing=missing)
    n = len(series)
    if n < SPARE_ROWS + 3:
        raise InputError(f"too few rows: an ARCH model needs at least {SPARE_ROWS + 3}; got {n}")
    order = check_integer("order", order, 1, (n - SPARE_ROWS - 1) // 2, f"for {n} rows")
    squares = (series.y - center * series.y.mean()) ** 2
    lags = [f"arch{lag}" for lag in range(1, order + 1)]
    columns = [squares[order - lag : n - lag] for lag in range(1, order + 1)]
    design = dataclasses.replace(
        series.rows(order, n),
        y=squares[order:],
        x=np.column_stack([np.ones(n - order), *columns]),
        response=f"({series.response})^2",
        names=("Intercept", *lags),
        terms={},
        spec=None,
    )
    check_design(design)
    positive = [f"{name} >= 0" for name in lags]
    limits = parse_constraints(positive, design.names, "constraints")
    run = Run(replicates, seed, devices, order + 1)
    fit = fit_design(design, SQUARED, run, limits, window, shrinkage=shrinkage)
    # The search for steps takes bursts in the squares for changes.
    test = functools.partial(
        stability_test, design, window=window, devices=devices, **run.settings()
    )
    stability = unless_singular(
        lambda: test(method="coefficient", constraints=positive, shrinkage=shrinkage),
        lambda: test(method="gradient"),
    )
    return ArchResult(
        title=f"ARCH({order})",
        settings={"order": order, "center": center, "window": fit.window} | run.settings(),
        fit=fit,
        effects=fit.test([f"{name} = 0" for name in lags]),
        stability=stability,
        _design=design,
        _offered=fit._offered,
    )
