"""The common look of plots. Matplotlib is imported only when one is drawn."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.labels import format_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE, SHADE, DATA = "#1f5fa8", "#b9d0ea", "#8a8f98"
THRESHOLD: dict[str, Any] = {"color": "#c2402a", "linestyle": "--", "linewidth": 1.2}
MARK: dict[str, Any] = {"color": "#333333", "linestyle": ":", "linewidth": 1.2}


def text(value: Any) -> str:
    """User text that Matplotlib will not read as mathematics."""
    return "" if value is None else str(value).replace("$", r"\$")


def axes(ax: "Axes | None", title: str, xlabel: Any = None, ylabel: Any = None) -> "Axes":
    """``ax``, or the Axes of a new figure, titled and labelled."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(8, 4), layout="constrained")
    ax.set_title(text(textwrap.fill(title, 80)), fontsize=10, loc="left")
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Any, titles: list[str], xlabel: Any = None) -> np.ndarray:
    """One titled Axes per title: those in ``ax``, or a grid in a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = fill_figure(pyplot.figure(layout="constrained"), len(titles))
    grid = np.ravel(np.array(ax, dtype=object))
    if len(grid) != len(titles):
        raise InputError(f"ax must hold {len(titles)} Axes, one for each panel; got {len(grid)}")
    for panel, title in zip(grid, titles, strict=True):
        axes(panel, title, xlabel)
    return grid


def fill_figure(figure: Any, count: int) -> list["Axes"]:
    """Size an empty figure for ``count`` panels, and add them."""
    columns = 1 if count < 3 else 2
    rows = -(-count // columns)
    figure.set_size_inches(8, 1.2 + 2.2 * rows)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def legend(ax: "Axes") -> None:
    """A legend whose labels stay plain text."""
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(handles, [text(label) for label in labels], fontsize=8, framealpha=0.8)


def regimes(
    ax: "Axes", labels: pd.Index, y: np.ndarray, fits: list[np.ndarray], mark: str, name: str
) -> np.ndarray:
    """Draw the response, each regime's fit and a line at each break; return the rows' positions."""
    times, start = time_axis(ax, labels), 0
    ax.plot(times, y, color=DATA, linewidth=0.7, label="data")
    for number, fit in enumerate(fits):
        ax.plot(times[start : start + len(fit)], fit, color=LINE, label=None if number else name)
        if number:
            ax.axvline(times[start - 1], **THRESHOLD, label=mark if number == 1 else None)
        start += len(fit)
    return times


def time_axis(ax: "Axes", labels: pd.Index) -> np.ndarray:
    """Horizontal positions for the labels, with the axis set up to show them."""
    from matplotlib import dates, ticker

    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels.tz_localize(None).to_numpy()
    if types.is_numeric_dtype(labels) and labels.is_monotonic_increasing:
        return labels.to_numpy()

    def name(position: float, _: Any) -> str:
        return text(format_label(labels[int(position)])) if 0 <= position < len(labels) else ""

    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(name))
    return np.arange(len(labels))
