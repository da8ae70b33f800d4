"""How a result depends on a tuning value: the table, and its plot."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Dial(NamedTuple):
    """One tuning value of a result, and the means to turn it."""

    chosen: Any
    candidates: Sequence[float]
    """What is tried if the user names none."""
    check: Callable[[Any], Any]
    """Returns a user's value as a number, or raises."""
    sweep: Callable[[np.ndarray], Mapping[str, Any]]
    """From the values to ``pvalue``, or ``lower`` and ``upper``, with the values first."""
    terms: pd.Index | None = None
    """The labels of their second axis, if they have one."""


def around(chosen: float, low: float, high: float, whole: bool = False) -> list[float]:
    """Nine values from a quarter of ``chosen`` to four times it, kept between the limits."""
    values = np.clip(chosen * 2 ** np.linspace(-2, 2, 9), low, high)
    return (np.round(values).astype(int) if whole else values).tolist()


def sensitivity_table(
    dials: Mapping[str, Dial], offered: Mapping[str, Any], parameter: str | None, values: Any
) -> pd.DataFrame:
    """A row for each candidate, and for the chosen value. ``offered`` has the user's own lists."""
    if not dials:
        raise InputError("this result keeps no tuning value that sensitivity could vary")
    usual = next((name for name in offered if name in dials), next(iter(dials)))
    name = check_choice("parameter", usual if parameter is None else parameter, dials)
    dial = dials[name]
    if values is None:
        values = offered.get(name, dial.candidates)
    elif not len(values := [dial.check(value) for value in np.ravel(np.array(values, object))]):
        raise InputError("values must hold at least one candidate")
    tried = np.unique([*values, *np.ravel(dial.chosen)])
    columns = {key: np.ravel(found) for key, found in dial.sweep(tried).items()}
    index = pd.Index(tried, name=name)
    if dial.terms is not None:
        index = pd.MultiIndex.from_product([index, dial.terms])
    chosen = np.isin(index.get_level_values(0), dial.chosen)
    return pd.DataFrame(columns | {"chosen": chosen}, index)


def plot_table(table: pd.DataFrame, title: str, ax: Any) -> Any:
    """The p-values or intervals against the candidates; a panel for each term if there are any."""
    name = table.index.names[0]
    if table.index.nlevels == 1:
        return _panel(plots.axes(ax, title, name), table)
    terms = table.index.unique(1)
    panels = plots.panels(ax, [str(term) for term in terms], name)
    for panel, term in zip(panels, terms, strict=True):
        _panel(panel, table.xs(term, level=1))
    return panels


def _panel(ax: "Axes", table: pd.DataFrame) -> "Axes":
    at = table.index.to_numpy()
    if "pvalue" in table:
        ax.plot(at, table["pvalue"], "o-", color=plots.LINE, markersize=4)
        ax.axhline(0.05, **plots.THRESHOLD, label="5% level")
        ax.set(yscale="log", ylabel="p-value", ylim=(None, 1.2))
    else:
        ax.fill_between(at, table["lower"], table["upper"], color=plots.SHADE)
        ax.plot(at, table[["lower", "upper"]], "o-", color=plots.LINE, markersize=3, linewidth=0.8)
        ax.set_ylabel("interval")
    for number, value in enumerate(at[table["chosen"].to_numpy()]):
        ax.axvline(value, **plots.MARK, label=None if number else "chosen")
    if at.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    plots.legend(ax)
    return ax
