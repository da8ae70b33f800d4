"""The groups of a long table, as ``screen`` tests them: each by ``stability_test``."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.labels import label_at, single_column, warn
from jaxnsts._procedures.stability.screen_series import FIELDS, Options
from jaxnsts._procedures.stability.test import stability_test
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.tasks import run_tasks


class Groups:
    """Each of the ``models``, formulas or names of columns, on each group of rows."""

    def __init__(
        self, frame: pd.DataFrame, by: list[str], models: Sequence[str], time: Any, options: Options
    ) -> None:
        keys = pd.DataFrame({name: single_column(frame, name).to_numpy() for name in by})
        codes = keys.groupby(by, sort=False, dropna=False).ngroup().to_numpy()
        names = keys[~pd.Index(codes).duplicated()]
        if len(models) > 1:
            names = names.merge(pd.Series(models, name="series"), how="cross")
        self.names, self.options = names.set_index(list(names)).index, options
        self.errors = [""] * len(names)
        self.lengths = np.zeros(len(names), np.int32)
        self._designs: dict[int, Design] = {}
        self._steps: dict[int, tuple[int, ...]] = {}
        # Without its labels, which are constant, a dot in the formula means the other columns.
        groups = frame.drop(columns=by).groupby(codes, sort=False)
        cases = ((rows, model) for _, rows in groups for model in models)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            for j, (rows, model) in enumerate(cases):
                try:
                    self._designs[j] = build_design(model, rows, time=time, missing=options.missing)
                except InputError as error:
                    self.errors[j] = str(error)
                self.lengths[j] = len(self._designs.get(j, rows))
        # Thousands of groups may give the same note.
        for message, category in dict.fromkeys((str(n.message), n.category) for n in notes):
            warn(message, category)

    def subject(self, j: int) -> Subject:
        """What the cautions check."""
        return Subject(self._designs[j], [self.options.loss], self._steps[j])

    def label(self, j: int, row: int) -> Any:
        """The time label of one of its rows."""
        return label_at(self._designs[j].labels, row)

    def test(self, chosen: np.ndarray, run: Run) -> np.ndarray:
        """A row of ``FIELDS`` for each of the ``chosen`` groups."""
        settings = self.options._asdict() | run.settings()

        def test(j: int) -> list[float]:
            if not self.errors[j]:
                try:
                    result = stability_test(self._designs[j], devices=run.devices, **settings)
                    self._steps[j] = result._steps
                    return [getattr(result, name) for name in FIELDS]
                except InputError as error:
                    self.errors[j] = str(error)
            return [np.nan] * len(FIELDS)

        # Each test spreads over the cores by itself.
        found = np.array(run_tasks(test, chosen, threads=False), float)
        if len(self.errors) > 1 and len(set(self.errors)) == 1 and self.errors[0]:
            raise InputError(self.errors[0])  # the fault is in the call, not in a group
        return found
