"""A stability test with its choices settled, and the steps that run it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxnsts._base.status import Status, first_failure
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._bootstrap.walk import Grid, draw_walks, lay_out, stacked
from jaxnsts._data.constraints import Inequalities
from jaxnsts._data.design import Design
from jaxnsts._procedures.stability.evidence import LONGEST, weigh_steps
from jaxnsts._procedures.stability.result import StabilityResult, stability_result
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import DEFAULT_RULES, offered, plain
from jaxnsts._runtime.tasks import start_task
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._stability.coefficient import prepare_coefficient
from jaxnsts.core._stability.gradient import prepare_gradient
from jaxnsts.core._stability.shared import STANDARDIZED, Norm, Prepared, Terms, fit_regression

DETAILS = {
    Status.LOCALLY_SINGULAR: "no split lets the tested coefficients be estimated on both sides (is "
    "a dummy a single step, or does a term's size lie in a few rows, as after one burst?); use "
    'method="gradient", or drop or transform that term',
    Status.NO_VARIATION: "the tested terms fit their rows exactly, so their scores are all zero",
}


class Method(NamedTuple):
    """A test of stability: ``prepare(regression, norm)`` gives its process and its ``Walk``."""

    name: str
    prepare: Callable[..., Prepared]
    with_steps: bool = False
    """Whether the search for steps shares its p-value."""

    @property
    def compares_fits(self) -> bool:
        """Whether it holds the coefficient test, which alone takes constraints."""
        return self.prepare is prepare_coefficient

    def under(self, limits: Inequalities | None) -> "Method":
        """Under constraints, the steps are joined to the coefficient test."""
        joined = self.with_steps and limits is not None
        return self._replace(prepare=prepare_coefficient) if joined else self


COMBINED = Method("combined", prepare_gradient, with_steps=True)
GRADIENT = Method("gradient", prepare_gradient)
COEFFICIENT = Method("coefficient", prepare_coefficient)
METHODS = {method.name: method for method in (COMBINED, GRADIENT, COEFFICIENT)}


def prepare(
    y: Any, x: Any, *, test: Callable, norm: Norm, terms: Terms, limits: tuple, **fitting: Any
) -> Prepared:
    """Fit, and prepare the ``test``. Methods that have the same one share a compilation."""
    return test(fit_regression(y, x, terms=terms, **fitting), norm, *limits)


def _join(parts: list[Prepared], *, walk: str) -> tuple[Any, Any]:
    setup = lay_out(stacked(*(part.setup for part in parts)), walk)
    return setup, first_failure(*(part.status for part in parts))


_prepared = padded(prepare, "test", "norm", "terms", light=True)
_joined = quick_jit(_join, "walk", light=True)


class Plan(NamedTuple):
    """Every choice but the loss. Only a method that takes constraints may be given ``limits``."""

    method: Method
    limits: Inequalities | None = None
    columns: Terms = None
    norm: Norm = STANDARDIZED
    multipliers: str = "rademacher"
    tuning: Tuning = DEFAULT_RULES
    variant: str = "robust"
    walk: str = "grid"
    shrinkage: float | None = None

    def fixed(self, losses: int) -> dict[str, Any]:
        """The arguments of ``prepare`` that all of so many losses share, and their ``walk``."""
        limits = () if self.limits is None else (self.limits.pair, self.shrinkage)
        # Each loss may search its own narrow range of splits, which a shared grid could miss.
        walk = "rows" if losses > 1 and self.method.compares_fits else self.walk
        fixed = {"test": self.method.prepare, "norm": self.norm, "terms": self.columns}
        return fixed | {"limits": limits, "walk": walk}

    def test(
        self,
        design: Design,
        losses: list[Loss],
        run: Run,
        search: Search | None = None,
    ) -> StabilityResult:
        """Test under each loss, on the same multipliers. ``search`` replaces the usual one."""
        (n, p), fixed = design.x.shape, self.fixed(len(losses))
        check_memory(8.0 * n * (len(losses) + 2) * (6 * p + 10), "use fewer rows, terms or losses")
        weigh: Callable = functools.partial(weigh_steps, design, losses, self.columns, search)
        # The two parts share nothing, so they compile and run side by side, unless memory is dear.
        if self.method.with_steps and n <= LONGEST:
            weigh = start_task(weigh).result
        walk = fixed.pop("walk")
        parts = [
            _prepared(design.target, design.x, loss=loss, tuning=self.tuning, **fixed)
            for loss in losses
        ]
        setup, status = _joined(parts, walk=walk)
        # On the grid, a few columns are drawn about as fast as a thread can be woken.
        light = isinstance(setup, Grid) and p * len(losses) <= 4 and self.limits is None
        draws = run.draws(
            draw_walks, setup, status, DETAILS, light=light, multipliers=self.multipliers
        )
        settings = self._settings(design, losses, parts)
        settings |= {"walk": "grid" if isinstance(setup, Grid) else "rows"} | run.settings()
        kept = {
            "_constraints": self.limits and self.limits.pair,
            "_offered": offered(window=self.tuning.window, bandwidth=self.tuning.bandwidth),
        }
        steps = weigh() if self.method.with_steps else None
        return stability_result(design, parts, draws, steps, settings, kept)

    def _settings(self, design: Design, losses: list[Loss], parts: list[Prepared]) -> dict:
        windows = tuple(plain(part.window, int) for part in parts)
        widths = tuple(plain(part.bandwidth) for part in parts)
        return {
            "method": self.method.name,
            "loss": losses[0] if len(losses) == 1 else tuple(losses),
            **(design.extras or {}),
            "constraints": self.limits and str(self.limits),
            "shrinkage": self.shrinkage,
            "terms": self.columns and tuple(design.names[j] for j in self.columns),
            "window": windows[0] if len(set(windows)) == 1 else windows,
            "bandwidth": widths[0] if len(set(widths)) == 1 else widths,
            "norm": self.norm.name,
            "multipliers": self.multipliers,
            "variant": self.variant,
        }
