"""Several devices, several processes, progress and interrupts."""

import io
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from jaxnsts._runtime import tasks


def worker(mode, prefix=()):
    command = [*prefix, sys.executable, "-m", "tests.runtime.device_worker", mode]
    root = Path(__file__).parents[2]
    return subprocess.run(command, capture_output=True, text=True, cwd=root, timeout=300)


def own_network():
    """A command prefix for a new network namespace with loopback up, where one can be made."""
    # The host's name decides which address the processes give each other.
    up = """
import fcntl, os, socket, struct, sys
set_flags, is_up = 0x8914, 1
fcntl.ioctl(socket.socket(), set_flags, struct.pack("16sh22x", b"lo", is_up))
socket.sethostname("localhost")
os.execv(sys.argv[1], sys.argv[1:])
"""
    prefix = ["unshare", "--map-root-user", "--net", "--uts", sys.executable, "-c", up]
    probe = [*prefix, sys.executable, "-c", ""]
    if shutil.which("unshare") and not subprocess.run(probe, capture_output=True).returncode:
        return prefix
    pytest.skip("cannot make a network namespace to keep the two processes on loopback")


@pytest.mark.slow
def test_three_devices_give_the_one_device_results():
    done = worker("local")
    assert '"devices": 3' in done.stdout, done.stderr


@pytest.mark.slow
def test_two_processes_agree_and_a_lost_one_is_an_error():
    done = worker("pair", own_network())
    assert done.stdout.count('"devices": 2') == 2, done.stderr
    assert "pvalue" not in done.stdout
    assert re.search(r"exit codes -?[1-9]\d* 0", done.stdout), done.stderr


def test_long_runs_show_progress(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(tasks, "PROGRESS_DELAY", -1.0)
    assert tasks.run_tasks(abs, range(40)) == list(range(40))
    assert "/40" in sys.stderr.getvalue()


def test_a_failed_task_stops_those_still_queued():
    started = []

    def task(number):
        started.append(number)
        if number == 0:
            raise ZeroDivisionError
        time.sleep(0.01)

    with pytest.raises(ZeroDivisionError):
        tasks.run_tasks(task, range(10_000))
    tasks.run_tasks(abs, range(2))
    assert len(started) < 10_000


def test_the_caller_does_a_few_tasks_itself_if_every_worker_is_busy():
    release, items = threading.Event(), range(tasks.cores())
    holders = [tasks.start_task(lambda: release.wait(60)) for _ in items]
    try:
        assert tasks.free_cores() == 1
        done = tasks.run_tasks(lambda item: (item, threading.get_ident()), items)
    finally:
        release.set()
    assert done == [(item, threading.get_ident()) for item in items]
    assert all(holder.result() for holder in holders)


def test_ctrl_c_stops_a_long_run():
    script = """
import signal, jaxnsts as nsts
signal.signal(signal.SIGINT, signal.default_int_handler)
flow = nsts.datasets.nile()["flow"]
nsts.stability_test(flow, window=3)
print("running", flush=True)
nsts.stability_test(flow, window=3, replicates=30_000_000)
print("finished")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline() == "running\n"
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert "finished" not in output
    assert "KeyboardInterrupt" in errors
