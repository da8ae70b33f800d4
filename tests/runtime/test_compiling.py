"""Compiler options are hints, and never fail a call."""

from jaxnsts._runtime.run import _tuned_jit, accepts


def test_an_option_that_xla_lacks_is_left_out():
    assert accepts("xla_backend_optimization_level", 2)
    assert not accepts("xla_no_such_option", True)
    assert _tuned_jit(lambda x: 2 * x, (), xla_no_such_option=True)(3) == 6
