"""A stability test again, under other values of its window or bandwidth."""

import functools
from typing import Any

import jax
import numpy as np

from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.walk import draw_walks, lay_out, stacked
from jaxnsts._data.constraints import parse_constraints
from jaxnsts._procedures.stability.evidence import weigh_steps
from jaxnsts._procedures.stability.plan import DETAILS, METHODS, Plan, prepare
from jaxnsts._procedures.stability.result import StabilityResult, judged
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import as_losses, check_bandwidth, check_window
from jaxnsts._runtime.run import in_float64
from jaxnsts.core._inference.sweeps import draw_each
from jaxnsts.core._stability.shared import NORMS, Moving


def stability_dials(result: StabilityResult, search: Search | None = None) -> dict[str, Dial]:
    """The window, and the bandwidth if a loss has one. A ``search`` already made is reused."""
    n, sweep = result.nobs, functools.partial(_pvalues, result, search)
    windows = np.ravel(result.window).tolist()
    check, usual = functools.partial(check_window, n=n), around(max(*windows, 4), 1, n // 2, True)
    dials = {"window": Dial(windows, usual, check, functools.partial(sweep, "window"))}
    if widths := [width for width in np.ravel(result.bandwidth).tolist() if width]:
        usual, turn = around(widths[0], 0, np.inf), functools.partial(sweep, "bandwidth")
        dials["bandwidth"] = Dial(widths, usual, check_bandwidth, turn)
    return dials


@in_float64
def _pvalues(result: StabilityResult, search: Search | None, name: str, values: np.ndarray) -> dict:
    design, losses, plan = result._design, as_losses(result.loss), _plan(result)
    if search is not None and search.terms is not None:
        plan = plan._replace(columns=Moving(plan.columns))  # type: ignore[arg-type]
    (n, p), run = design.x.shape, Run(result.replicates, result.seed, None, len(values))
    width = 16 * (p + 4) ** 2 if plan.method.compares_fits else 10 * p + 10
    check_memory(8.0 * n * len(values) * len(losses) * width, "give fewer values")
    held = {
        each: np.broadcast_to(np.array(getattr(result, each), float), (len(values), len(losses)))
        for each in ("window", "bandwidth")
    }
    held[name] = np.broadcast_to(values[:, None].astype(float), held[name].shape)
    parts, setup = _compiled(
        design.target, design.x, losses=losses, **held, **plan.fixed(len(losses))
    )
    status = np.array([part.status for part in parts])
    draws = run.draws(
        draw_each, setup, status, DETAILS, one=draw_walks, multipliers=plan.multipliers
    )
    steps = weigh_steps(design, losses, plan.columns, search) if plan.method.with_steps else None
    processes = np.array([np.where(part.searched, part.process, 0) for part in parts])
    rows = zip(processes.swapaxes(0, 1), draws, strict=True)
    return {"pvalue": [float(judged(*row, steps)[0].pvalue) for row in rows]}


def _plan(result: StabilityResult) -> Plan:
    """Results stored by the first release walked the rows, and kept their constraints as text."""
    design, settings = result._design, result.settings
    given = result._constraints or settings["constraints"]
    limits = parse_constraints(given, design.names, "constraints")
    return Plan(
        method=METHODS[settings["method"]].under(limits),
        limits=limits,
        columns=settings["terms"] and design.columns(settings["terms"]),
        norm=NORMS[settings["norm"]],
        multipliers=settings["multipliers"],
        walk=settings.get("walk", "rows"),
        shrinkage=settings.get("shrinkage"),
    )


def _prepare_each(
    y: Any, x: Any, *, losses: list, window: Any, bandwidth: Any, walk: str, **fixed: Any
) -> Any:
    def one(windows: jax.Array, widths: jax.Array) -> Any:
        pairs = zip(losses, map(Tuning, windows, widths), strict=True)
        parts = [prepare(y, x, loss=loss, tuning=tuning, **fixed) for loss, tuning in pairs]
        setup = lay_out(stacked(*(part.setup for part in parts)), walk)
        return [part._replace(setup=None, shifts=None) for part in parts], setup

    return jax.vmap(one)(window, bandwidth)


_compiled = padded(_prepare_each, "test", "norm", "terms", "walk")
