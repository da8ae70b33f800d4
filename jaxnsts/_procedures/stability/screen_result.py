"""The result of screening many series."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnsts._base.version import __version__
from jaxnsts._data.labels import format_label
from jaxnsts._results import plots
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.text import format_number, format_settings
from jaxnsts._stored import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_text(value: Any) -> Any:
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


@stored
class ScreenResult(pd.DataFrame):
    """A DataFrame with a row per series, and the methods of the other results.

    ``changed`` marks an ``adjusted_pvalue`` at or below ``alpha``. A series that could not be
    tested has its reason in ``error``. ``attrs`` holds the settings.
    """

    def __deepcopy__(self, memo: Any = None) -> "ScreenResult":
        return ScreenResult(self.copy()).__finalize__(self)

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        failed = int((self["error"] != "").sum())
        control = "false discovery rate" if self.attrs["adjust"] != "holm" else "familywise level"
        text = (
            f"Evidence of a change in {self['changed'].sum()} of {len(self) - failed} series, at a "
            f"{control} of {self.attrs['alpha']:g}."
        )
        return text + (f" {failed} could not be tested; see the error column." if failed else "")

    def summary(self) -> str:
        """The rows, strongest evidence first, as readable text."""
        table = self.sort_values("pvalue", kind="stable")
        table["break_label"] = table["break_label"].map(format_label, na_action="ignore")
        rows = table.to_string(float_format=format_number, na_rep="")
        return f"Screen for changes: {format_settings(self.attrs)}\n\n{rows}\n\n{self.verdict}"

    def to_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The result in types that ``json.dumps`` accepts; with arguments, as for any DataFrame."""
        if args or kwargs:
            return super().to_dict(*args, **kwargs)
        record = {"series": super().to_dict("index"), "verdict": self.verdict}
        return jsonable(self.attrs | record | {"version": __version__})

    def to_csv(self, *args: Any, **kwargs: Any) -> Any:
        """As for any DataFrame, but text that a spreadsheet would run gets a leading apostrophe."""
        return self._for_spreadsheets().to_csv(*args, **kwargs)

    def to_excel(self, *args: Any, **kwargs: Any) -> None:
        """As for any DataFrame, with text guarded as in ``to_csv``."""
        self._for_spreadsheets().to_excel(*args, **kwargs)

    def _for_spreadsheets(self) -> pd.DataFrame:
        table = pd.DataFrame(self).rename(index=_as_text, columns=_as_text)
        for position, (_, column) in enumerate(self.items()):
            if column.dtype.kind == "O":
                table.isetitem(position, np.fromiter(map(_as_text, column), object))
        return table.rename_axis(index=list(map(_as_text, self.index.names)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the sorted p-values against those expected where nothing has changed."""
        ax = plots.axes(ax, "Screen for changes", "rank", "p-value")
        table = self.dropna(subset="pvalue").sort_values("pvalue")
        ranks, changed = np.arange(1, len(table) + 1), table["changed"].to_numpy()
        ax.plot(ranks, ranks / (len(table) + 1), **plots.MARK, label="expected without changes")
        for rows, color, label in (
            (changed, plots.LINE, "changed"),
            (~changed, plots.DATA, "other"),
        ):
            ax.plot(ranks[rows], table["pvalue"][rows], "o", markersize=4, color=color, label=label)
        ax.set_yscale("log")
        plots.legend(ax)
        return ax
