"""Run by test_devices.py, in processes that have several CPU devices or join each other."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxnsts as nsts
from jaxnsts import core, simulate
from tests import oracles

Y, X = oracles.regression(0)


def experiment(key):
    return simulate.locally_stationary(key, 20, ar=0.5)[0]


def results(devices):
    key = jax.random.key(1)
    table = nsts.screen(np.column_stack([Y, X[:, 1:]]), replicates=99, devices=devices)
    return {
        "core": core.gradient_test(key, Y, X, window=4, replicates=700, devices=devices).draws,
        "public": nsts.stability_test(Y, replicates=1500, devices=devices).draws,
        "screen": table["pvalue"].to_numpy(),
        "monte_carlo": simulate.monte_carlo(key, experiment, 11, devices=devices),
    }


def compare():
    one, many = results(None), results("all")
    for name, expected in one.items():
        np.testing.assert_allclose(many[name], expected, rtol=1e-12 if name == "public" else 1e-5)
    print(json.dumps({"devices": jax.device_count(), "compared": list(one)}), flush=True)


def member(port, number):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, heartbeat_timeout_seconds=10
    )
    compare()
    if number == 1:
        os._exit(0)  # this process is now lost
    print("pvalue", nsts.stability_test(Y, seed=1, devices="all").pvalue)


def pair():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    commands = [[sys.executable, "-m", __spec__.name, str(port), str(i)] for i in range(2)]
    members = [subprocess.Popen(command) for command in commands]
    try:
        print("exit codes", *(process.wait(timeout=240) for process in members))
    finally:
        for process in members:
            process.kill()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["local"]:
            jax.config.update("jax_num_cpu_devices", 3)
            compare()
            with jax.set_mesh(jax.make_mesh((3, 1), ("a", "b"))):
                meshed = results("all")
            for name, expected in results("all").items():
                np.testing.assert_allclose(meshed[name], expected, rtol=1e-5)
        case ["pair"]:
            pair()
        case [port, number]:
            member(port, int(number))
