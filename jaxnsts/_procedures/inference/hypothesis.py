"""Tests of linear hypotheses on a fitted regression."""

from typing import Any

import numpy as np

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._data.constraints import parse_constraints
from jaxnsts._data.design import Design
from jaxnsts._procedures.inference.intervals import Fitted
from jaxnsts._results.base import TestResult
from jaxnsts._runtime.draws import run_bootstrap
from jaxnsts._runtime.run import check_status, quick_jit
from jaxnsts.core._inference.hypothesis import METHODS, PREPARE_OPTIONS, draw_linear, prepare_linear

_prepare = quick_jit(prepare_linear, *PREPARE_OPTIONS)
_TITLES = {"lr": "Likelihood ratio test", "rank": "Rank test", "wald": "Wald test"}


def hypothesis_test(
    design: Design,
    fitted: Fitted,
    settings: dict[str, Any],
    hypothesis: Any,
    method: str,
    variant: str,
) -> TestResult:
    """Test ``hypothesis`` within the fit's constraints."""
    method = check_choice("method", "lr" if method == "rss" else method, METHODS)
    claim = parse_constraints(hypothesis, design.names, "hypothesis")
    if claim is None:
        raise InputError("hypothesis must state something, such as 'a = 0, b = 0'")
    reduced = fitted.reduced
    normals, bounds = reduced.restrict(*claim.pair)
    if not normals.any() and (bounds <= 0).all():
        raise InputError(f"the constraints already impose the hypothesis {str(claim)!r}")
    result, setup = _prepare(
        *reduced.arrays(),
        fitted.loss,
        hypothesis=(normals, bounds),
        constraints=reduced.constraints,
        method=method,
        variant=variant,
        length=reduced.length,
        **fitted.tuning,
    )
    impossible = f"the hypothesis {str(claim)!r} contradicts itself or the constraints"
    check_status(result.status, {Status.INFEASIBLE: impossible})
    statistic = float(np.asarray(result.statistic))
    draws = run_bootstrap(draw_linear, setup, method=method, **fitted.run)
    return TestResult(
        title=_TITLES[method],
        settings={"hypothesis": str(claim), "method": method, "variant": variant} | settings,
        statistic=statistic,
        pvalue=float(bootstrap_pvalue(statistic, draws)),
        draws=draws,
        _design=design,
        _claim=f"a departure from {claim}",
    )
