"""A stability test with its choices settled, and the steps that run it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import Draw
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._data.constraints import Inequalities
from jaxnsts._data.design import Design
from jaxnsts._procedures.stability.result import StabilityResult, stability_result
from jaxnsts._procedures.stability.steps import Search, search_steps
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import DEFAULT_RULES, plain
from jaxnsts._runtime.tasks import start_task
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._stability.coefficient import prepare_coefficient
from jaxnsts.core._stability.combined import StepEvidence
from jaxnsts.core._stability.cusum import draw_cusum
from jaxnsts.core._stability.gradient import prepare_gradient
from jaxnsts.core._stability.partial_fits import draw_splits
from jaxnsts.core._stability.shared import STANDARDIZED, Norm, Prepared, Terms, fit_regression

_DETAILS = {
    Status.LOCALLY_SINGULAR: "no split leaves regressors of full rank on both sides (is a dummy "
    'a single step, or nonzero in few rows?); use method="gradient", or drop that term',
    Status.NO_VARIATION: "the tested terms fit their rows exactly, so their scores are all zero",
}


class Method(NamedTuple):
    """A test of stability: ``prepare(regression, norm)``, and the ``draw`` that takes its setup."""

    name: str
    prepare: Callable[..., Prepared]
    draw: Draw
    with_steps: bool = False
    """Whether the search for steps shares its p-value."""


COMBINED = Method("combined", prepare_gradient, draw_cusum, with_steps=True)
GRADIENT = Method("gradient", prepare_gradient, draw_cusum)
COEFFICIENT = Method("coefficient", prepare_coefficient, draw_splits)


def _prepare(
    y: Any, x: Any, *, method: Method, norm: Norm, terms: Terms, limits: tuple, **fitting: Any
) -> Prepared:
    return method.prepare(fit_regression(y, x, terms=terms, **fitting), norm, *limits)


_compiled = padded(_prepare, "method", "norm", "terms")


class Plan(NamedTuple):
    """Every choice but the loss. Only a method that takes constraints may be given ``limits``."""

    method: Method
    limits: Inequalities | None = None
    columns: Terms = None
    norm: Norm = STANDARDIZED
    multipliers: str = "rademacher"
    tuning: Tuning = DEFAULT_RULES
    variant: str = "robust"

    def test(
        self, design: Design, losses: list[Loss], run: Run, search: Search | None = None
    ) -> StabilityResult:
        """Test under each loss, on the same multipliers. A ``search`` already made is reused."""
        (n, p), limits = design.x.shape, () if self.limits is None else (self.limits.pair,)
        check_memory(8.0 * n * (len(losses) + 2) * (6 * p + 10), "use fewer rows, terms or losses")

        def weigh_steps() -> list[StepEvidence]:
            found = search or search_steps(design.y, design.x)
            return [found.evidence(loss, self.columns) for loss in losses]

        # The two parts share nothing, so they compile and run side by side.
        beside = start_task(weigh_steps) if self.method.with_steps else None
        fixed = {"method": self.method, "norm": self.norm, "terms": self.columns, "limits": limits}
        parts = [
            _compiled(design.y, design.x, loss=loss, tuning=self.tuning, **fixed) for loss in losses
        ]
        options: dict[str, Any] = {"branching": bool(limits), "multipliers": self.multipliers}
        draws = [run.draws(self.method.draw, p.setup, p.status, _DETAILS, **options) for p in parts]
        settings = self._settings(design, losses, parts) | run.settings()
        steps = beside.result() if beside else None
        return stability_result(design, parts, draws, steps, settings)

    def _settings(self, design: Design, losses: list[Loss], parts: list[Prepared]) -> dict:
        windows = tuple(plain(part.window, int) for part in parts)
        widths = tuple(plain(part.bandwidth) for part in parts)
        return {
            "method": self.method.name,
            "loss": losses[0] if len(losses) == 1 else tuple(losses),
            "constraints": self.limits and str(self.limits),
            "terms": self.columns and tuple(design.names[j] for j in self.columns),
            "window": windows[0] if len(set(windows)) == 1 else windows,
            "bandwidth": widths[0] if len(set(widths)) == 1 else widths,
            "norm": self.norm.name,
            "multipliers": self.multipliers,
            "variant": self.variant,
        }
