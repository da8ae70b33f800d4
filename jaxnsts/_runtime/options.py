"""Checks of the options that the regression procedures share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnsts._base.arguments import check_between, check_choice, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap import windows
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._solvers import bandwidths
from jaxnsts._solvers.losses import Loss

DEFAULT_RULES = Tuning()


def as_losses(loss: Loss | Sequence[Loss]) -> list[Loss]:
    """One loss per fit: from a loss, a list of them, or a loss with several levels."""
    losses: list[Loss] = []
    for item in loss if isinstance(loss, list | tuple) and loss else [loss]:
        if not isinstance(item, Loss):
            raise InputError(
                f"loss must be a loss such as Squared() or Quantile(0.5); got {item!r}"
            )
        leaves, structure = jax.tree.flatten(item)
        values = [np.ravel(leaf).astype(float).tolist() for leaf in np.broadcast_arrays(*leaves)]
        for row in zip(*values, strict=True) if values else [()]:
            losses.append(jax.tree.unflatten(structure, row))
            losses[-1].__post_init__()
    if not losses:
        raise InputError("loss must hold at least one level")
    return losses


def one_loss(loss: Loss) -> Loss:
    """The loss, for a procedure that takes just one."""
    first, *others = as_losses(loss)
    if others:
        raise InputError("this procedure takes one loss at a time")
    return first


def check_tuning(
    n: int,
    window: int | str | None,
    bandwidth: float | str | None = None,
    rules: Tuning = DEFAULT_RULES,
) -> Tuning:
    """Each is a number, a rule's name, or ``None`` for the one in ``rules``."""
    given: dict[str, Any] = {}
    if window is None or isinstance(window, str):
        rule = window or rules.window_rule
        given["window_rule"] = check_choice("window (if not a number)", rule, windows.RULES)
    else:
        why = f"(half of the {n} rows)"
        given["window"] = np.int32(check_integer("window", window, 1, n // 2, why))
    if bandwidth is None or isinstance(bandwidth, str):
        rule = bandwidth or rules.bandwidth_rule
        given["bandwidth_rule"] = check_choice(
            "bandwidth (if not a number)", rule, bandwidths.RULES
        )
    else:
        given["bandwidth"] = check_between("bandwidth", bandwidth, 0)
    return Tuning(**given)


def plain(value: Any, kind: Callable[[Any], Any] = float) -> Any:
    """A chosen tuning value as a Python number, or ``None`` where it does not apply."""
    return kind(np.asarray(value)) or None
