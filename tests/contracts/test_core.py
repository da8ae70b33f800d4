"""What every public core function promises. Each compiled program tests several promises."""

import functools
import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxnsts import core
from tests.contracts.core_calls import CALLS, VARIANTS, N, X, Y

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
EVERY = CALLS | VARIANTS
YS, TS = np.stack([Y, Y + np.sin(np.arange(N)) + 2 * (np.arange(N) > 40)]), np.array([0.3, 0.36])


def keys():
    return jax.random.split(jax.random.key(0))


def large_steps(name):
    takes = inspect.signature(getattr(core, name.split(",")[0])).parameters
    return {"time_blocked": True} if "time_blocked" in takes else {}


def named(result):
    fields = result._asdict() if isinstance(result, tuple) else {"point": result}
    return {name: value for name, value in fields.items() if name != "iterations"}


@functools.cache
def plainly(name):
    """Two separate calls, stacked. The second, on new values, may trace nothing."""
    call, rows = CALLS[name], [[keys()[i], *map(jnp.asarray, (YS[i], X, TS[i]))] for i in (0, 1)]
    first = call(*rows[0])
    with jax.no_tracing():
        second = call(*rows[1])
    assert not np.any(getattr(first, "status", 0))
    return named(jax.tree.map(lambda *parts: np.stack(parts), first, second))


def assert_same(found, name, tolerance):
    for field, expected in plainly(name).items():
        assert np.isfinite(expected).all(), field
        margin = tolerance * np.abs(expected).max(initial=0)
        np.testing.assert_allclose(named(found)[field], expected, 0, margin, err_msg=field)


def sharded(call):
    """A scan over each shard's keys, responses and tuning values; the design is not sharded."""
    mesh = Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("series", "idle"))
    own, whole = PartitionSpec("series"), PartitionSpec()

    def shard(keys, ys, x, ts):
        return jax.lax.scan(lambda x, r: (x, call(r[0], r[1], x, r[2])), x, (keys, ys, ts))[1]

    return jax.shard_map(shard, mesh=mesh, in_specs=(own, own, whole, own), out_specs=own)


def test_every_function_is_called():
    assert set(CALLS) == {name for name in core.__all__ if name.islower()}


@pytest.mark.parametrize("name", CALLS)
def test_exported_vmap_with_an_accelerators_steps(name):
    batch = jax.vmap(functools.partial(CALLS[name], **large_steps(name)), (0, 0, None, 0))
    exported = jax.export.export(jax.jit(batch), platforms=["cpu", "cuda"])(keys(), YS, X, TS)
    lines = exported.mlir_module().splitlines()
    # Callbacks and LAPACK, whose batched calls deadlock, would both be custom calls.
    assert not [line for line in lines if "custom_call" in line and "threefry" not in line]
    assert all("HIGHEST" in line for line in lines if "stablehlo.dot_general" in line)
    # Normal multipliers are made in float32, whose last bit depends on the compiled code.
    assert_same(exported.call(keys(), YS, X, TS), name, 1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_scan_in_shard_map_with_float32_and_legacy_keys(name):
    data = [np.float32(values) for values in (YS, X, TS)]
    found = jax.jit(sharded(CALLS[name]))(jax.random.key_data(keys()), *data)
    assert {leaf.dtype for leaf in jax.tree.leaves(found) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    }
    assert_same(found, name, 2e-3)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_lower_under_shard_map(name):
    call = jax.jit(sharded(functools.partial(VARIANTS[name], **large_steps(name))))
    assert "lapack" not in call.lower(keys(), YS, X, TS).as_text()


@pytest.mark.parametrize("name", [name for name in EVERY if name != "find_breaks"])
def test_derivatives_in_both_modes_and_to_second_order(name):
    def summed(*inputs):
        fields = named(EVERY[name](keys()[0], *inputs))
        floats = {field: value for field, value in fields.items() if value.dtype.kind == "f"}
        mixed = [jnp.cos(jnp.arange(v.size, dtype=float)) @ v.ravel() for v in floats.values()]
        return sum(mixed), floats

    @jax.jit
    def along(step):
        moved = [value + step * change for value, change in zip(at, direction, strict=True)]
        return jax.jvp(jax.value_and_grad(summed, (0, 1, 2), has_aux=True), moved, direction)

    rng, at = np.random.default_rng(0), (Y, X, TS[0])
    direction = [np.asarray(rng.normal(size=np.shape(value))) for value in at]
    (_, gradient), slopes = along(0.0)
    ahead, behind = along(1e-6)[0], along(-1e-6)[0]
    differences = jax.tree.map(lambda a, b: np.asarray(a - b) / 2e-6, ahead, behind)

    def check(path, slope, expected):
        margin = 1e-4 * np.abs(expected).max(initial=0) + 1e-6
        np.testing.assert_allclose(slope, expected, 0, margin, False, jax.tree_util.keystr(path))

    jax.tree.map_with_path(check, slopes, differences)
    reverse = sum(np.sum(part * change) for part, change in zip(gradient, direction, strict=True))
    assert abs(reverse) > 1e-3
    assert reverse == pytest.approx(float(differences[0][0]), rel=1e-4)


def test_batches_on_two_threads_do_not_hang():
    script = """
import concurrent.futures, jax, numpy as np
from jaxnsts import core
ys, xs = np.random.default_rng(0).normal(size=(2, 1200, 96, 3))
def one(ys, x):
    return [core.gradient_test(jax.random.key(0), y, x, replicates=9).status for y in ys.T]
run = jax.jit(jax.vmap(one)).lower(ys, xs).compile()
with concurrent.futures.ThreadPoolExecutor(2) as pool:
    print(sum(pool.map(lambda _: np.count_nonzero(np.array(run(ys, xs)) == 0), range(4))))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=600)
    assert int(done.stdout) == 4 * 3 * 1200


@pytest.mark.parametrize("name", [*CALLS, "mean_interval, blocks"])
def test_vmap_in_shard_map_traces(name):
    mesh, own = Mesh(np.array(jax.devices()[:1]), ("series",)), PartitionSpec("series")
    batch = jax.vmap(lambda y, t: EVERY[name](keys()[0], y, X, t))
    found = jax.eval_shape(jax.shard_map(batch, mesh=mesh, in_specs=own, out_specs=own), YS, TS)
    assert {len(leaf) for leaf in jax.tree.leaves(found)} == {len(YS)}
