"""The report's figures."""

import numpy as np
import pandas as pd
import pytest

from jaxnsts._results import page, plots


@pytest.mark.parametrize("labels", [pd.date_range("2020", periods=90), pd.Index(range(90))])
@pytest.mark.parametrize("size", [1, 1e7])
def test_settling_a_panel_leaves_its_picture_as_it_was(labels, size, monkeypatch):
    def plot(ax):
        plots.axes(ax, "a title", "time")
        ax.plot(plots.time_axis(ax, labels), size * np.sin(np.arange(90)))

    def only_spines(ax):
        for spine in ax.spines.values():
            spine.set_in_layout(False)

    settled = page.figure(plot, 1, "").result()
    monkeypatch.setattr(page, "_settle", only_spines)
    assert hash(settled) == hash(page.figure(plot, 1, "").result())
