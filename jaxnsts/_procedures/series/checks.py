"""Checks and messages that the single-series procedures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxnsts._base.arguments import check_integer
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.resampling import SHORTEST_BLOCK
from jaxnsts._bootstrap.sharding import Devices, resolve_devices
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label
from jaxnsts._runtime.run import check_replicates, check_status, seed_words


def check_block(block: Any, n: int) -> int | None:
    """The block length, if one is given; it must leave two full blocks."""
    if block is None:
        return None
    return check_integer("block", block, SHORTEST_BLOCK, n // 2, f"for {n} rows")


def bootstrap_settings(used: bool, replicates: int, seed: int, devices: Devices) -> dict[str, Any]:
    """The bootstrap's settings as a result reports them. They are checked even when not used."""
    seed_words(seed)
    resolve_devices(devices)
    settings = {"replicates": check_replicates(replicates), "seed": int(seed)}
    return settings if used else dict.fromkeys(settings)


def check_blocks(
    status: Any, design: Design, residuals: Any, block: int, details: Mapping[Status, str]
) -> None:
    """``check_status``, saying where ``residuals`` are constant if that is the trouble."""
    if status == Status.CONSTANT_BLOCK:
        values = np.asarray(residuals)[: len(design) // block * block]
        start = int(np.ptp(values.reshape(-1, block), axis=1).argmin()) * block
        first, last = (format_label(design.labels[i]) for i in (start, start + block - 1))
        message = (
            f"the series tested is constant over the whole block from {first} to {last} "
            f"(block={block}), so the block has no variance to normalize by; use a block longer "
            "than the longest run of equal values, or leave that stretch out"
        )
        details = {**details, Status.CONSTANT_BLOCK: message}
    check_status(status, details)
