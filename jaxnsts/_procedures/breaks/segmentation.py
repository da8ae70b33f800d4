"""Where the breaks are, given how many: exactly, by a scan, or by binary segmentation."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxnsts._data.design import SPARE_ROWS, Design, first_dependent_column
from jaxnsts._procedures.inference.fit import fit_arrays
from jaxnsts._runtime.compiling import hot_jit, quick_jit
from jaxnsts._runtime.driver import padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import check_status, pad
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.losses import Loss
from jaxnsts._solvers.partition import best_breaks, empty_table, fill, running_moments
from jaxnsts._solvers.whitening import whiten
from jaxnsts.core._breaks.scan import scan_breaks

_start = quick_jit(
    lambda y, x, n, most: empty_table(running_moments(whiten(y, x, n)), None, most), "most"
)
_fill, _best = hot_jit(fill), quick_jit(best_breaks)
_scan = padded(scan_breaks, "most", "stride")
_loss_values = quick_jit(lambda loss, residuals: loss.value(residuals))


class Regime(NamedTuple):
    """A run of rows, with only the regressors that it can identify."""

    design: Design
    columns: list[int]
    noisy: bool
    """False if the regressors reproduce the response exactly there."""


def regime(design: Design, start: int, stop: int) -> Regime:
    """The rows from ``start`` up to ``stop``."""
    part, columns = design.rows(start, stop), list(range(len(design.names)))
    while found := first_dependent_column(np.column_stack([part.x[:, columns], part.y])):
        if found[0] == len(columns):
            break
        del columns[found[0]]
    if len(columns) < len(design.names):
        names = tuple(design.names[j] for j in columns)
        part = dataclasses.replace(part, x=part.x[:, columns], names=names, terms={}, spec=None)
    return Regime(part, columns, found is None and bool(columns))


def usual_size(n: int, p: int) -> int:
    """A tenth of the rows: the shortest regime that the loss alone can be trusted to date."""
    return min(max(n // 10, p + SPARE_ROWS - 1), max(n // 2, p + 2))


class Segments:
    """Fits to runs of one regression's rows, under one loss and on one scale."""

    def __init__(self, design: Design, loss: Loss, min_size: int) -> None:
        self.design, self.min_size, self.loss = design, min_size, loss
        n, p = design.x.shape
        check_memory(8.0 * n * (5 * p**2 + 4 * p + 128), "use fewer rows or terms")
        self.fit = functools.lru_cache(64)(self._fit)
        self.evidence = functools.lru_cache(64)(self._evidence)
        if getattr(loss, "scale", 1) is None:
            whole = fit_arrays(design.y, design.x, loss=loss)
            self.loss = dataclasses.replace(loss, scale=float(whole.scale))  # type: ignore[type-var]

    def _fit(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, zero where not identified, and the scores."""
        part, columns, noisy = regime(self.design, start, stop)
        params = np.zeros(len(self.design.names))
        if not noisy:
            sizes = np.abs(part.x).max(axis=0)
            params[columns] = np.linalg.lstsq(part.x / sizes, part.y)[0] / sizes
            return params, np.zeros(len(part))
        result = jax.device_get(fit_arrays(part.y, part.x, loss=self.loss))
        check_status(result.status)
        params[columns] = result.params
        return params, np.asarray(result.scores[: len(part)])

    def losses(self, rows: tuple[int, int], fitted_on: tuple[int, int]) -> np.ndarray:
        """The loss of each of ``rows`` under the fit to another run."""
        part = self.design.rows(*rows)
        residuals = part.y - part.x @ self.fit(*fitted_on)[0]
        return np.asarray(_loss_values(self.loss, pad(residuals)))[: len(part)]

    def cost(self, *edges: int) -> float:
        """The least loss with regimes between these edges."""
        return sum(self.losses(run, run).sum() for run in itertools.pairwise(edges))

    def refine(self, start: int, split: int, stop: int) -> int:
        """Alternate between fitting both sides and moving the split; the loss never rises."""
        for _ in range(20):
            rows = (start, stop)
            excess = np.cumsum(self.losses(rows, (start, split)) - self.losses(rows, (split, stop)))
            allowed = excess[self.min_size - 1 : stop - start - self.min_size]
            best = start + self.min_size + int(np.argmin(allowed))
            if best == split:
                break
            split = best
        return split

    def _evidence(self, start: int, stop: int) -> np.ndarray:
        """The score statistic for a split after each row but the last.

        For squared loss it is the fall in the residual sum of squares.
        """
        axes = np.linalg.qr(regime(self.design, start, stop).design.x)[0]
        sums = np.cumsum(self.fit(start, stop)[1][:, None] * axes, axis=0)[:-1, :, None]
        shares = np.cumsum(axes[:, :, None] * axes[:, None], axis=0)[:-1]
        # The ridge passes over directions that one side cannot identify.
        spread = shares - shares @ shares + 1e-12 * np.eye(axes.shape[1])
        return np.sum(sums * np.linalg.solve(spread, sums), axis=(1, 2))

    def first_split(self, start: int, stop: int) -> int:
        """The peak of the ``evidence``, as a start for ``refine``."""
        allowed = self.evidence(start, stop)[self.min_size - 1 : stop - start - self.min_size]
        return start + self.min_size + int(np.argmax(allowed))


def add_break(segments: Segments, breaks: tuple[int, ...]) -> tuple[int, ...] | None:
    """Split the regime that gains most, then refine every break between its neighbours.

    Returns ``None`` if no regime is long enough to split.
    """
    edges, size = [0, *breaks, len(segments.design)], segments.min_size
    options = []
    for start, stop in itertools.pairwise(edges):
        if stop - start >= 2 * size:
            split = segments.refine(start, segments.first_split(start, stop), stop)
            options.append((segments.cost(start, split, stop) - segments.cost(start, stop), split))
    if not options:
        return None
    edges = sorted([*edges, min(options)[1]])
    for _ in range(5):
        before = list(edges)
        for i in range(1, len(edges) - 1):
            left, right = edges[i - 1], edges[i + 1]
            # The steps may have dated a regime that is too short for the loss alone.
            if min(edges[i] - left, right - edges[i]) < size:
                continue
            starts = {edges[i], segments.first_split(left, right)}
            splits = sorted(segments.refine(left, start, right) for start in starts)
            edges[i] = min((segments.cost(left, split, right), split) for split in splits)[1]
        if edges == before:
            break
    return tuple(edges[1:-1])


def segmented_breaks(segments: Segments, count: int) -> tuple[int, ...]:
    """Breaks added one at a time: ``count`` of them, or as many as there is room for."""
    breaks: tuple[int, ...] = ()
    while len(breaks) < count and (more := add_break(segments, breaks)):
        breaks = more
    return breaks


def exact_breaks(segments: Segments, count: int) -> tuple[int, ...]:
    """The least squares breaks."""
    if count == 0:
        return ()
    design, min_size = segments.design, segments.min_size
    (n, p), levels = design.x.shape, _levels(count)
    check_memory(8.0 * n * (6 * (p + 1) ** 2 + 6 * levels), "ask for fewer breaks")
    table = _start(pad(design.y), pad(design.x), np.int32(n), most=levels)
    # Slices of about a second each let Ctrl-C through. Only whole regimes can end early.
    step = max(1, int(2e9 / (n * (p + 2) ** 3)))
    slices = [(a, min(a + step, n - min_size + 1)) for a in range(min_size, n - min_size + 1, step)]
    sizes = min_size, n - count * min_size

    def advance(columns: tuple[int, int]) -> None:
        nonlocal table
        table = _fill(jax.block_until_ready(table), count, sizes, *columns)

    run_tasks(advance, [*slices, (n, n + 1)], threads=False)
    return tuple(np.asarray(_best(table, n, count, min_size))[:count].tolist())


def scanned_breaks(segments: Segments, count: int) -> tuple[int, ...]:
    """The least squares breaks among dates that are proposed, and then refined."""
    design, size = segments.design, segments.min_size
    # Dates need be proposed only to within a third of the shortest regime.
    stride = 1 << max(min(size // 3, len(design) // 4096), 1).bit_length() - 1
    sizes = {"count": np.int32(count), "min_size": np.int32(size), "stride": stride}
    found = _scan(design.y, design.x, **sizes, most=_levels(count))
    return tuple(np.asarray(found)[:count].tolist())


def _levels(count: int) -> int:
    """Room for so many breaks. Nearby counts share a compilation."""
    return 1 << max(count - 1, 3).bit_length()


SEARCHES = {"exact": exact_breaks, "scan": scanned_breaks, "segmentation": segmented_breaks}
