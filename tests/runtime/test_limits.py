"""The limits of a container, a batch job and a device, read from a mock system."""

from types import SimpleNamespace

import pytest

import jaxnsts as nsts
from jaxnsts._runtime import limits

GB = 2**30
SYSTEMS = {
    "container": ("0::/", {"cpu.max": "50000 100000", "memory.max": GB}),
    "nested job": (
        "0::/slurm/job/step",
        {
            "slurm/job/cpu.max": "100000 100000",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/memory.max": GB,
            "slurm/job/step/memory.max": "max",
        },
    ),
    "first version": (
        "4:memory:/job/step\n2:cpu,cpuacct:/job",
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 100000,
            "cpu/job/cpu.cfs_period_us": 100000,
            "memory/job/memory.limit_in_bytes": GB,
        },
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_quotas_are_respected(system, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert limits.cores.__wrapped__() == 64
    groups, files = SYSTEMS[system]
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits.cores.__wrapped__() == 1
    limits.check_memory(GB / 2, "")
    with pytest.raises(nsts.InputError, match=r"this job's limit of 1\.0 GB; use less"):
        limits.check_memory(2 * GB, "use less")


def test_a_request_too_large_for_the_device_is_refused(monkeypatch):
    limits.check_memory(GB, "")
    small = SimpleNamespace(memory_stats=lambda: {"bytes_limit": GB // 2})
    monkeypatch.setattr(limits, "default_device", lambda: small)
    with pytest.raises(nsts.InputError, match=r"the device's limit of 0\.5 GB"):
        limits.check_memory(GB, "")


def test_memory_maps_are_counted_against_their_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    assert limits.maps_used() == 0
    for name, text in {"self/maps": "a map\n" * 30, "sys/vm/max_map_count": "40\n"}.items():
        (tmp_path / "proc" / name).parent.mkdir(parents=True)
        (tmp_path / "proc" / name).write_text(text)
    assert limits.maps_used() == 0.75
