"""Compiler options never fail a call, and what stays compiled is bounded."""

import gc
from collections import OrderedDict

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

from jaxnsts._runtime import compiling


def test_an_option_that_xla_lacks_is_left_out():
    assert compiling.accepts("xla_backend_optimization_level", 2)
    assert not compiling.accepts("xla_no_such_option", True)
    assert compiling._tuned_jit(lambda x: 2 * x, (), xla_no_such_option=True)(3) == 6


@pytest.mark.parametrize(("name", "value"), [("MOST_KEPT", 12), ("maps_used", lambda: 0.9)])
def test_old_programs_are_freed_and_the_callers_are_not(name, value, monkeypatch):
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    monkeypatch.setattr(compiling, name, value)
    traces = []
    theirs = jax.jit(lambda x: traces.append("theirs") or x + 1)
    ours = compiling.quick_jit(lambda x: traces.append(len(x)) or jax.numpy.sin(x).cumsum())

    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(2, 40):
        theirs(0), ours(np.ones(1)), ours(np.ones(size))
    gc.collect()
    assert len(get_backend().live_executables()) - before <= 14
    assert traces.count("theirs") == traces.count(1) == 1
