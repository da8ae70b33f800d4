"""How many breaks, and when?"""

import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.labels import format_label
from jaxnsts._procedures.breaks.count import Count, Counter, is_lopsided, shortened
from jaxnsts._procedures.breaks.dates import judge
from jaxnsts._procedures.breaks.result import BreaksResult
from jaxnsts._procedures.breaks.segmentation import SEARCHES, Segments, regime, usual_size
from jaxnsts._procedures.breaks.walks import date_law
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._results.record import on_first_use
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning, offered, one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.losses import SQUARED, Loss, Squared

EXACT_BUDGET = 1e10
"""The largest n^2 (p + 2)^3 for which the exact search is preferred: a few seconds."""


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
    dependent: bool = True,
    window: int | str | Sequence[int | str] | None = None,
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

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> nsts.find_breaks("flow ~ 1", nsts.datasets.nile()).break_labels
    (1898,)
    """
    design = build_design(model, data, time=time, missing=missing)
    (n, p), loss = design.x.shape, one_loss(loss)
    alpha, size = check_between("alpha", alpha, 0, 1), _min_size(min_size, n, p)
    if not isinstance(dependent, bool | np.bool_):
        raise InputError(f"dependent must be True or False; got {dependent!r}")
    check_tuning(n, window)
    given: Any = tuple(cast(Sequence, window)) if np.array(window).ndim else window
    search = _search_name(method, design, loss, n_breaks)
    least = size or (p + 2 if method in SEARCHES or n_breaks is not None else 3)
    run, most = Run(replicates, seed, devices, p), n // least - 1
    chosen = {"alpha": alpha, "window": given, "dependent": bool(dependent)}
    counter = Counter.of(design, {"loss": loss} | chosen, run)

    if n_breaks is None:
        most = most if max_breaks is None else min(most, check_integer("max_breaks", max_breaks, 1))
        found = counter.find(most)
    else:
        why = f"({n} rows in regimes of min_size={least})"
        most = check_integer("n_breaks", n_breaks, 0, most, why)
        found = Count({}, None)
    breaks = found.breaks
    if breaks is None or method in SEARCHES or min(np.diff([0, *breaks, n])) < least:
        method, breaks = search, _date(counter, search, max(found.tests, default=most), size)
    settings = {"loss": loss, "method": method or "steps", "min_size": least}
    settings |= chosen | {"max_breaks": most}
    return _result(counter, breaks, found, settings, size)


def _min_size(given: float | None, n: int, p: int) -> int | None:
    if given is None:
        return None
    if isinstance(given, float) and 0 < given < 1:
        given = int(given * n + 1e-9)
    return check_integer("min_size", given, p + 2, n // 2, f"rows ({p} coefficients, {n} rows)")


def _search_name(method: str | None, design: Design, loss: Loss, n_breaks: int | None) -> str:
    """The search that dates a known number of breaks."""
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


def _result(
    counter: Counter, breaks: tuple, found: Count, settings: dict, size: int | None
) -> BreaksResult:
    design, loss, run = counter.design, counter.loss, counter.run
    edges, segments = [0, *breaks, len(design)], Segments(design, loss, 1)
    runs = list(itertools.pairwise(edges))

    def describe(rows: tuple[int, int]) -> tuple[FitResult | None, np.ndarray]:
        part, columns, noisy = regime(design, *rows)
        window, params = shortened(counter.window, len(part)), np.full(len(design.names), np.nan)
        fit = fit_design(part, loss, run, window=window) if noisy else None
        params[columns] = fit.params if fit else segments.fit(*rows)[0][columns]
        return fit, params

    fits, params = zip(*run_tasks(describe, runs, threads=len(design) > 10_000), strict=True)
    ends = ((format_label(design.labels[a]), format_label(design.labels[b - 1])) for a, b in runs)
    names = pd.Index([f"{first} to {last}" for first, last in ends], name="regime")
    tight = np.diff(edges) == size
    return BreaksResult(
        title="Breaks",
        settings=settings | run.settings(),
        break_indices=breaks,
        params=pd.DataFrame(np.array(params), names, pd.Index(design.names)),
        regimes=fits,
        tests=pd.Series(found.tests, name="pvalue", dtype=float).rename_axis("breaks"),
        _laws=on_first_use(_laws, counter, segments, edges),
        _pinned=tuple(np.compress(tight[1:] | tight[:-1], breaks).tolist()),
        _gradual=found.gradual,
        _offered=offered(window=check_tuning(len(design), counter.window).window),
        _design=design,
    )


@in_float64
def _laws(counter: Counter, segments: Segments, edges: list[int]) -> tuple:
    """What is known of each date: its likelihood where that can be trusted, else a wider law."""
    laws = [date_law(segments, *edges[i : i + 3]) for i in range(len(edges) - 2)]
    plain = [law.is_plain() and not is_lopsided(counter.loss) for law in laws]
    if not any(plain):
        return tuple(laws)
    dating = judge(counter.design, tuple(edges[1:-1]), counter.dependent)
    return tuple(
        dating.chances(i, edges[i], edges[i + 2]) if plain[i] else law for i, law in enumerate(laws)
    )
