"""NumPy gives a traced program's results as XLA does, or declines it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import log_ndtr

import jaxnsts as nsts
from jaxnsts._base.arrays import smallest
from jaxnsts._runtime import compiling, programs
from jaxnsts._runtime.interpreter.program import TESTED_BELOW, interpreted
from jaxnsts._runtime.run import as_key, own_settings
from tests import oracles

pytestmark = pytest.mark.skipif(
    jax.__version_info__ >= TESTED_BELOW, reason="raise TESTED_BELOW if these pass on this JAX"
)
EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 2.5, -2.5, 2.5, 3e9, -3e9, 1e30, 0.5])
WHOLE = np.array([7, -7, 0, 2, -2, 1, -1, 33, 2**31 - 1, 5, -100, 3], np.int32)
TABLE = np.random.default_rng(0).normal(size=(4, 5, 3))


def same_as_xla(function, *args):
    with own_settings(), jax.numpy_rank_promotion("allow"):
        compiled = jax.jit(function)
        program = pickle.loads(pickle.dumps(interpreted(compiled.trace(*args))))
        found, expected = program(*args), compiled(*args)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if np.dtype(ours.dtype).kind in "iub":
            np.testing.assert_array_equal(ours, theirs)
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e3 * np.finfo(ours.dtype).eps)


def test_floats_at_the_edges():
    def values(x):
        y = x[::-1]
        plain = jnp.sign, jnp.round, jnp.floor, jnp.cbrt, lax.rsqrt, jnp.log1p, jnp.isfinite
        pairs = jnp.maximum, jnp.minimum, jnp.fmod, jnp.arctan2, jnp.divide, jnp.less_equal
        whole = [x.astype(kind) for kind in (jnp.int32, jnp.uint32, jnp.int64, bool, jnp.float32)]
        order = jnp.sort(x), jnp.argsort(x), jnp.searchsorted(jnp.sort(x), y), lax.top_k(-x, 12)
        ends = x.max(), x.argmin(), smallest(x), lax.cummax(x[1:], reverse=True), x[:0].sum()
        rest = x**-2, x[5:8].astype(jnp.float32) ** 2.0, jnp.frexp(x[3:]), log_ndtr(x[3:8])
        return [f(x) for f in plain], [f(x, y) for f in pairs], whole, order, ends, rest

    same_as_xla(values, EDGES)


def test_masks_and_long_sums_in_float32():
    def values(x, tenths):
        return x * (x < 5), (x < 5) * x, jnp.cumsum(tenths), tenths.reshape(-1, 2).sum(axis=0)

    same_as_xla(values, EDGES[:2], np.full(60_000, 0.1, np.float32))


def test_integers_at_the_edges():
    def values(a, b):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        pairs = lax.div, lax.rem, jnp.floor_divide, jnp.mod, lax.add, lax.mul, *shifts
        sums = a.sum(dtype=a.dtype), jnp.cumsum(a, dtype=a.dtype), lax.population_count(a)
        return [f(a[:, None] + 0 * b, b + 0 * a[:, None]) for f in pairs], sums, a[0] // b[2]

    same_as_xla(values, WHOLE, WHOLE)
    same_as_xla(values, WHOLE.astype(np.uint32), WHOLE.astype(np.uint32))


@pytest.mark.parametrize("mode", ["clip", "fill"])
def test_indices_inside_and_outside(mode):
    def values(x, i):
        found = []
        for where in (i, (slice(1, 3), i), (i[:, None], i[None, :4]), (i, slice(None), i), i[0]):
            at, part = x.at[where], x.at[where].get(mode=mode)
            found += [part, at.add(1.5, mode=mode), at.max(0, mode=mode), at.set(9, mode=mode)]
        rows = i[:4], i[4:8]
        mapped = jax.vmap(lambda a, j, k: (a[j], a.at[j, k].add(2, mode=mode)))(x, *rows)
        windows = jax.vmap(lambda j: lax.dynamic_slice_in_dim(x, j, 2, axis=1))(i)
        placed = lax.dynamic_update_slice(x, x[:2, :2], (i[0], i[3], i[2]))
        return found, mapped, windows, placed, lax.dynamic_slice_in_dim(x, i[0], 3)

    same_as_xla(values, TABLE, WHOLE)


def test_shapes_and_products():
    def values(x):
        pads = [(1, 2, 1), (-1, 2, 0), (0, -2, 2)]
        moved = lax.pad(x, 7.0, pads), x[::-2, 1::2].T, jnp.tile(x, (2, 1, 2)), jnp.split(x, [1], 2)
        products = jnp.einsum("abc,adc->dab", x, x), jnp.tensordot(x, x, ((1, 0), (1, 0)))
        products += x @ x[0].T, x @ x[0, 0], x[0, 0] @ x[0].T, x[0, 0] @ x[0, 0]
        waves = jnp.fft.irfft(abs(jnp.fft.rfft(x, 8)) ** 2)[..., :3]
        return moved, products, waves, list(x), jnp.stack([x, -x], 2), jnp.eye(3) * x[0, 0]

    same_as_xla(values, TABLE)


def test_loops_and_branches():
    def values(x, count):
        def step(total, row):
            return total + row * x[0], lax.cond(row[0, 0] > 0, jnp.sum, jnp.max, total)

        swapped = lax.fori_loop(0, count, lambda i, pair: (pair[1] + i, pair[0]), (x[0], x[1]))
        scans = [lax.scan(step, x[1], rows, reverse=True) for rows in (x, x[:0])]
        grow = jax.vmap(lambda row: lax.while_loop(lambda a: a[0] < 3, lambda a: a + 1, row))
        return swapped, scans, jax.vmap(grow)(x), lax.switch(count, [jnp.sin, jnp.cos, jnp.exp], x)

    same_as_xla(values, TABLE, 5)
    same_as_xla(values, TABLE, 0)


def test_random_bits():
    def bits(words, number):
        key = jax.random.fold_in(as_key(words), number)
        keys = key, jax.random.key(number << 30), jax.random.key(-number)
        whole = [jax.random.bits(each, (7, 3), jnp.uint32) for each in keys]
        pairs = jax.random.key_data(jax.random.split(key, (5, 3)))
        return (
            whole,
            pairs,
            jax.random.bits(key, (), jnp.uint32),
            jax.random.normal(key, 999, jnp.float32),
        )

    same_as_xla(bits, np.array([2**32 - 5, 12345], np.uint32), 77)


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.inv,
        lambda x: x.at[np.arange(2)].apply(jnp.sin),
        lambda x: x.astype(jnp.float16),
        lambda x: jax.debug.print(""),
        lambda x: jax.random.bits(jax.random.split(jax.random.key(0))[1], 3, jnp.uint32),
        lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, (0,)),
    ],
)
def test_what_no_rule_covers_is_declined(function):
    assert interpreted(jax.jit(function).trace(np.eye(3, dtype=np.float32))) is None


@pytest.mark.parametrize("loss", [nsts.Squared(), nsts.Quantile(0.7)])
def test_a_brief_process_compiles_nothing_and_finds_the_same(loss, monkeypatch, tmp_path):
    y, x = oracles.regression(0)
    y = y + 4 * (np.arange(len(y)) // 30 % 2)

    def analyse():
        test, breaks = nsts.stability_test(y, x, loss=loss), nsts.find_breaks(y, x, loss=loss)
        return np.r_[test.statistic, test.pvalue, test.draws, breaks.break_indices, breaks.tests]

    expected = analyse()
    monkeypatch.setattr(compiling.HABITS, "folder", tmp_path)
    monkeypatch.setattr(compiling.HABITS, "brief", True)
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda *_: pytest.fail("compiled"))
    for _ in range(2):
        monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
        np.testing.assert_allclose(analyse(), expected, rtol=1e-6)
        monkeypatch.setattr(programs, "interpreted", lambda _: pytest.fail("traced again"))
