"""The terms that mark an intervention, and the picture of its effect."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxnsts._data.design import Design
from jaxnsts._data.helpers import INTERVENTIONS
from jaxnsts._data.links import mean_response
from jaxnsts._data.syntax import calls
from jaxnsts._results import plots
from jaxnsts._solvers.losses import Loss

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def interventions(design: Design) -> tuple[int, ...]:
    """The columns that ``step``, ``ramp`` or ``pulse`` enter."""
    marked = (columns for term, columns in design.terms.items() if calls(term, INTERVENTIONS))
    return tuple(column for columns in marked for column in columns)


def plot_counterfactual(
    table: pd.DataFrame,
    design: Design,
    params: np.ndarray,
    loss: Loss,
    title: str,
    ax: "Axes | None",
) -> "Axes":
    """The fit, and the fit less the effect, with the band that the effect's interval gives."""
    ax = plots.axes(ax, title, design.labels.name, design.response)
    times, touched = (
        plots.time_axis(ax, design.labels),
        design.x[:, interventions(design)].any(axis=1),
    )
    shown = touched | np.r_[touched[1:], False]
    ends = (
        mean_response(design, loss, design.x @ params - table[end].to_numpy())
        for end in ("lower", "upper")
    )
    ax.fill_between(
        times,
        *ends,
        where=touched,
        color=plots.THRESHOLD["color"],
        alpha=0.15,
        lw=0,
        label="95% interval",
    )
    ax.plot(times, design.y, ".", color=plots.DATA, markersize=4, label="data")
    ax.plot(
        times, table["without"].where(shown), **plots.THRESHOLD, label="without the intervention"
    )
    ax.plot(times, table["fitted"], color=plots.LINE, label="fit")
    plots.legend(ax)
    return ax
