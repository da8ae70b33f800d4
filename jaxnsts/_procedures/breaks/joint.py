"""Breaks in some coefficients only, and kinks: one regression with a term for each change."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._data.changes import Change
from jaxnsts._data.design import Design, check_design
from jaxnsts._data.links import as_least_squares, linear_loss, linearised, under
from jaxnsts._procedures.breaks.additions import Additions, Breaks
from jaxnsts._procedures.breaks.count import Count, Counter
from jaxnsts._procedures.breaks.kinks import Kinks
from jaxnsts._procedures.breaks.segmentation import regime
from jaxnsts._procedures.inference.fit import fit_design
from jaxnsts._procedures.inference.result import FitResult
from jaxnsts._runtime.options import check_tuning
from jaxnsts._solvers.losses import Squared


def chosen_change(design: Design, terms: Any, kinks: Any) -> Change | None:
    """What ``terms`` or ``kinks`` ask for; ``None`` if every coefficient may change."""
    if kinks is None:
        columns = None if terms is None else design.columns(terms)
        return Change(columns) if columns and len(columns) < len(design.names) else None
    if terms is not None:
        raise InputError("give terms or kinks, not both")
    columns, constant = design.columns(kinks), np.flatnonzero(np.ptp(design.x, axis=0) == 0)
    steps = np.diff(design.x[:, columns[0]])
    if len(columns) > 1 or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"kinks={kinks!r} must name one term that moves one way in time, such as trend(); to "
            "bend the line in another variable, order the rows by it with time="
        )
    if not constant.size:
        raise InputError("a broken line needs an intercept; add one to the model")
    return Change(columns, int(constant[0]))


class Joint(NamedTuple):
    """The search for breaks of one kind."""

    counter: Counter
    change: Change
    min_size: int

    def search(self, around: Breaks | None) -> Additions:
        """By least squares: on the rows, or else on what stands for the loss near these breaks."""
        design, loss = self.counter.design, self.counter.loss
        if around is None or isinstance(loss, Squared):
            return Additions(as_least_squares(design, loss), design.x, self.change, self.min_size)
        linear = linearised(self._wider(self.change, around)[0], loss)
        linear = dataclasses.replace(linear, x=linear.x[:, : len(design.names)])
        return Additions(linear, design.x, self.change, self.min_size)

    def dates(self, count: int, guess: Breaks = ()) -> Breaks:
        """Of so many breaks. Under another loss than squared, the search and the fit take turns."""
        breaks = self.search(None).best(count, guess)
        for _ in range(0 if isinstance(self.counter.loss, Squared) else 3):
            if breaks == (breaks := self.search(breaks).best(count, breaks)):
                break
        return breaks

    def kinks(self, around: Breaks | None) -> Kinks:
        """The tests of a broken line."""
        counter = self.counter
        return Kinks(
            self.search(around), check_tuning(len(counter.design), counter.window), counter.finer(1)
        )

    def count_kinks(self, most: int) -> Count:
        """Another loss than squared is taken near the fit with the plain kinks."""
        kinks = self.kinks(None)
        if not isinstance(self.counter.loss, Squared):
            kinks = self.kinks(kinks.plain)
        breaks, tests = kinks.count(self.counter.alpha, most)
        return Count(
            tests,
            breaks if isinstance(self.counter.loss, Squared) else self.dates(len(breaks), breaks),
        )

    def fit(self, breaks: Breaks, loose: bool = False) -> tuple[FitResult, np.ndarray]:
        """The regression, and the weights that give each regime's coefficients, or NaN."""
        change, counter = self.change.loosened() if loose else self.change, self.counter
        wider, weights = self._wider(change, breaks)
        own = dataclasses.replace(
            counter.design,
            x=counter.design.x[:, change.columns],
            names=tuple(counter.design.names[j] for j in change.columns),
        )
        for rows, run in zip(weights, itertools.pairwise([0, *breaks, len(own)]), strict=True):
            rows[np.delete(change.columns, regime(own, *run).columns)] = np.nan
        return fit_design(wider, counter.loss, counter.run, window=counter.window), weights

    def alone(self, params: np.ndarray) -> Counter:
        """The problem in the moving terms alone, with the others held at these coefficients."""
        design, columns = self.counter.design, list(self.change.columns)
        fixed = np.delete(design.x, columns, axis=1) @ np.delete(params, columns)
        design = dataclasses.replace(
            design,
            x=design.x[:, columns],
            names=tuple(design.names[j] for j in columns),
            offset=fixed if design.offset is None else design.offset + fixed,
        )
        loss = self.counter.loss
        return self.counter._replace(design=as_least_squares(design, loss), loss=linear_loss(loss))

    def _wider(self, change: Change, breaks: Breaks) -> tuple[Design, np.ndarray]:
        wider, weights = change.applied(self.counter.design, breaks)
        return under(check_design(wider), [self.counter.loss]), weights
