"""Fit a time-varying regression again at other bandwidths, on the same multipliers."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._procedures.series.sweep import sweep
from jaxnsts._procedures.smooth.checks import check_fit_bandwidth, grid_for
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._runtime.run import padded_size
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import STEPS
from jaxnsts.core._smooth import bands
from jaxnsts.core._smooth.time_varying import fit_time_varying


def bandwidth_dial(
    design: Design,
    settings: Mapping[str, Any],
    lags: tuple[int, ...],
    ar_order: Any,
    tested: tuple[int, ...],
    pvalues: Callable[[dict[str, np.ndarray]], np.ndarray],
) -> Dial:
    """``pvalues`` reads its figures from the core's ``statistic``, ``draws`` and ``pvalue``."""
    (n, p), chosen, kernel = design.x.shape, settings["bandwidth"], settings["kernel"]
    own, spread = grid_for(chosen, kernel), get_kernel(kernel).spread
    options = bands.Options(settings["method"], kernel, settings["degree"], settings["dependent"])
    # No band is kept, and any number of replicates can give one at this level.
    traced = {"tested": np.isin(np.arange(p), tested), "ar_order": ar_order, "alpha": 0.5}
    fit = functools.partial(
        sweep, fit_time_varying, (design.y, design.x), settings, ("statistic", "draws", "pvalue"),
        traced, "bandwidth", row_bytes=32.0 * p * (bands.width(padded_size(n), options) + p),
    )  # fmt: skip

    def turn(values: np.ndarray) -> dict[str, np.ndarray]:
        # The values ascend. Any that the result's own grid cannot resolve take a call of their own.
        narrow = sum(grid_for(value, kernel) > own for value in values)
        parts = (values[:narrow], grid_for(values[0], kernel)), (values[narrow:], own)
        found = [
            pvalues(fit(part, **options._replace(grid=grid, lags=lags)._asdict()))
            for part, grid in parts
            if len(part)
        ]
        return {"pvalue": np.concatenate(found)}

    low = min(max(STEPS / own, 4 * p / n) / spread, chosen)
    check = functools.partial(check_fit_bandwidth, design=design, kernel=kernel)
    return Dial(chosen, around(chosen, low, 1 / spread), check, turn)
