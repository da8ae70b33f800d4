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


def check_candidates(
    name: str, value: Any, check: Callable[[Any], Any], rules: Sequence[str], usual: str
) -> tuple[Any, str]:
    """A tuning option as its value and its rule; ``check`` vets each number.

    A number is used as it is. A name, or ``None`` for the ``usual`` one, picks the rule and gives
    no value. A list gives the rule a sorted array of candidates, and may hold the rule's name.
    """
    if value is None:
        return None, check_choice(name, usual, rules)
    listed = isinstance(value, list | tuple | range) or np.ndim(value) > 0
    items = list(value) if listed else [value]
    names = [item for item in items if isinstance(item, str)]
    numbers = np.unique([check(item) for item in items if not isinstance(item, str)])
    rule = check_choice(f"{name} (if not a number)", names[0] if names else usual, rules)
    if listed and (len(names) > 1 or not len(numbers)):
        raise InputError(f"a list for {name} needs numbers, and at most one rule; got {value!r}")
    return numbers if len(numbers) > 1 else numbers[0] if len(numbers) else None, rule


def offered(**values: Any) -> dict[str, tuple]:
    """Those of the checked ``values`` that are lists of candidates, as a result keeps them."""
    return {name: tuple(each.tolist()) for name, each in values.items() if np.ndim(each)}


def check_window(window: Any, n: int) -> np.int32:
    """A block length for the bootstrap of ``n`` rows."""
    return np.int32(check_integer("window", window, 1, n // 2, f"(half of the {n} rows)"))


def check_bandwidth(bandwidth: Any) -> float:
    """A bandwidth in the response's units."""
    return check_between("bandwidth", bandwidth, 0)


def check_tuning(
    n: int, window: Any, bandwidth: Any = None, rules: Tuning = DEFAULT_RULES
) -> Tuning:
    """Each is as in ``check_candidates``; the usual rules are those in ``rules``."""
    window, window_rule = check_candidates(
        "window", window, lambda each: check_window(each, n), windows.RULES, rules.window_rule
    )
    bandwidth, bandwidth_rule = check_candidates(
        "bandwidth", bandwidth, check_bandwidth, bandwidths.RULES, rules.bandwidth_rule
    )
    return Tuning(window, bandwidth, window_rule, bandwidth_rule)


def plain(value: Any, kind: Callable[[Any], Any] = float) -> Any:
    """A chosen tuning value as a Python number, or ``None`` where it does not apply."""
    return kind(np.asarray(value)) or None
