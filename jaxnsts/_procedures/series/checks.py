"""Checks, messages and tuning ranges that the single-series procedures share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.resampling import SHORTEST_BLOCK
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label
from jaxnsts._results.sensitivity import Dial, around
from jaxnsts._runtime.options import check_candidates
from jaxnsts.core._series.block_length import RULES


def check_block(block: Any, n: int) -> int:
    """One block length; it must leave two full blocks."""
    return check_integer("block", block, SHORTEST_BLOCK, n // 2, f"for {n} rows")


def check_blocks(block: Any, n: int) -> tuple[Any, str]:
    """``None``, one block length or a rule's candidates; and the rule."""
    return check_candidates("block", block, lambda each: check_block(each, n), RULES, "auto")


def check_trim(trim: Any) -> float:
    """The share of the sample that is left out at each end."""
    return check_between("trim", trim, 0, 0.5)


def block_dial(block: int, n: int, turn: Callable[..., Any]) -> Dial:
    """``turn(name, values)`` runs the procedure again."""
    candidates = around(block, SHORTEST_BLOCK, n // 2, whole=True)
    return Dial(block, candidates, lambda each: check_block(each, n), partial(turn, "block"))


def trim_dial(trim: float, turn: Callable[..., Any]) -> Dial:
    """The same for the trim."""
    return Dial(trim, (0.025, 0.05, 0.1, 0.15, 0.2, 0.25), check_trim, partial(turn, "trim"))


def constant_block(status: Any, design: Design, residuals: Any, block: int) -> dict[Status, str]:
    """The details that say where ``residuals`` are constant, if that is the trouble."""
    if status != Status.CONSTANT_BLOCK:
        return {}
    values = np.asarray(residuals)[: len(design) // block * block]
    start = int(np.ptp(values.reshape(-1, block), axis=1).argmin()) * block
    first, last = (format_label(design.labels[i]) for i in (start, start + block - 1))
    message = (
        f"the series tested is constant over the whole block from {first} to {last} "
        f"(block={block}), so the block has no variance to normalize by; use a block longer "
        "than the longest run of equal values, leave that stretch out, or use "
        "stability_test, which takes rare counts"
    )
    return {Status.CONSTANT_BLOCK: message}
