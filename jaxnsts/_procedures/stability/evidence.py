"""What the steps add to the default test: from one search, or a stretch at a time if it is long."""

import math
from fractions import Fraction

import numpy as np

from jaxnsts._data.design import Design
from jaxnsts._data.links import as_least_squares
from jaxnsts._procedures.stability.steps import Search, counts_in
from jaxnsts._runtime.run import padded_size
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._stability.combined import StepEvidence
from jaxnsts.core._stability.shared import Terms

LONGEST = 2**20
"""The most rows that are searched at once, which bounds the memory."""
OVERLAP = Fraction(1, 10)
"""The least share of a stretch that the next one repeats, so that no step falls between two."""


def weigh_steps(
    design: Design, losses: list[Loss], terms: Terms, search: Search | None = None
) -> list[StepEvidence] | None:
    """The evidence under each loss. A ``search`` replaces the usual one."""
    if search is None and len(design) > LONGEST:
        return _in_stretches(design, losses, terms)
    search = search or Search.of(design, losses[0])
    return [search.evidence(loss, terms) for loss in losses]


def _in_stretches(design: Design, losses: list[Loss], terms: Terms) -> list[StepEvidence] | None:
    """That of the strongest stretch, with Bonferroni's correction for them all."""
    from jaxnsts._procedures.breaks.segmentation import regime

    linear, n = as_least_squares(design, losses[0]), len(design)
    count = math.ceil((Fraction(n, LONGEST) - OVERLAP) / (1 - OVERLAP))
    length = math.ceil(n / (count - (count - 1) * OVERLAP))
    best, shares, counts = dict[int, tuple[int, StepEvidence]](), [], counts_in(design, losses[0])
    for start in np.linspace(0, n - length, count).round().astype(int).tolist():
        part, columns, noisy = regime(linear, start, start + length)
        tested = terms and tuple(j for j, column in enumerate(columns) if column in terms)
        if not noisy or tested == ():
            continue
        search = Search(part.y, part.x, counts=counts)
        for j, loss in enumerate(losses):
            found = search.evidence(loss, tested)
            if j not in best or found.log_pvalue < best[j][1].log_pvalue:
                best[j] = start, found
        shares.append(float(found.share))

    def placed(start: int, found: StepEvidence) -> StepEvidence:
        profile = np.pad(found.profile[:length], (start, padded_size(n) - start - length))
        return StepEvidence(
            found.log_pvalue + np.log(count), np.mean(shares), profile, found.smooth
        )

    return [placed(*each) for each in best.values()] or None
