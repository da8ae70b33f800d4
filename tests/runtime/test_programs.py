"""A program that is kept on disk is reused, and never mistaken for another."""

import numpy as np
import pytest

import jaxnsts as nsts
from jaxnsts import core
from jaxnsts._runtime import compiling, programs
from tests import oracles

Y, X = oracles.regression(0)


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forgets what is compiled, as a new process would, and counts the programs on disk."""
    monkeypatch.setattr(compiling.HABITS, "folder", tmp_path)

    def forget():
        monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
        return len(list(tmp_path.glob("jit_program-*-cache")))

    forget()
    return forget


def test_each_variant_has_its_own_program_and_is_compiled_once(restart, monkeypatch):
    variants = [{}, {"multipliers": "gaussian"}, {"terms": [1]}, {"terms": [2]}]

    def draws():
        return [nsts.stability_test(Y, X, method="gradient", window=4, **v).draws for v in variants]

    first = draws()
    assert restart() > len(variants)
    with monkeypatch.context() as patched:
        patched.setattr(programs, "_write", lambda *_: pytest.fail("compiled again"))
        np.testing.assert_array_equal(draws(), first)
    monkeypatch.setattr(compiling.HABITS, "folder", None)
    restart()
    np.testing.assert_allclose(draws(), first, rtol=1e-6)


def test_a_function_with_a_default_loss_is_kept(restart):
    compiling.quick_jit(core.fit)(Y, X)
    assert restart() == 1


def test_users_code_and_an_edited_package_are_compiled_anew(restart, monkeypatch):
    from jaxnsts._base.arrays import running_sum

    assert compiling.quick_jit(lambda x: x + 1)(1) == 2
    loss = nsts.CustomLoss(lambda e: e**2)
    compiling.quick_jit(nsts.CustomLoss.value)(loss, Y)
    assert restart() == 0
    compiling.quick_jit(running_sum)(Y)
    assert restart() == 1
    monkeypatch.setattr(programs, "_source", lambda: "edited")
    compiling.quick_jit(running_sum)(Y)
    assert restart() == 2


@pytest.mark.parametrize("change", ["processor", "flags", "dtype"])
def test_code_for_another_setting_is_not_reused(change, restart, monkeypatch):
    from jaxnsts._base.arrays import running_sum

    compiling.quick_jit(running_sum)(np.ones(5, np.float32))
    assert restart() == 1
    if change == "processor":
        monkeypatch.setattr(programs, "instructions", lambda: "another")
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    values = np.ones(5, np.int32 if change == "dtype" else np.float32)
    assert compiling.quick_jit(running_sum)(values)[-1] == 5
    assert restart() == 2
