"""What the tests for a change in one series share: they say when they have missed one."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np

from jaxnsts._base.errors import InputError
from jaxnsts._data.design import check_design
from jaxnsts._procedures.stability.test import stability_test
from jaxnsts._results.base import ChangeResult
from jaxnsts._results.text import describe_break, format_pvalue

Lead = tuple[str, np.ndarray, bool]
"""A series that may show a change: its name, its values, and whether only steps count."""


class PaperResult(ChangeResult):
    """A paper's test. It learns the noise as if nothing changed, so a change can hide itself."""

    _leads: tuple[Lead, ...] = ()
    _takes_terms: ClassVar[bool] = False

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        return super().verdict + (self._missed if self.pvalue > 0.05 else "")

    @functools.cached_property
    def _missed(self) -> str:
        for name, values, sudden in self._leads:
            design = dataclasses.replace(self._design.rows(0, len(values)), y=values)
            try:
                test = stability_test(check_design(design))
            except InputError:
                continue  # a constant or very short series has nothing to show
            if test.pvalue <= 0.05 and (test.evidence == "steps" or not sudden):
                when = describe_break(design.labels, test.break_index)
                return (
                    f" But find_breaks on {name} sees a change that this test misses, {when} "
                    f"(p = {format_pvalue(test.pvalue)})."
                )
        return ""


def spread_lead(deviations: np.ndarray, centre: str) -> Lead:
    """Roots of deviations show a change in variance better than their squares, which are skewed."""
    return f"abs(series - {centre}) ** 0.5", np.sqrt(np.abs(deviations)), False
