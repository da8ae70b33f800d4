"""The conditions that our code is traced under, whatever program it is called from."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax

P = ParamSpec("P")
T = TypeVar("T")

# JAX keys its caches on these, so an inner function is traced anew when they change.
_varying_axes = jax.make_user_context(frozenset())
_time_blocked = jax.make_user_context(None)
for_numpy = jax.make_user_context(False)
"""Whether NumPy may run what is traced."""


def pipeline(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a way into the array layers.

    Matrix products are exact, though GPUs would round float32 ones to 10 bits. Counts and masks mix
    with floats, even if the caller's own code is strictly typed. Under ``jax.shard_map``, all that
    is computed varies over the axes that any argument does. A ``time_blocked`` keyword holds for
    everything inside.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        axes = frozenset().union(*map(_axes_of, jax.tree.leaves((args, kwargs))))
        blocked = kwargs.get("time_blocked")
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            _varying_axes(axes),
            _time_blocked(_time_blocked.value if blocked is None else bool(blocked)),
        ):
            return function(*args, **kwargs)

    return wrapped


def time_blocked() -> bool:
    """Whether to take few, large steps, as suits an accelerator but not a CPU's cache."""
    return jax.default_backend() != "cpu" if _time_blocked.value is None else _time_blocked.value


def tight_loops() -> bool:
    """Whether a loop of tiny steps is quick, as it is when compiled for a CPU."""
    return not (time_blocked() or for_numpy.value)


def is_sharded() -> bool:
    """Whether the pipeline's arguments vary over any axis of a caller's mesh."""
    return bool(_varying_axes.value)


def varying(tree: T) -> T:
    """``tree``, typed as varying over the same mesh axes as the pipeline's arguments."""

    def cast(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(_varying_axes.value - _axes_of(leaf)), to="varying")

    return jax.tree.map(cast, tree) if is_sharded() else tree


def _axes_of(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()
