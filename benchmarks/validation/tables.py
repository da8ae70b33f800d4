"""Tables that set simulated figures beside published ones."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass
class Cell:
    """One figure: ours with the paper's options, the paper's, and ours with the defaults."""

    ours: float
    error: float
    paper: float | None = None
    paper_error: float = 0.0
    default: float | None = None
    digits: int = 1
    failures: int = 0

    @property
    def reproduced(self):
        """Within three standard errors of the difference, allowing for the printed rounding."""
        if self.paper is None:
            return True
        slack = 3 * math.hypot(self.error, self.paper_error) + 0.5 * 10.0**-self.digits
        return abs(self.ours - self.paper) <= slack

    def __str__(self):
        text = f"{self.ours:.{self.digits}f}±{self.error:.{self.digits}f}"
        if self.paper is not None:
            text = f"{self.paper:g} / {text}"
        if self.default is not None:
            text += f" / {self.default:.{self.digits}f}"
        if self.failures:
            text += f" ({self.failures} refused)"
        return text if self.reproduced else f"**{text} ✗**"


def percent(events, paper=None, paper_runs=1000, default=None):
    """The percentage of runs in which an event happened. NaN marks a run that was refused."""
    events = np.asarray(events, float)
    valid = events[~np.isnan(events)]
    rate = valid.mean()
    pooled = rate
    if paper is not None:
        pooled = (valid.sum() + paper / 100 * paper_runs) / (len(valid) + paper_runs)
    variance = pooled * (1 - pooled)
    return Cell(
        ours=100 * rate,
        error=100 * math.sqrt(variance / len(valid)),
        paper=paper,
        paper_error=100 * math.sqrt(variance / paper_runs),
        default=None if default is None else 100 * np.nanmean(np.asarray(default, float)),
        failures=len(events) - len(valid),
    )


def rejects(pvalues, alpha=0.05):
    """1 where a p-value rejects, 0 where it does not, and NaN where the run was refused."""
    pvalues = np.asarray(pvalues, float)
    return np.where(np.isnan(pvalues), np.nan, pvalues <= alpha * (1 + 1e-6))


@dataclass
class Table:
    """``columns`` names the row label and then each cell; a cell is a ``Cell`` or text."""

    title: str
    note: str
    columns: list[str]
    rows: list[list]

    def __str__(self):
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        cells = [c for row in self.rows for c in row if getattr(c, "paper", None) is not None]
        tally = f" {sum(c.reproduced for c in cells)} of {len(cells)} cells reproduce."
        return f"### {self.title}\n\n{self.note}{tally if cells else ''}\n\n{body}\n"
