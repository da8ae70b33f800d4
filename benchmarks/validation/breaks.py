"""False breaks, counts and date intervals of ``find_breaks``."""

import numpy as np

import jaxnsts as nsts

from . import designs
from .designs import samples
from .tables import Table, percent

TITLE = "Breaks"


def results(data, shift=0, **options):
    pairs = zip(np.asarray(data.y + shift), np.asarray(data.x), strict=True)
    return [
        nsts.find_breaks(y, x, replicates=199, seed=i, **options) for i, (y, x) in enumerate(pairs)
    ]


def covered(result, truth):
    ends = result.conf_int()
    return ends["lower_index"].iloc[0] <= truth <= ends["upper_index"].iloc[0]


def tables(runs):
    count, time, rows = runs(300), np.arange(300), []
    for errors in [*designs.ERRORS, "AR 0 then 0.7", "AR 0.4, late variance break"]:
        data = samples(41, count, designs.regression, 300, errors)
        row = [errors, percent([result.n_breaks > 0 for result in results(data)])]
        # Shifts are in units of the errors' standard deviation over the whole sample.
        unit = float(np.std(data.y - data.x.sum(axis=2)))
        two = results(data, 2 * unit * ((time >= 100) * 1.0 + (time >= 200)))
        row.append(percent([result.n_breaks == 2 for result in two]))
        for shape, loss in [
            (0.5 * (time >= 150), nsts.Squared()),
            (1.5 * (time >= 150), nsts.Squared()),
            (data.x[..., 1] * (time >= 150), nsts.Squared()),
            (1.0 * (time >= 150), nsts.Quantile(0.5)),
        ]:
            found = results(data, unit * shape, n_breaks=1, loss=loss)
            row.append(percent([covered(result, 150) for result in found]))
        rows.append(row)
    note = (
        f"n = 300, an intercept and a slope, {count} replications. The last four columns give the "
        "coverage of the 95% interval for one break halfway; shifts are in error s.d."
    )
    columns = ["errors", "any break, when none", "exactly two, when two of 2"]
    columns += ["intercept 0.5", "intercept 1.5", "slope 1", "intercept 1, median loss"]
    yield Table("Counts and dates", note, columns, rows)
