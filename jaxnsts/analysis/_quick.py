"""Compile code that runs once for each analysis, where compiling costs far more than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def quick_jit(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """``jax.jit`` with XLA's older CPU loop emitter, which compiles many small steps sooner."""
    options = {"xla_cpu_use_fusion_emitters": False} if jax.default_backend() == "cpu" else None
    return jax.jit(function, static_argnames=static, compiler_options=options)
