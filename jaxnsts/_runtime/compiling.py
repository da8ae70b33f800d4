"""Compile with the best options that XLA has, and bound what stays compiled."""

import dataclasses
import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxnsts._base.tracing import pipeline
from jaxnsts._runtime.limits import maps_used
from jaxnsts._runtime.programs import kept_program

T = TypeVar("T")

FEWEST_KEPT, MOST_KEPT = 12, 160
"""Programs; between the two, the process's memory maps decide."""

SMALL = 2**16
"""Values in a program's arguments, below which compiling it well costs more than a few runs do."""
_ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # From JAX 0.12, turning this off leaves small products to a far slower loop.
    "xla_cpu_multi_thread_eigen": jax.__version_info__ >= (0, 12),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@dataclasses.dataclass
class _Habits:
    folder: Path | None = None
    """Where compiled programs are kept."""
    brief: bool = False
    """Whether the process makes one analysis and ends."""


HABITS = _Habits()
_programs: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_lock = threading.Lock()


def hot_jit(function: Callable[..., T], light: bool = False, few: bool = False) -> Callable[..., T]:
    """``jax.jit`` with the CPU's widest vectors. XLA takes options on outermost functions only.

    On ``SMALL`` arguments, the kernels of a ``light`` function are too brief to gain by being
    shared among threads. ``few`` says that it is called only a few times.
    """
    return _tuned_jit(function, (), light, hot=True, few=few, xla_cpu_prefer_vector_width=512)


@functools.cache
def quick_jit(function: Callable[..., T], *static: str, light: bool = False) -> Callable[..., T]:
    """``jax.jit`` for code that runs once per analysis, where compiling costs more than running.

    XLA's older CPU code generator compiles twice as fast, though its tight loops are slower.
    ``static`` arguments must be passed by name, and ``light`` is as in ``hot_jit``.
    """
    return _tuned_jit(function, static, light, xla_cpu_use_fusion_emitters=False)


@functools.cache
def accepts(option: str, value: Any) -> bool:
    """Whether this XLA has the compiler option. They come and go between its releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except (RuntimeError, ValueError):
        return False
    return True


def _tuned_jit(
    function: Callable[..., T],
    static: tuple,
    light: bool = False,
    hot: bool = False,
    few: bool = True,
    **options: Any,
) -> Callable[..., T]:
    """Each signature gets a function of its own, so that dropping it frees its code alone."""

    def call(*args: Any, **kwargs: Any) -> T:
        fixed = {name: kwargs.pop(name) for name in static if name in kwargs}
        leaves, structure = jax.tree.flatten((args, kwargs))
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        key = call, structure, *fixed.items(), *shapes
        with _lock:
            if key not in _programs:
                _make_room()
                small = sum(map(math.prod, shapes)) < SMALL
                brief = HABITS.brief and few and small
                level = {"xla_backend_optimization_level": 0} if brief and not hot else {}
                threads = _ONE_THREAD if light and small else {}
                _programs[key] = _program(function, fixed, options | level | threads, brief)
            _programs.move_to_end(key)
            program = _programs[key]
        return program(*args, **kwargs)

    return call


def _program(
    function: Callable[..., T], fixed: dict, options: dict, brief: bool
) -> Callable[..., T]:
    own = pipeline(functools.wraps(function)(lambda *a, **k: function(*a, **k, **fixed)))

    def known() -> dict[str, Any]:
        return {name: value for name, value in options.items() if accepts(name, value)}

    if HABITS.folder is None and not brief:
        return jax.jit(own, compiler_options=known())
    identity = function, brief, [*fixed.items(), *options.items()]
    return kept_program(HABITS.folder, own, known, identity, brief)


def _make_room() -> None:
    """Each compiled kernel maps memory, and a process that passes Linux's limit on maps crashes."""
    crowded = len(_programs) > FEWEST_KEPT and maps_used() > 0.5
    keep = max(len(_programs) * 3 // 4, FEWEST_KEPT) if crowded else MOST_KEPT - 1
    while len(_programs) > keep:
        _programs.popitem(last=False)
