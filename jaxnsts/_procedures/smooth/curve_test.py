"""A test about the curves of a time-varying regression."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from jaxnsts._base.arguments import check_between
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._procedures.smooth.checks import known_lags
from jaxnsts._procedures.smooth.curve_sweep import bandwidth_dial
from jaxnsts._results.base import TestResult
from jaxnsts._results.sensitivity import Dial

Law = tuple[int, int, int]
"""The statistic to some power is in the limit a largest chi-square: freedom, count, power."""
Question = tuple[str, tuple[int, ...]]
"""Which of the ``Functionals`` is tested, and for which columns."""


def limit_quantile(alpha: float, freedom: int, count: int) -> float:
    """The upper quantile of the largest of ``count`` independent chi-squares."""
    tail = -np.expm1(np.log1p(-check_between("alpha", alpha, 0, 1)) / count)
    return float(special.chdtri(freedom, tail))


def curve_pvalue(statistic: Any, draws: Any, law: Law) -> Any:
    """From the draws, or from the limit law if there are none."""
    if draws is not None:
        return bootstrap_pvalue(statistic, draws)
    freedom, count, power = law
    return -special.expm1(count * special.log1p(-special.chdtrc(freedom, statistic**power)))


class CurveTest(TestResult):
    """A test about the curves of a time-varying regression."""

    _law: Law
    _question: Question
    _lags: tuple[int, ...]
    _orders: Any = None
    """The fit's ``ar_order``, as it was given."""
    _smooth: ClassVar[bool] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_question" not in state:
            # Version 0.1.0 kept the question only in words.
            design, named = state["_design"], state["_claim"].partition(" of ")[2] + " or "
            columns = [
                j for j, name in enumerate(design.names) if f" or {name} or " in f" or {named}"
            ]
            kind = {"Constancy test": "constancy", "Zero test": "zero"}.get(state["title"], "joint")
            state = state | {"_question": (kind, tuple(columns)), "_lags": known_lags(design)}
        super().__setstate__(state)

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        if self.draws is not None:
            return super().critical_value(alpha)
        freedom, count, power = self._law
        return limit_quantile(alpha, freedom, count) ** (1 / power)

    def _dials(self) -> dict[str, Dial]:
        (kind, columns), design = self._question, self._design
        first = len(design.names) if kind == "constancy" else 0
        rows = [-1] if kind == "joint" else [first + column for column in columns]

        def pvalues(found: dict[str, np.ndarray]) -> np.ndarray:
            draws = None if self.draws is None else found["draws"][:, rows].max(axis=1)
            return curve_pvalue(found["statistic"][:, rows].max(axis=1), draws, self._law)

        dial = bandwidth_dial(design, self.settings, self._lags, self._orders, columns, pvalues)
        return {"bandwidth": dial}
