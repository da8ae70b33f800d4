"""JAX's loops, made to work under a caller's ``jax.shard_map``.

There a state that starts as a constant has another type than one computed from a shard's data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxnsts._base.tracing import is_sharded, varying

T = TypeVar("T")


def fori_loop(start: Any, stop: Any, step: Callable[[Array, Any], Any], state: T) -> T:
    """``lax.fori_loop``."""
    return lax.fori_loop(start, stop, lambda i, old: varying(step(i, old)), varying(state))


def up_to(count: int | Array, most: int, step: Callable[[Array, T], T], state: T) -> T:
    """``count`` steps, at ``most``. Reverse-mode derivatives need the fixed bound."""
    if isinstance(count, int):
        return fori_loop(0, count, step, state)
    return fori_loop(0, most, lambda i, old: cond(i < count, step, lambda *_: old, i, old), state)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """``lax.while_loop``."""
    return lax.while_loop(unfinished, lambda old: varying(step(old)), varying(state))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any = None, **options: Any
) -> tuple[T, Any]:
    """``lax.scan``."""
    return lax.scan(lambda old, row: varying(step(old, row)), varying(state), rows, **options)


def cond(which: Any, true: Callable[..., T], false: Callable[..., T], *operands: Any) -> T:
    """``lax.cond``. An array that all shards may share must reach a branch as an operand.

    Under ``vmap`` within ``shard_map``, JAX fails on a branch that closes over one.
    """
    branches = [lambda *a, run=run: varying(run(*a)) for run in (true, false)]
    if is_sharded():
        # This keeps NumPy constants inside.
        branches = [jax.jit(each) for each in branches]
    return lax.cond(which, *branches, *varying(operands))
