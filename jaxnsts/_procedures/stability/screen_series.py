"""What ``screen`` needs of a collection of series, whether they are columns or groups of rows."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxnsts._data.design import Design
from jaxnsts._runtime.driver import Run
from jaxnsts._solvers.losses import Loss

FIELDS = ("statistic", "pvalue", "window", "break_index")


class Options(NamedTuple):
    """The choices that all the tests share."""

    loss: Loss
    method: str
    window: Any
    missing: str


class Series(Protocol):
    """Many series, by position."""

    names: pd.Index
    lengths: np.ndarray
    errors: list[str]
    """Why each could not be tested, or nothing."""

    def test(self, chosen: np.ndarray, run: Run) -> np.ndarray:
        """A row of ``FIELDS`` for each of the ``chosen``; NaN for one that gets an error."""

    def design(self, j: int) -> Design:
        """The regression of a series without an error."""

    def label(self, j: int, row: int) -> Any:
        """The time label of a row of that regression."""
