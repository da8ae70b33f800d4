"""Tests of linear hypotheses on a fitted regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxnsts._base.arguments import choose
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._data.constraints import parse_constraints
from jaxnsts._data.design import Design
from jaxnsts._procedures.inference.dials import hypothesis_dials
from jaxnsts._procedures.inference.intervals import Fitted
from jaxnsts._procedures.inference.reduction import Pair
from jaxnsts._results.base import TestResult
from jaxnsts._results.sensitivity import Dial
from jaxnsts._runtime.driver import padded
from jaxnsts.core._inference.hypothesis import draw_linear, prepare_linear
from jaxnsts.core._inference.statistics import METHODS

_prepare = padded(prepare_linear, "method", "variant", "solver")


class HypothesisResult(TestResult):
    """A test of a linear hypothesis, which keeps what it needs to be run under other tuning."""

    _fitted: Fitted
    _rows: Pair

    def _dials(self) -> dict[str, Dial]:
        method = METHODS[self.method]
        return hypothesis_dials(self._fitted, method, hypothesis=self._rows, variant=self.variant)


def hypothesis_test(
    design: Design,
    fitted: Fitted,
    settings: dict[str, Any],
    hypothesis: Any,
    method: str,
    variant: str,
    offered: Mapping[str, tuple] | None,
) -> TestResult:
    """Test ``hypothesis`` within the fit's constraints."""
    method = "lr" if method == "rss" else method
    chosen = choose("method", method, METHODS)
    claim = parse_constraints(hypothesis, design.names, "hypothesis")
    if claim is None:
        raise InputError("hypothesis must state something, such as 'a = 0, b = 0'")
    reduced = fitted.reduced
    normals, bounds = reduced.restrict(*claim.pair)
    if not normals.any() and (bounds <= 0).all():
        raise InputError(f"the constraints already impose the hypothesis {str(claim)!r}")
    result, setup = fitted.constrained(
        _prepare, hypothesis=(normals, bounds), method=chosen, variant=variant
    )
    impossible = f"the hypothesis {str(claim)!r} contradicts itself or the constraints"
    status, details = np.asarray(result.status), {Status.INFEASIBLE: impossible}
    draws = fitted.run.draws(draw_linear, setup, status, details, method=chosen)
    statistic = float(np.asarray(result.statistic))
    return HypothesisResult(
        title=chosen.title,
        settings={"hypothesis": str(claim), "method": method, "variant": variant} | settings,
        statistic=statistic,
        pvalue=float(bootstrap_pvalue(statistic, draws)),
        draws=draws,
        _design=design,
        _offered=offered,
        _fitted=fitted,
        _rows=(normals, bounds),
        _claim=f"a departure from {claim}",
    )
