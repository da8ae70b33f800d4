"""Run the checks, and say what each saw, what it does to a result, and what to type next."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnsts._data.clock import Clock
from jaxnsts._data.design import Design
from jaxnsts._data.helpers import HARMONICS, MOST_DUMMIES
from jaxnsts._data.labels import format_label
from jaxnsts._data.links import as_least_squares
from jaxnsts._results.cautions.explain import Explanation, Residuals, explain
from jaxnsts._results.cautions.outliers import outliers
from jaxnsts._results.cautions.rivals import rival_break
from jaxnsts._solvers.losses import SQUARED, Expectile, Family, Loss, Lq, Quantile, Squared
from jaxnsts._stored import stored

FEWEST_ROWS, FEWEST_BEHIND = 30, 10
"""In a sample; and behind a dummy, or beyond a quantile."""
MOST_EXPLAINED = 20_000
"""A longer series is thinned to about so many rows."""
_UNGUARDED = Squared | Expectile | Lq | Family
FAKES = {"persistence": "persistent noise", "trend": "a trend", "few rows": "so few rows"}
HIDES = {"season": "a season", "outlier": "an outlier", "ties": "ties"} | FAKES
FAKES |= {"gap": "a gap", "other terms": "a change in another term"}


@stored
class Caution(NamedTuple):
    """A way in which the data break a procedure's assumptions, and what to do about it.

    ``kind`` is "persistence", "trend", "season", "outlier", "gap", "ties", "other terms" or
    "few rows".
    """

    kind: str
    message: str

    def __str__(self) -> str:
        return f"Caution ({self.kind}): {self.message}"


class Subject(NamedTuple):
    """What the checks need to know of a result."""

    design: Design
    losses: Sequence[Loss] = ()
    """Empty if the procedure takes none."""
    breaks: Sequence[int] = ()
    """The changes that it found."""
    regression: bool = True
    """Whether terms can be added."""
    smooth: bool = False
    """Whether it allows for a trend itself."""
    fixed_loss: bool = False
    """Whether the user cannot choose the losses, but only the ``quantiles`` among them."""
    clock: Clock | None = None
    """That of the design's labels, if it is at hand."""
    blamed: Sequence[int] = ()
    """The terms to which a test that takes the others to be constant ascribes its one break."""


def cautions_for(subject: Subject) -> tuple[Caution, ...]:
    """Every caution that applies, the gravest first."""
    clock = _clock(subject)
    explanation, rows, size = _examine(subject, clock)
    unguarded = any(isinstance(loss, _UNGUARDED) for loss in subject.losses or [SQUARED])
    found = [_outlier(subject, rows, size)] if len(rows) and unguarded else []
    found += _explained(subject, explanation, clock.period if clock else None)
    found += [*_gap(subject.design, clock), *_ties(subject), *_other_terms(subject)]
    return (*found, *list(_few_rows(subject))[:1])


def suggested_formula(design: Design, response: str) -> str | None:
    """For one series: a formula with any differences, trend and season that it calls for."""
    clock = _clock(Subject(design))
    found, natural = _examine(Subject(design), clock)[0], clock.period if clock else None
    terms = [_trend_term(found)] * bool(found.degree) + _season_terms(found, natural)
    left = f"diff({response})" if found.persistent else response
    return f"{left} ~ {' + '.join(terms) or 1}" if terms or found.persistent else None


def doubt(cautions: Sequence[Caution], found: bool) -> str:
    """For a verdict: the clause that names what may have faked a finding, or hidden one."""
    causes = FAKES if found else HIDES
    named = [causes[each.kind] for each in cautions if each.kind in causes]
    verb = "explain" if found else "hide"
    return f"{' or '.join(named)} can {verb} that; see the caution" if named else ""


def _clock(subject: Subject) -> Clock | None:
    design = subject.design
    if subject.clock is not None or isinstance(design.labels, pd.RangeIndex):
        return subject.clock
    labels = design.labels if design.calendar is None else design.calendar
    return Clock.of(labels if design.parts is None else labels.rename(design.parts))


def _examine(subject: Subject, clock: Clock | None) -> tuple[Explanation, np.ndarray, float]:
    """What explains the residuals but for their outliers; those rows; and the worst's size."""
    design, n = as_least_squares(subject.design, (*subject.losses, SQUARED)[0]), len(subject.design)
    positions = np.arange(n, dtype=float) if clock is None else clock.positions(design.labels)
    centred = design.y - design.y.mean()
    residuals = Residuals(centred, np.zeros((0, n)), positions).less(design.x.T)
    rows, excess, size = outliers(residuals.values)
    if len(rows):
        centred[rows] -= excess
        residuals = Residuals(centred - centred.mean(), np.zeros((0, n)), positions).less(
            design.x.T
        )
    if n < FEWEST_ROWS:
        return Explanation(0), rows, size
    breaks = list(subject.breaks)
    if n > MOST_EXPLAINED:
        # A stride that shares no factor with a period keeps every phase.
        stride = next(k for k in range(-(-n // MOST_EXPLAINED), n) if math.gcd(k, 199290) == 1)
        values, kept = residuals.values[::stride], slice(None, None, stride)
        thinned = Residuals(values - values.mean(), np.zeros((0, len(values))), positions[kept])
        residuals = thinned.less(residuals.axes[:, kept])
        breaks = sorted({-(-index // stride) for index in breaks} - {len(values)})
    return explain(residuals, breaks, clock.period if clock else None), rows, size


def _trend_term(found: Explanation) -> str:
    if found.degree > 3:
        return f"poly(trend(), {found.degree})"
    return " + ".join(["trend()", *(f"I(trend()**{k})" for k in range(2, found.degree + 1))])


def _season_terms(found: Explanation, natural: float | None) -> list[str]:
    if found.season is None:
        return []
    period, waves = found.season
    dummies = period == round(period) and period <= MOST_DUMMIES
    given = [] if period == natural else [f"{period:g}"]
    given += [f"harmonics={waves}"] * bool(waves and (dummies or waves != HARMONICS))
    return [f"season({', '.join(given)})"]


def _explained(subject: Subject, found: Explanation, natural: float | None) -> Iterator[Caution]:
    y = _typed_response(subject.design)
    if found.persistent:
        advice = f"Analyse the differences instead: `diff({y})`"
        advice = f"Add `log1p(lag({y}))` to the model" if _linked(subject) else advice
        yield Caution(
            "persistence",
            "The residuals wander like a random walk or other long memory, which fakes changes "
            f"and makes intervals too short. {advice}.",
        )
    if found.degree and not subject.smooth:
        term = _trend_term(found)
        advice = f"Add `{term}` to the model" if subject.regression else f"Analyse `diff({y})`"
        yield Caution(
            "trend",
            f"The residuals follow a {'steady' if found.degree == 1 else 'curved'} trend, which "
            f"passes for a run of breaks at meaningless dates. {advice}.",
        )
    if found.season is not None:
        period, advice = (
            found.season.period,
            f"Add `{_season_terms(found, natural)[0]}` to the model",
        )
        advice = advice if subject.regression else f"Analyse `diff({y}, {round(period)})`"
        yield Caution(
            "season",
            f"The residuals repeat every {period:.4g} rows, which hides changes. {advice}.",
        )


def _linked(subject: Subject) -> bool:
    return any(isinstance(loss, Family) for loss in subject.losses)


def _typed_response(design: Design) -> str:
    name = design.response
    return name if name.isidentifier() or re.fullmatch(r"[\w.]+\(.*\)", name) else f"`{name}`"


def _outlier(subject: Subject, rows: np.ndarray, size: float) -> Caution:
    label, more = format_label(subject.design.labels[rows[0]]), len(rows) - 1
    others = f" ({more} more {'is' if more == 1 else 'are'} far out)" if more else ""
    advice = "use a robust loss: `loss=nsts.Huber()` (`--loss huber`)"
    if not subject.losses or subject.fixed_loss or _linked(subject):
        advice = 'set it to NaN and pass `missing="drop"` (`--missing drop`)'
    return Caution(
        "outlier",
        f"The row at {label} lies {size:.0f} standard deviations from its neighbours{others}, "
        f"which distorts estimates and hides changes. Correct it, or {advice}.",
    )


def _gap(design: Design, clock: Clock | None) -> Iterator[Caution]:
    if clock is None or design.calendar is None:
        return
    absent = clock.gaps(design.calendar)
    row = int(np.argmax(absent))
    if absent[row] < (1 if design.reach else max(len(design) // 10, FEWEST_BEHIND)):
        return
    before, after = (format_label(design.calendar[at]) for at in (row - 1, row))
    more = np.count_nonzero(absent) - 1
    seen = f"{absent[row]} row{' is' if absent[row] == 1 else 's are'} absent between {before} and "
    seen += after + f" (the longest of {more + 1} gaps)" * bool(more)
    if design.reach:
        harm = 'so lags there reach further back than they say. Pass `missing="drop"` '
        harm += "(`--missing drop`) to leave out the rows that they spoil."
    else:
        harm = "so a slow drift looks like a break there, and no date within is known. "
        harm += f"Analyse the rows from {after} on by themselves."
    yield Caution("gap", f"{seen}, {harm}")


def _ties(subject: Subject) -> Iterator[Caution]:
    y = subject.design.y
    for tau in (loss.tau for loss in subject.losses if isinstance(loss, Quantile)):
        value = np.quantile(y, tau, method="inverted_cdf")
        if (share := np.mean(y == value)) > max(0.05, len(y) ** -0.5):
            counts = y.min() >= 0 and (y == y.round()).all()
            loss = "Poisson()" if counts else "Huber()"
            loss = loss if tau == 0.5 else f"Expectile({tau:g})"
            advice = "quantiles=[]" if subject.fixed_loss else f"loss=nsts.{loss}"
            yield Caution(
                "ties",
                f"{share:.0%} of the rows equal {value:g}, so the {tau:g} quantile moves only in "
                f"jumps, and its intervals and tests are unreliable. Use `{advice}`.",
            )
            return


def _other_terms(subject: Subject) -> Iterator[Caution]:
    blamed = list(subject.blamed)
    if not 0 < len(blamed) < len(subject.design.names):
        return
    design = as_least_squares(subject.design, subject.losses[0])
    if (index := rival_break(design.y, design.x, blamed, subject.breaks[0])) is not None:
        yield Caution(
            "other terms",
            f"A change in the other terms from {format_label(design.labels[index])} on explains "
            f"what passes for one in {' or '.join(design.names[j] for j in blamed)}. Add it to the "
            "model with `step()`, or test all the terms together.",
        )


def _few_rows(subject: Subject) -> Iterator[Caution]:
    design, (n, p) = subject.design, subject.design.x.shape
    needed = max(FEWEST_BEHIND, 3 * p)
    for tau in (loss.tau for loss in subject.losses if isinstance(loss, Quantile)):
        if n * min(tau, 1 - tau) < needed - 1e-9 and 2 * needed < n:
            level = math.ceil(1000 * needed / n) / 1000
            advice = f"loss=nsts.Quantile({level if tau < 0.5 else 1 - level:g})"
            advice = f"quantiles=[{level:g}, 0.5, {1 - level:g}]" if subject.fixed_loss else advice
            yield Caution(
                "few rows",
                f"Only about {n * min(tau, 1 - tau):.2g} rows lie beyond the {tau:g} quantile, too "
                "few for its intervals and tests to hold. Use a milder one: "
                f"`{advice}`.",
            )
    x = design.x
    usual = np.where(x[0] == x[n // 2], x[0], x[-1])
    counts = np.min([np.count_nonzero(x != each, axis=0) for each in (usual, 0)], axis=0)
    for column in np.flatnonzero((counts > 1) & (counts < min(FEWEST_BEHIND, n // 4))):
        if (name := design.names[column]).startswith("change in "):
            yield Caution(
                "few rows",
                f"The {name} rests on {counts[column]} rows, too few to show their noise, so its "
                f"p-value and interval are rough. It needs {FEWEST_BEHIND} rows on each side.",
            )
        elif "season(" not in name:
            yield Caution(
                "few rows",
                f"The term {name} rests on {counts[column]} rows, too few to show their noise, so "
                "its tests reject too often. Drop it, or mark each of those rows with `pulse()`.",
            )
    sides = [
        k for k, name in zip(counts, design.names, strict=True) if name.startswith("change in ")
    ]
    for tau in (loss.tau for loss in subject.losses if isinstance(loss, Quantile) and sides):
        if (beyond := min(sides) * min(tau, 1 - tau)) < FEWEST_BEHIND / 2 - 1e-9:
            yield Caution(
                "few rows",
                f"On one side of the date only about {beyond:.2g} rows lie beyond the {tau:g} "
                "quantile, so the test of its change rejects too often. Use a milder one.",
            )
    if n < FEWEST_ROWS:
        yield Caution(
            "few rows",
            f"In {n} rows, dependent noise cannot be told from a change, so p-values and intervals "
            f"are rough. Use at least {FEWEST_ROWS} rows.",
        )
