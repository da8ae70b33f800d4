"""Several devices, several processes, GPU lowering, progress and interrupts."""

import io
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxnsts import core
from jaxnsts._bootstrap.limit_law import draw_estimates, limit_law
from jaxnsts._runtime import tasks
from tests import oracles

Y, X = (np.float32(values) for values in oracles.regression(0))
POSITIVE = (np.eye(3)[1:], np.zeros(2))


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


def test_three_devices_give_the_one_device_results():
    done = worker("local")
    assert '"devices": 3' in done.stdout, done.stderr


def test_two_processes_agree_and_a_lost_one_is_an_error():
    done = worker("pair", own_network())
    assert done.stdout.count('"devices": 2') == 2, done.stderr
    assert "pvalue" not in done.stdout
    assert re.search(r"exit codes -?[1-9]\d* 0", done.stdout), done.stderr


KEY = jax.random.key(0)
PIPELINES = {
    "gradient": lambda y, x: core.gradient_test(KEY, y, x, core.Huber(), time_blocked=True),
    "coefficient": lambda y, x: core.coefficient_test(
        KEY, y, x, constraints=POSITIVE, time_blocked=True
    ),
    "fit": lambda y, x: core.fit(y, x, core.Quantile(0.5), constraints=POSITIVE),
    "project": lambda y, x: core.project(y[:3], np.eye(3, dtype="float32") + x[0, 0], POSITIVE),
    "covariance": core.covariance,
    "projected": lambda y, x: core.projected_draws(KEY, y, x, constraints=POSITIVE),
    "linear": lambda y, x: core.linear_test(KEY, y, x, hypothesis=POSITIVE, method="wald"),
    "breaks": lambda y, x: core.date_breaks(y, x, n_breaks=2, min_size=10),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_pipeline_lowers_for_cuda_at_full_precision(name):
    module = jax.export.export(jax.jit(PIPELINES[name]), platforms=["cuda"])(Y, X).mlir_module()
    assert "callback" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def test_projected_draws_make_no_lapack_call():
    """Chunks run on every core at once, which deadlocks JAX's batched LAPACK calls."""
    law = limit_law(np.eye(3, dtype="float32"), X[:3], X[:2], np.ones(2, "float32"))
    text = jax.jit(draw_estimates).lower(law, X.T).as_text()
    assert "while" in text
    assert "lapack" not in text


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
