"""Has this regression changed?"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from jaxnsts._base.arguments import check_choice, choose
from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.limit_law import check_shrinkage
from jaxnsts._bootstrap.multipliers import KINDS
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.walk import WALKS
from jaxnsts._data.clock import names_a_date
from jaxnsts._data.constraints import Inequalities, parse_constraints
from jaxnsts._data.design import Design, build_design, date_column
from jaxnsts._data.links import under
from jaxnsts._data.tables import as_frame
from jaxnsts._procedures.stability.plan import (
    COEFFICIENT,
    COMBINED,
    DETAILS,
    GRADIENT,
    METHODS,
    Method,
    Plan,
)
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import as_losses, check_tuning, one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts.core._stability.shared import NORMS

VARIANTS = {
    "robust": ("standardized", "rademacher", "grid", Tuning()),
    "paper": (
        "euclidean",
        "gaussian",
        "rows",
        Tuning(window_rule="volatility", bandwidth_rule="volatility"),
    ),
}
"""The norm, multipliers, walk and tuning rules that each variant stands for."""
_UNCONSTRAINED = (
    "no split lets the tested coefficients be estimated on both sides, as when a regressor has one "
    "large step or burst, so the stability test and its params are those without the constraints"
)


@in_float64
def stability_test(
    model: Any,
    data: Any = None,
    *,
    loss: Loss | Sequence[Loss] = SQUARED,
    at: Any = None,
    method: str | None = None,
    constraints: Any = None,
    shrinkage: float | None = None,
    terms: str | int | Sequence[str | int] | None = None,
    window: int | str | Sequence[int | str] | None = None,
    bandwidth: float | str | Sequence[float | str] | None = None,
    norm: str | None = None,
    multipliers: str | None = None,
    walk: str | None = None,
    variant: str = "robust",
    weights: Any = None,
    offset: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> Any:
    """Test whether a regression's coefficients changed, while its noise is free to change.

    Parameters
    ----------
    model, data
        A formula and a table; ``y`` and ``X``, used as given; or one series, to test its mean.
    loss
        A loss. Several, or ``Quantile([0.1, 0.5, 0.9])``, are tested jointly.
    at
        The label of the first row of the new regime, if the date is known without looking at the
        data. This gives a ``KnownDateResult`` in place of a ``StabilityResult``.
    method
        ``"combined"``, the default, joins the gradient test to a search for steps, and so sees
        changes of every shape; with constraints it joins the coefficient test. ``"gradient"`` is Wu
        and Zhou's (2018) test alone, and ``"coefficient"`` is Zhou's (2015). With
        ``variant="paper"`` or ``norm="euclidean"`` the default has no search.
    constraints
        Such as ``"a >= 0, a + b <= 1"``, or ``(A, r)`` for ``A @ beta >= r``.
    shrinkage
        Zhou's l_n, which divides the constraints' slack in the draws. By default they keep the free
        fit's slack, but ``variant="paper"`` and ``norm="euclidean"`` take n^(1/4).
    terms
        The terms to test; by default all.
    window
        The bootstrap's block length, or the rule ``"adaptive"`` or ``"volatility"``. A list gives
        the rule its candidates, and may name it: ``[5, 10, 20]``, or ``["volatility", 5, 10, 20]``.
    bandwidth
        For the curvature of losses other than squared, in the response's units; or the rule
        ``"silverman"``, ``"volatility"`` or ``"cv"``; or a list, as for ``window``.
    norm, multipliers
        ``"standardized"`` or ``"euclidean"``; ``"rademacher"`` or ``"gaussian"``.
    walk
        ``"grid"`` draws the bootstrap on a coarse grid of times, at a cost that is free of the
        number of rows. ``"rows"`` gives every row a multiplier.
    variant
        ``"robust"`` takes the first choice of each of the last five options. ``"paper"`` takes
        the second.
    weights, offset
        A column, an expression such as ``"log(population)"``, or numbers. A row's loss is
        multiplied by its weight, and the offset is a term whose coefficient is one.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.stability_test("flow ~ 1", nsts.datasets.nile(), time="year")
    >>> result.break_label, result.pvalue < 0.01
    (1898, True)
    """
    if time is None and isinstance(model, str) and data is not None and names_a_date(at):
        time = date_column(as_frame(data, "data"))
    design = build_design(model, data, time=time, missing=missing, weights=weights, offset=offset)
    design = under(design, as_losses(loss))
    usual_norm, usual_multipliers, usual_walk, rules = choose("variant", variant, VARIANTS)
    losses, limits = as_losses(loss), parse_constraints(constraints, design.names, "constraints")
    alone = GRADIENT if limits is None else COEFFICIENT
    usual = alone if variant == "paper" or norm == "euclidean" else COMBINED
    if shrinkage is not None and limits is None:
        raise InputError("shrinkage applies to constraints; give some, or leave it out")
    columns = None if terms is None else design.columns(terms)
    if at is not None:
        from jaxnsts._procedures.stability.dated import known_date_test

        if method or norm or multipliers or walk or variant != "robust":
            raise InputError(
                "at= has one test; leave out method, norm, multipliers, walk and variant"
            )
        tuning: dict[str, Any] = {"window": window, "bandwidth": bandwidth, "shrinkage": shrinkage}
        run = Run(replicates, seed, devices)
        return known_date_test(design, at, one_loss(loss), columns, limits, run, **tuning)  # type: ignore[arg-type]
    plan = Plan(
        method=_choose_method(method, usual, design, limits),
        limits=limits,
        columns=columns,
        norm=choose("norm", norm or usual_norm, NORMS),
        multipliers=check_choice("multipliers", multipliers or usual_multipliers, KINDS),
        tuning=check_tuning(len(design), window, bandwidth, rules),
        variant=variant,
        shrinkage=None if shrinkage is None else check_shrinkage(shrinkage),
        walk=check_choice("walk", walk or usual_walk, WALKS),
    )
    given = design, losses, Run(replicates, seed, devices, len(losses))
    if not plan.method.with_steps:
        return plan.test(*given)
    free = plan._replace(method=COMBINED, limits=None, shrinkage=None)
    return unless_singular(lambda: plan.test(*given), lambda: free.test(*given))


def unless_singular(test: Callable[[], Any], unconstrained: Callable[[], Any]) -> Any:
    """The result of ``test``, or if it has no fits to compare, that of one that needs none."""
    try:
        return test()
    except InputError as error:
        if str(error) != DETAILS[Status.LOCALLY_SINGULAR]:
            raise
    warnings.warn(_UNCONSTRAINED, DataWarning, stacklevel=4)
    return unconstrained()


def _choose_method(
    name: str | None, usual: Method, design: Design, limits: Inequalities | None
) -> Method:
    method = choose("method", name or usual.name, METHODS).under(limits)
    if method.compares_fits:
        (n, p), k = design.x.shape, 0 if limits is None else len(limits.bounds)
        check_memory(8.0 * n * (16 * (p + k) ** 2 + 60 * k), 'use method="gradient" or fewer terms')
    elif limits is not None:
        raise InputError(f'the {method.name} test takes no constraints; use method="coefficient"')
    return method
