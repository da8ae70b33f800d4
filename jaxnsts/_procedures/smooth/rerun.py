"""Run a smooth change test again from what its result keeps, on the same multipliers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._procedures.series.sweep import sweep
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.run import in_float64, padded_size
from jaxnsts.core._smooth import change as core
from jaxnsts.core._smooth import pointwise


class Rerun(NamedTuple):
    """A test's inputs. ``ar_order`` is ``None`` where the errors' model is left to the data."""

    design: Design
    options: core.Options
    settings: Mapping[str, Any]
    ar_order: int | None

    @property
    def _width(self) -> int:
        return core.width(padded_size(len(self.design)), self.options)

    def _prepare(self) -> tuple[core.Setup, core.SmoothChange]:
        return padded(core.prepare, "options")(
            self.design.y, self.design.x, bandwidth=self.settings["bandwidth"],
            ar_order=self.ar_order, options=self.options,
        )  # fmt: skip

    def _draws(self, draw: Any, setup: core.Setup, replicates: int) -> np.ndarray:
        run = Run(replicates, self.settings["seed"], values=self.options.points)
        return run.draws(draw, setup, 0, width=self._width, options=self.options)

    @in_float64
    def first_draw(self) -> float:
        """Of the statistic."""
        return float(self._draws(core.draw, self._prepare()[0], 1)[0])

    @in_float64
    def pointwise(self) -> tuple[np.ndarray, np.ndarray]:
        """The p-value of each time searched: alone, and adjusted for the search."""
        setup, found = self._prepare()
        process, searched = jax.device_get((found.process, found.searched))
        if self.options.method == "asymptotic":
            own, adjusted = pointwise.limit_pvalues(found, len(self.design.names))
            return np.asarray(own)[searched], np.asarray(adjusted)[searched]
        paths = self._draws(core.draw_paths, setup, self.settings["replicates"])
        return pointwise.bootstrap_pvalues(process[searched], paths[searched])

    def pvalues(self, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """The test's p-value at each of the ``values`` of one argument."""
        design, p = self.design, len(self.design.names)
        traced = {"bandwidth": self.settings["bandwidth"], "ar_order": self.ar_order}
        return sweep(
            core.smooth_change_test, (design.y, design.x), self.settings, ("pvalue",), traced, name,
            values, row_bytes=32.0 * p * (self._width + p), **self.options._asdict(),
        )  # fmt: skip
