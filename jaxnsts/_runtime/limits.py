"""What this process may use of the machine, the container, the job and the device."""

import contextlib
import functools
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxnsts._base.errors import InputError

ROOT = Path("/")


@functools.cache
def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _groups("cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        if len(share := _numbers(folder / "cpu.max") or old) == 2:
            counts.append(math.ceil(share[0] / share[1]))
    return min(counts)


def check_memory(needed: float, remedy: str) -> None:
    """Refuse at once work that needs more bytes than the machine, job or device has."""
    if needed < 2**28:
        return
    import psutil

    limits = [(psutil.virtual_memory().total, "this machine")]
    for folder in _groups("memory"):
        found = _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        limits += [(limit, "this job") for limit in found]
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        limits.append((limit, "the device"))
    limit, owner = min(limits)
    if needed > limit:
        raise InputError(
            f"this needs about {needed / 2**30:,.1f} GB of memory, over {owner}'s limit of "
            f"{limit / 2**30:,.1f} GB; {remedy}"
        )


def maps_used() -> float:
    """The share of Linux's limit on memory maps that this process has reached; elsewhere 0."""
    with contextlib.suppress(OSError, IndexError):
        used = (ROOT / "proc/self/maps").read_bytes().count(b"\n")
        return used / _numbers(ROOT / "proc/sys/vm/max_map_count")[0]
    return 0.0


@functools.cache
def instructions() -> str:
    """Differs between processors that might not run each other's compiled code."""
    with contextlib.suppress(OSError), (ROOT / "proc/cpuinfo").open(errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def default_device() -> jax.Device:
    """Where this thread's computations go."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and all above it, in either version."""
    with contextlib.suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text("utf-8", "replace").splitlines():
            _, names, path = line.split(":", 2)
            if not names or controller in names.split(","):
                top, own = ROOT / "sys/fs/cgroup" / (names and controller), Path(path.lstrip("/"))
                yield from (top / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Those in a file; none if it is missing or sets no limit."""
    with contextlib.suppress(OSError):
        words = path.read_bytes().split()
        if all(word.isdigit() for word in words):
            return [int(word) for word in words]
    return []
