"""Start to watch a regression."""

from typing import Any

import numpy as np

from jaxnsts._base.arguments import check_between, check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._procedures.monitoring.model import read_history
from jaxnsts._procedures.monitoring.result import MonitorResult, result_of
from jaxnsts._procedures.monitoring.watch import first_watch
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts.core._monitoring.baseline import check_loss


@in_float64
def monitor(
    model: Any,
    history: Any = None,
    *,
    alpha: float = 0.05,
    loss: Loss = SQUARED,
    time: Any = None,
    missing: str = "raise",
    check_history: bool = True,
    replicates: int = 1999,
    seed: int = 0,
) -> MonitorResult:
    """Learn a regression from its history; the result's ``update`` then watches new rows.

    If the coefficients stay as they are, the chance of ever raising an alarm is about ``alpha`` or
    less, however often you look, and though the noise's variance and dependence change.

    Parameters
    ----------
    model, history
        A formula and a table; ``y`` and ``X``, used as given; or one series, to watch its mean.
        The formula may hold column names, arithmetic and the documented helpers.
    loss
        ``Squared``, ``Huber`` or ``Quantile``.
    check_history
        Whether to look for a change in the history, with ``find_breaks`` at the 1% level. One that
        is found gives a warning and the result's ``stable_from``.
    replicates, seed
        For that check. The monitor itself draws nothing.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> nile = nsts.datasets.nile()
    >>> watch = nsts.monitor("flow ~ 1", nile[:25], time="year")
    >>> watch = watch.update(nile[25:])
    >>> watch.alarm, watch.break_label
    (True, 1898)
    """
    settings = check_settings(loss, alpha, missing, check_history, replicates, seed)
    return result_of(first_watch(*read_history(model, history, time, missing), settings))


def check_settings(
    loss: Any, alpha: Any, missing: Any, check_history: Any, replicates: Any, seed: Any
) -> dict[str, Any]:
    """A monitor's options, from its user or from a file."""
    if not isinstance(check_history, bool | np.bool_):
        raise InputError(f"check_history must be True or False; got {check_history!r}")
    return {
        "loss": check_loss(one_loss(loss)),
        "alpha": check_between("alpha", alpha, 1e-15, 1),
        "missing": check_choice("missing", missing, ("raise", "drop")),
        "check_history": bool(check_history),
    } | Run(replicates, seed).settings()
