"""Checks and messages that the single-series procedures share."""

from typing import Any

import numpy as np

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.resampling import SHORTEST_BLOCK
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label


def check_block(block: Any, n: int) -> int | None:
    """The block length, if one is given; it must leave two full blocks."""
    if block is None:
        return None
    return check_integer("block", block, SHORTEST_BLOCK, n // 2, f"for {n} rows")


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
        "than the longest run of equal values, or leave that stretch out"
    )
    return {Status.CONSTANT_BLOCK: message}
