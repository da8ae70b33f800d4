"""How many breaks, and when?"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxnsts._base.arguments import check_between, check_choice, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.changes import Change
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.links import linear_loss, under
from jaxnsts._procedures.breaks.count import Count, Counter, Searched
from jaxnsts._procedures.breaks.dates import judge
from jaxnsts._procedures.breaks.describe import (
    breaks_result,
    joint_parts,
    linear_problem,
    regime_parts,
)
from jaxnsts._procedures.breaks.joint import Joint, chosen_change
from jaxnsts._procedures.breaks.result import BreaksResult
from jaxnsts._procedures.breaks.segmentation import SEARCHES, Segments, usual_size
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning, one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Loss, Squared

EXACT_BUDGET = 1e10
"""The largest n^2 (p + 2)^3 for which the exact search is preferred: a few seconds."""


@in_float64
def find_breaks(
    model: Any,
    data: Any = None,
    *,
    terms: str | int | Sequence[str | int] | None = None,
    kinks: str | int | None = None,
    n_breaks: int | None = None,
    min_size: int | float | None = None,
    max_breaks: int | None = None,
    loss: Loss = SQUARED,
    method: str | None = None,
    alpha: float = 0.05,
    dependent: bool = True,
    window: int | str | Sequence[int | str] | None = None,
    weights: Any = None,
    offset: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> BreaksResult:
    """Count and date the breaks in a regression's coefficients.

    There is a break when the default ``stability_test`` rejects. More are added while they explain
    the data better than noise can, so a change in variance or dependence alone is not one.

    Parameters
    ----------
    terms
        The only terms whose coefficients may change (Bai and Perron, 1998); by default all.
    kinks
        A term in time, such as ``"trend()"``, whose line bends at each break and stays joined.
    n_breaks
        Date this many breaks without testing.
    min_size
        The fewest rows in a regime, or below 1 their share. By default a regime needs only two
        rows more than the coefficients that change.
    max_breaks
        Stop counting here.
    method
        How the breaks are dated. ``"steps"``, the default, keeps the dates that counting found,
        which allow for the noise. ``"exact"`` minimises the residual sum of squares over all
        partitions, in O(n^2) time. ``"scan"`` finds the same dates for clear breaks in near-linear
        time. ``"segmentation"`` is refined binary segmentation under any loss. One of those three
        serves for ``n_breaks``, and where ``min_size`` binds.
    alpha
        The chance, at each step, of adding a break that is not there.
    dependent
        ``False`` vouches that the noise has no serial dependence, which gives more power.
    weights, offset
        As in ``stability_test``.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> nsts.find_breaks("flow ~ 1", nsts.datasets.nile()).break_labels
    (1898,)
    """
    model, made = model if isinstance(model, Searched) else (model, None)
    design = build_design(model, data, time=time, missing=missing, weights=weights, offset=offset)
    design, loss = under(design, [one_loss(loss)]), one_loss(loss)
    change, n = chosen_change(design, terms, kinks), len(design)
    p = len(design.names if change is None else change.columns)
    alpha, size = check_between("alpha", alpha, 0, 1), _min_size(min_size, n, p)
    if not isinstance(dependent, bool | np.bool_):
        raise InputError(f"dependent must be True or False; got {dependent!r}")
    check_tuning(n, window)
    given: Any = tuple(cast(Sequence, window)) if np.array(window).ndim else window
    search = _search_name(method, design, linear_loss(loss), n_breaks, change)
    least = size or (p + 2 if method in SEARCHES or n_breaks is not None or change else 3)
    least = size or (least if kinks is None else max(least, min(n // 20, 10)))
    run, most = Run(replicates, seed, devices, p), n // least - 1
    settings = {"loss": loss, **(design.extras or {})}
    if change is not None:
        named = tuple(design.names[j] for j in change.columns)
        settings |= {"terms": named} if kinks is None else {"kinks": named[0]}
    chosen = {"alpha": alpha, "window": given, "dependent": bool(dependent)}
    counter = Counter.of(design, settings | chosen, run)
    joint = change and Joint(counter, change, least)

    if n_breaks is None:
        most = most if max_breaks is None else min(most, check_integer("max_breaks", max_breaks, 1))
        kinked = joint if kinks is not None else None
        found = kinked.count_kinks(most) if kinked else counter.find(most, made)
    else:
        why = f"({n} rows in regimes of min_size={least})"
        most = check_integer("n_breaks", n_breaks, 0, most, why)
        found = Count({}, None)
    breaks, count = found.breaks, max(found.tests, default=most)
    if breaks is None or method in SEARCHES or min(np.diff([0, *breaks, n])) < least:
        breaks = (
            joint.dates(count, breaks or ())
            if joint
            else _date(linear_problem(counter), search, count, size)
        )
        method = search
    settings |= {"method": method or ("steps" if kinks is None else search), "min_size": least}
    settings |= chosen | {"max_breaks": most} | run.settings()
    parts = joint_parts(joint, breaks) if joint else regime_parts(counter, breaks)
    return breaks_result(design, breaks, found, settings, size, **parts)


def _min_size(given: float | None, n: int, p: int) -> int | None:
    if given is None:
        return None
    if isinstance(given, float) and 0 < given < 1:
        given = int(given * n + 1e-9)
    return check_integer("min_size", given, p + 2, n // 2, f"rows ({p} coefficients, {n} rows)")


def _search_name(
    method: str | None, design: Design, loss: Loss, n_breaks: int | None, change: Change | None
) -> str:
    """The search that dates a known number of breaks."""
    if change is not None:
        if method not in (None, "exact"):
            raise InputError('with terms or kinks, leave out method, or give "exact"')
        return "exact"
    (n, p), squared = design.x.shape, isinstance(loss, Squared)
    if method is not None and check_choice("method", method, ("steps", *SEARCHES)) in SEARCHES:
        if method != "segmentation" and not squared:
            raise InputError(f'method="{method}" needs squared loss; use method="segmentation"')
        return method
    if method is not None and n_breaks is not None:
        raise InputError('method="steps" counts the breaks itself; leave out method or n_breaks')
    if not squared:
        return "segmentation"
    return "exact" if n**2 * (p + 2) ** 3 <= EXACT_BUDGET else "scan"


def _date(counter: Counter, search: str, count: int, size: int | None) -> tuple[int, ...]:
    """The dates of ``count`` breaks.

    Without a ``size``, short regimes are allowed if they fit better once the noise is allowed for:
    the loss alone would spend breaks on outliers and noisy spells.
    """
    design, (n, p) = counter.design, counter.design.x.shape
    sizes = [size] if size else sorted({p + 2, usual_size(n, p)})
    sizes = [each for each in sizes if each * (count + 1) <= n]
    tried = [SEARCHES[search](Segments(design, counter.loss, each), count) for each in sizes]
    found = sorted({breaks for breaks in tried if len(breaks) == count})
    if not found:
        placed = max(map(len, tried), default=0)
        raise InputError(f"{search} could place only {placed} of {count} breaks; lower min_size")
    if len(found) == 1:
        return found[0]
    return min(found, key=lambda breaks: judge(design, breaks, counter.dependent).score)
