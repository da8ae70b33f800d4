"""From break dates to a result: the regimes' coefficients, and the laws of the dates."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label
from jaxnsts._data.links import as_least_squares, linear_loss, separating_terms
from jaxnsts._procedures.breaks.count import Count, Counter, is_lopsided, shortened
from jaxnsts._procedures.breaks.dates import judge
from jaxnsts._procedures.breaks.joint import Joint
from jaxnsts._procedures.breaks.result import BreaksResult
from jaxnsts._procedures.breaks.segmentation import Segments, regime
from jaxnsts._procedures.breaks.walks import date_law
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._results.record import on_first_use
from jaxnsts._runtime.options import check_tuning, offered
from jaxnsts._runtime.run import in_float64
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.losses import Family


def linear_problem(counter: Counter) -> Counter:
    """The problem in which breaks are dated."""
    design, loss = as_least_squares(counter.design, counter.loss), linear_loss(counter.loss)
    return counter._replace(design=design, loss=loss)


def regime_parts(counter: Counter, breaks: tuple) -> dict[str, Any]:
    """A fit for each regime."""
    design, loss, linear = counter.design, counter.loss, linear_problem(counter)
    edges, segments = [0, *breaks, len(design)], Segments(linear.design, linear.loss, 1)
    linked = isinstance(loss, Family)

    def describe(rows: tuple[int, int]) -> tuple[FitResult | None, np.ndarray]:
        part, columns, noisy = regime(design if linked else linear.design, *rows)
        held = design.rows(*rows)
        part = dataclasses.replace(
            held, x=held.x[:, columns], names=part.names, terms=part.terms, spec=part.spec
        )
        noisy = noisy and not (isinstance(loss, Family) and separating_terms(part, loss))
        window, params = shortened(counter.window, len(part)), np.full(len(design.names), np.nan)
        fit = fit_design(part, loss, counter.run, window=window) if noisy else None
        # A fit through every row says nothing of the coefficients.
        if fit or (not linked and len(part) > len(columns)):
            params[columns] = fit._fitted.theta if fit else segments.fit(*rows)[0][columns]
        return fit, params

    runs = list(itertools.pairwise(edges))
    fits, params = zip(*run_tasks(describe, runs, threads=len(design) > 10_000), strict=True)
    laws = on_first_use(_laws, linear, segments, edges)
    return {"params": np.array(params), "regimes": fits, "_laws": laws}


def joint_parts(joint: Joint, breaks: tuple) -> dict[str, Any]:
    """One fit for all regimes."""
    (fit, weights), kinked = joint.fit(breaks), joint.change.anchor is not None
    params = weights @ fit.params.to_numpy()

    @in_float64
    def laws() -> tuple:
        if kinked:
            return joint.kinks(breaks).laws(breaks)
        alone = joint.alone(params[0])
        return _laws(alone, Segments(alone.design, alone.loss, 1), [0, *breaks, len(alone.design)])

    spread = on_first_use(in_float64(joint.fit), breaks, True) if kinked else (fit, weights)
    return {
        "params": params,
        "regimes": (),
        "fit": fit,
        "_spread": spread,
        "_laws": on_first_use(laws),
    }


def breaks_result(
    design: Design, breaks: tuple, found: Count, settings: dict, size: int | None, **parts: Any
) -> BreaksResult:
    edges = [0, *breaks, len(design)]
    runs, tight = itertools.pairwise(edges), np.diff(edges) == size
    ends = ((format_label(design.labels[a]), format_label(design.labels[b - 1])) for a, b in runs)
    names = pd.Index([f"{first} to {last}" for first, last in ends], name="regime")
    return BreaksResult(
        title="Kinks" if "kinks" in settings else "Breaks",
        settings=settings,
        break_indices=breaks,
        params=pd.DataFrame(parts.pop("params"), names, pd.Index(design.names)),
        tests=pd.Series(found.tests, name="pvalue", dtype=float).rename_axis("breaks"),
        _pinned=tuple(np.compress(tight[1:] | tight[:-1], breaks).tolist()),
        _gradual=found.gradual,
        _offered=offered(window=check_tuning(len(design), settings["window"]).window),
        _design=design,
        **parts,
    )


@in_float64
def _laws(counter: Counter, segments: Segments, edges: list[int]) -> tuple:
    """What is known of each date: its likelihood where that can be trusted, else a wider law."""
    laws = [date_law(segments, *edges[i : i + 3]) for i in range(len(edges) - 2)]
    # Only the level can be judged in a regime with no row to spare, and the likelihood does so.
    brief = np.diff(edges) <= len(counter.design.names)
    clear = (law.is_plain() or brief[i : i + 2].any() for i, law in enumerate(laws))
    plain = [each and not is_lopsided(counter.loss) for each in clear]
    if not any(plain):
        return tuple(laws)
    dating = judge(counter.design, tuple(edges[1:-1]), counter.dependent)
    return tuple(
        dating.chances(i, edges[i], edges[i + 2]) if plain[i] else law for i, law in enumerate(laws)
    )
