"""Has this regression changed?"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import Draw, bootstrap_pvalue
from jaxnsts._bootstrap.multipliers import KINDS
from jaxnsts._bootstrap.sandwich import VARIANTS
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.constraints import parse_constraints
from jaxnsts._data.design import Design, build_design
from jaxnsts._results import plots
from jaxnsts._results.base import ChangeResult, on_first_use
from jaxnsts._runtime.draws import run_bootstrap
from jaxnsts._runtime.options import as_losses, bandwidth_options, plain, window_options
from jaxnsts._runtime.run import check_memory, check_replicates, in_float64, pad, quick_jit
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts.core._stability.coefficient import prepare_coefficient
from jaxnsts.core._stability.cusum import draw_cusum
from jaxnsts.core._stability.gradient import prepare_gradient
from jaxnsts.core._stability.partial_fits import draw_splits
from jaxnsts.core._stability.shared import NORMS, PREPARE_OPTIONS, Prepared, peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PREPARE: dict[str, Callable[..., Prepared]] = {
    "gradient": prepare_gradient,
    "coefficient": prepare_coefficient,
}
_DETAILS = {
    Status.LOCALLY_SINGULAR: "no split leaves regressors of full rank on both sides (is a dummy "
    'a single step, or nonzero in few rows?); use method="gradient", or drop that term',
    Status.NO_VARIATION: "the tested terms fit their rows exactly, so their scores are all zero",
}


class StabilityResult(ChangeResult):
    """A test of constant coefficients.

    ``params`` are the whole sample's estimates. For the coefficient test, ``shifts`` has each
    coefficient's weighted change across each split, in comparable units. For several losses,
    ``by_loss`` has each one's p-value, alone and adjusted for testing them all.
    """

    params: pd.Series | pd.DataFrame
    shifts: pd.DataFrame | None = None
    by_loss: pd.DataFrame | None = None
    _unlisted: ClassVar[tuple[str, ...]] = ("draws", "shifts")

    def _findings(self) -> list[tuple[str, str]]:
        if self.shifts is None or self.shifts.shape[1] == 1:
            return super()._findings()
        moves = self.shifts.iloc[self.shifts.index.get_loc(self.break_label)]
        term = moves.abs().idxmax()
        direction = "up" if moves[term] > 0 else "down"
        return [*super()._findings(), ("moved most there", f"{term} ({direction})")]

    def _tables(self) -> list[pd.DataFrame]:
        return [] if self.by_loss is None else [self.by_loss]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the process against its 5% critical value, with any ``shifts`` beneath it."""
        ax = super().plot(ax)
        shifts = self.shifts
        if shifts is not None and shifts.shape[1] > 1:
            times = plots.time_axis(ax, self.labels)[self.labels.get_indexer(shifts.index)]
            sizes = shifts.abs()
            if self.norm == "euclidean":
                # Shifts are in standard errors; bring them to the process's units.
                sizes *= self.statistic / (sizes.max(axis=None) or 1)
            for number, (term, size) in enumerate(sizes.items(), start=1):
                ax.plot(times, size, color=f"C{number}", linewidth=0.9, label=f"shift in {term}")
            plots.legend(ax)
        return ax


@in_float64
def stability_test(
    model: Any,
    data: Any = None,
    *,
    loss: Loss | Sequence[Loss] = SQUARED,
    method: str | None = None,
    constraints: Any = None,
    terms: str | int | Sequence[str | int] | None = None,
    window: int | str | None = None,
    bandwidth: float | str | None = None,
    norm: str | None = None,
    multipliers: str | None = None,
    variant: str = "robust",
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> StabilityResult:
    """Test whether a regression's coefficients changed, while its noise is free to change.

    Parameters
    ----------
    model, data
        A formula and a table; ``y`` and ``X``, used as given; or one series, to test its mean.
    loss
        A loss. Several, or ``Quantile([0.1, 0.5, 0.9])``, are tested jointly.
    method
        ``"gradient"`` (Wu and Zhou, 2018) or ``"coefficient"`` (Zhou, 2015), which is the default
        with constraints.
    constraints
        Such as ``"a >= 0, a + b <= 1"``, or ``(A, r)`` for ``A @ beta >= r``.
    terms
        The terms to test; by default all.
    window
        The bootstrap's block length, or the rule ``"adaptive"`` or ``"volatility"``.
    bandwidth
        For the curvature of losses other than squared, in the response's units; or the rule
        ``"silverman"``, ``"volatility"`` or ``"cv"``.
    norm, multipliers
        ``"standardized"`` or ``"euclidean"``; ``"rademacher"`` or ``"gaussian"``.
    variant
        ``"robust"`` takes the first choice of each of the last four options. ``"paper"`` takes
        the second.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.stability_test("flow ~ 1", nsts.datasets.nile(), time="year")
    >>> result.break_label, result.pvalue < 0.01
    (1898, True)
    """
    design = build_design(model, data, time=time, missing=missing)
    n, p = design.x.shape
    paper = check_choice("variant", variant, VARIANTS) == "paper"
    losses = as_losses(loss)
    limits = parse_constraints(constraints, design.names, "constraints")
    method = method or ("gradient" if limits is None else "coefficient")
    prepare = quick_jit(_PREPARE[check_choice("method", method, _PREPARE)], *PREPARE_OPTIONS)
    draw: Draw = draw_cusum if method == "gradient" else draw_splits
    if limits is not None and method == "gradient":
        raise InputError('the gradient test takes no constraints; use method="coefficient"')
    multipliers = check_choice("multipliers", multipliers or KINDS[paper], KINDS)
    replicates = check_replicates(replicates, len(losses))
    columns = None if terms is None else design.columns(terms)
    options = {
        "norm": check_choice("norm", norm or list(NORMS)[paper], NORMS),
        "terms": columns,
        **window_options(window, n, "volatility" if paper else "adaptive"),
        **bandwidth_options(bandwidth, "volatility" if paper else "silverman"),
    }
    if method == "coefficient":
        options["constraints"] = limits and limits.pair
        k = 0 if limits is None else len(limits.bounds)
        check_memory(8.0 * n * (16 * (p + k) ** 2 + 60 * k), 'use method="gradient" or fewer terms')
    check_memory(8.0 * n * (len(losses) + 2) * (6 * p + 10), "use fewer rows, terms or losses")

    y, x = pad(design.y), pad(design.x)

    parts = [prepare(y, x, each, length=np.int32(n), **options) for each in losses]
    run: dict[str, Any] = {"seed": seed, "replicates": replicates, "devices": devices}
    run |= {"branching": limits is not None, "multipliers": multipliers, "details": _DETAILS}
    draws = [run_bootstrap(draw, part.setup, status=part.status, **run) for part in parts]
    windows = tuple(plain(part.window, int) for part in parts)
    widths = tuple(plain(part.bandwidth) for part in parts)
    settings = {
        "method": method,
        "loss": losses[0] if len(losses) == 1 else tuple(losses),
        "constraints": limits and str(limits),
        "terms": None if columns is None else tuple(design.names[j] for j in columns),
        "window": windows[0] if len(set(windows)) == 1 else windows,
        "bandwidth": widths[0] if len(set(widths)) == 1 else widths,
        "norm": options["norm"],
        "multipliers": multipliers,
        "variant": variant,
        "replicates": replicates,
        "seed": seed,
    }
    return _result(design, losses, parts, np.stack(draws), settings)


def _labelled(process: np.ndarray, labels: pd.Index, searched: np.ndarray) -> pd.Series:
    return pd.Series(process[searched], labels[searched], name="process")


def _result(
    design: Design,
    losses: list[Loss],
    parts: list[Prepared],
    draws: np.ndarray,
    settings: dict[str, Any],
) -> StabilityResult:
    n = len(design)
    masks = np.array([np.asarray(part.searched)[:n] for part in parts])
    processes = np.where(masks, [np.asarray(part.process)[:n] for part in parts], 0)
    params = np.array([np.asarray(part.params) for part in parts])
    extras: dict[str, Any] = {"params": on_first_use(pd.Series, params[0], list(design.names))}
    if len(parts) > 1:
        # Dividing by each loss's typical draw gives all an equal say in the maximum.
        typical = draws.mean(axis=1, keepdims=True)
        typical[typical == 0] = 1
        statistics, names = processes.max(axis=1), [repr(loss) for loss in losses]
        alone = bootstrap_pvalue(statistics, draws)
        processes, draws = processes / typical, draws / typical
        breaks = [design.labels[peak(*pair) - 1] for pair in zip(processes, masks, strict=True)]
        columns = {"statistic": statistics, "pvalue": alone}
        columns["adjusted_pvalue"] = bootstrap_pvalue(processes.max(axis=1), draws.max(axis=0))
        extras["by_loss"] = pd.DataFrame(columns | {"break_label": breaks}, index=names)
        extras["params"] = pd.DataFrame(params.T, pd.Index(design.names), names)
    process, searched, draws = processes.max(axis=0), masks.any(axis=0), draws.max(axis=0)
    if len(parts) == 1 and parts[0].shifts is not None:
        shifts = np.asarray(parts[0].shifts)[:n][searched]
        extras["shifts"] = pd.DataFrame(shifts, design.labels[searched], pd.Index(design.names))
    tested = settings["terms"]
    subject = "the coefficients" if tested is None else f"the coefficient of {' or '.join(tested)}"
    return StabilityResult(
        title=f"{settings['method'].capitalize()} test of stability",
        settings=settings,
        statistic=float(process.max()),
        pvalue=float(bootstrap_pvalue(process.max(), draws)),
        draws=draws,
        process=on_first_use(_labelled, process, design.labels, searched),
        break_index=int(peak(process, searched)),
        _design=design,
        _claim=f"a change in {'the level' if design.names == ('Intercept',) else subject}",
        **extras,
    )
