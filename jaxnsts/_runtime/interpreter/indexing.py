"""Rules for the primitives that only move values about."""

import math
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxnsts._runtime.interpreter.operations import Rule, require


def _along(axis: int, rank: int, size: int) -> np.ndarray:
    """0 to ``size`` - 1, along one of so many axes."""
    return np.arange(size).reshape([-1 if each == axis else 1 for each in range(rank)])


def _iota(out: Any, *, dtype: Any, shape: tuple, dimension: int) -> Any:
    return partial(np.full, shape, _along(dimension, len(shape), shape[dimension]), out.dtype)


def _reshape(out: Any, x: Any) -> Any:
    return None if out.shape == x.shape else methodcaller("reshape", out.shape)


def _broadcast(out: Any, x: Any, *, shape: tuple, broadcast_dimensions: tuple) -> Any:
    require(list(broadcast_dimensions) == sorted(broadcast_dimensions))
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    inner = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    return _reshape(out, x) if inner == shape else partial(_spread, inner, shape)


def _spread(inner: tuple, shape: tuple, x: Any) -> np.ndarray:
    whole = np.empty(shape, x.dtype)
    whole[...] = x.reshape(inner)
    return whole


def _slice(out: Any, x: Any, *, start_indices: Any, limit_indices: Any, strides: Any = None) -> Any:
    return itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim)))


def _window(x: Any, starts: tuple, sizes: tuple) -> tuple[slice, ...]:
    """A window that would overhang is moved inside."""
    return tuple(map(_inside, map(int, starts), sizes, x.shape))


def _inside(start: int, size: int, room: int) -> slice:
    low = 0 if start < 0 else room - size if start + size > room else start
    return slice(low, low + size)


def _dynamic_slice(sizes: tuple, x: Any, *starts: Any) -> Any:
    return x[_window(x, starts, sizes)]


def _updated(x: Any, update: Any, *starts: Any) -> np.ndarray:
    x = np.array(x)
    x[_window(x, starts, update.shape)] = update
    return x


def _pad(out: Any, x: Any, value: Any, *, padding_config: tuple) -> Any:
    shape, inside, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, out.shape, strict=True):
        # Negative padding crops.
        shape.append(size - min(low, 0) - min(high, 0))
        inside.append(slice(max(low, 0), shape[-1] - max(high, 0), gap + 1))
        kept.append(slice(-min(low, 0), size - min(low, 0)))
    return partial(_padded, shape, tuple(inside), tuple(kept))


def _padded(shape: list, inside: tuple, kept: tuple, x: Any, value: Any) -> Any:
    whole = np.empty(shape, x.dtype)
    whole.fill(value)
    whole[inside] = x
    return whole[kept]


def _joined(join: Any, axis: int, *parts: Any) -> Any:
    return join(parts, axis)


def _sorted(axis: int, keys: int, *operands: Any) -> list[np.ndarray]:
    order = np.lexsort(operands[:keys][::-1], axis)
    return [np.take_along_axis(each, order, axis) for each in operands]


def _top(count: int, axis: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest values and their places; of equal ones, the first."""
    keys = x
    if x.dtype.kind == "f":
        # XLA orders by the bits, so the signs of zero and of NaN count.
        keys = x.view(f"i{x.itemsize}")
        keys = np.where(keys < 0, keys ^ np.iinfo(keys.dtype).max, keys)
    order = np.argsort(~keys, axis, stable=True).take(range(count), axis)
    return np.take_along_axis(x, order, axis), order.astype(np.int32)


class _Windows(NamedTuple):
    """Where, in the flattened operand, a gather reads or a scatter writes."""

    offsets: np.ndarray
    limits: np.ndarray
    strides: np.ndarray
    batch: list[int]
    shape: tuple

    @classmethod
    def of(cls, x: Any, shape: tuple, sizes: list, numbers: tuple) -> "_Windows":
        """Windows of these ``sizes`` fill ``shape``; ``numbers`` are XLA's dimension numbers."""
        within, dropped, indexed, shared, shared_indices = numbers
        require(x.size > 0)
        strides = [math.prod(x.shape[axis + 1 :]) for axis in range(x.ndim)]
        across = [axis for axis in range(len(shape)) if axis not in within]
        kept = [axis for axis in range(x.ndim) if axis not in (*dropped, *shared)]
        pairs = zip([*within, *(across[i] for i in shared_indices)], [*kept, *shared], strict=True)
        offsets = sum(_along(axis, len(shape), shape[axis]) * strides[own] for axis, own in pairs)
        limits = np.array([x.shape[axis] - sizes[axis] for axis in indexed], int)
        batch = [size if axis in across else 1 for axis, size in enumerate(shape)]
        return cls(np.array(offsets), limits, np.array(strides, int)[list(indexed)], batch, shape)

    def places(self, indices: np.ndarray, clip: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """With the windows moved inside; and a mask of those that were inside, unless all count."""
        starts = np.minimum(np.maximum(indices.astype(int), 0), self.limits)
        places = (starts @ self.strides).reshape(self.batch) + self.offsets
        if clip or (inside := starts == indices).all():
            return places, None
        return places, np.broadcast_to(inside.all(axis=-1).reshape(self.batch), self.shape)


def _gather(
    out: Any,
    x: Any,
    indices: Any,
    *,
    dimension_numbers: Any,
    slice_sizes: list,
    mode: Any,
    fill_value: Any = None,
) -> Any:
    windows = _Windows.of(x, out.shape, slice_sizes, dimension_numbers)
    fills = mode == lax.GatherScatterMode.FILL_OR_DROP
    rows = tuple(range(indices.ndim - 1, out.ndim)), (0,), (0,), (), ()
    if not fills and tuple(dimension_numbers) == rows and tuple(slice_sizes) == (1, *x.shape[1:]):
        return _rows
    return partial(_gathered, windows, out.dtype.type(fill_value) if fills else None)


def _rows(x: Any, indices: Any) -> Any:
    return x.take(indices[..., 0], 0, mode="clip")


def _gathered(windows: _Windows, fill: Any, x: Any, indices: Any) -> Any:
    places, inside = windows.places(indices, fill is None)
    return x.take(places) if inside is None else np.where(inside, x.take(places), fill)


def _scatter(combine: np.ufunc | None) -> Rule:
    def rule(
        out: Any, x: Any, _: Any, updates: Any, *, dimension_numbers: Any, mode: Any, **more: Any
    ) -> Any:
        require(set(more) == ({"update_jaxpr"} if combine else set()))
        within, dropped, _, shared, _ = dimension_numbers
        own = (updates.shape[axis] for axis in within)
        sizes = [1 if axis in (*dropped, *shared) else next(own) for axis in range(x.ndim)]
        windows = _Windows.of(x, updates.shape, sizes, dimension_numbers)
        return partial(_scattered, combine, windows, mode == lax.GatherScatterMode.CLIP)

    return rule


def _scattered(combine: Any, windows: _Windows, clip: bool, x: Any, indices: Any, new: Any) -> Any:
    (places, inside), flat = windows.places(indices, clip), x.flatten()
    places, new = (np.asarray(a)[inside].ravel() for a in (places, new))
    if combine is None:
        flat[places] = new
    elif combine is np.add and flat.dtype.kind == "f":
        flat += np.bincount(places, new, flat.size)
    else:
        combine.at(flat, places, new)
    return flat.reshape(x.shape)


RULES: dict[str, Rule] = {
    "iota": _iota,
    "reshape": lambda out, x, *, new_sizes: _reshape(out, x),
    "squeeze": lambda out, x, *, dimensions: _reshape(out, x),
    "broadcast_in_dim": _broadcast,
    "transpose": lambda out, x, *, permutation: methodcaller("transpose", permutation),
    "rev": lambda out, x, *, dimensions: partial(np.flip, axis=dimensions),
    "tile": lambda out, x, *, reps: partial(np.tile, reps=reps),
    "slice": _slice,
    "dynamic_slice": lambda *types, slice_sizes: partial(_dynamic_slice, slice_sizes),
    "dynamic_update_slice": lambda *types: _updated,
    "pad": _pad,
    "concatenate": lambda *types, dimension: partial(_joined, np.concatenate, dimension),
    "stack": lambda *types, axis: partial(_joined, np.stack, axis),
    "unstack": lambda out, x, *, axis: partial(np.rollaxis, axis=axis),
    "split": lambda out, x, *, sizes, axis: partial(
        np.split, indices_or_sections=np.cumsum(sizes)[:-1], axis=axis
    ),
    "sort": lambda *types, dimension, num_keys: partial(_sorted, dimension, num_keys),
    "top_k": lambda out, x, *, k, axis: partial(_top, k, axis),
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-mul": _scatter(np.multiply),
    "scatter-min": _scatter(np.minimum),
    "scatter-max": _scatter(np.maximum),
}
