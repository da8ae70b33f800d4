"""Rules for arithmetic, reductions and random bits, with XLA's answers at the edges."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxnsts._base.arrays import lesser

Rule = Callable[..., Callable[..., Any] | None]


class DeclinedError(Exception):
    """No rule covers the case, so XLA must compile the program."""


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _special(name: str, x: Any) -> Any:
    from scipy import special

    return getattr(special, name)(x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _polynomial(x: Any, *coefficients: Any) -> Any:
    return reduce(lambda total, each: total * x + each, coefficients[::-1])


def _at_most(a: Any, b: Any) -> Any:
    """In the order of a sort, which puts NaN last."""
    return (a <= b) | np.isnan(b)


def _shift_right(kind: str, x: Any, by: Any) -> Any:
    dtype = f"{kind}{x.itemsize}"
    return (x.view(dtype) >> by.view(dtype)).view(x.dtype)


def _count_bits(x: Any) -> Any:
    return np.bitwise_count(x.view(f"u{x.itemsize}")).astype(x.dtype)


def _quotient(a: Any, b: Any) -> Any:
    return np.where(b == 0, ~a.dtype.type(0), (a - np.fmod(a, b)) // b)


def _remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))


def _power(exponent: int, x: Any) -> Any:
    return x**exponent


def _saturate(dtype: np.dtype, x: Any) -> Any:
    limits = np.iinfo(dtype)
    whole = np.nan_to_num(np.maximum(x, limits.min)).astype(dtype)
    return np.where(x >= float(limits.max + 1), dtype.type(limits.max), whole)


def _convert(out: Any, x: Any, *, new_dtype: Any) -> Any:
    if x.dtype.kind == "f" and out.dtype.kind in "iu":
        return partial(_saturate, out.dtype)
    return None if x.dtype == out.dtype else operator.methodcaller("astype", out.dtype)


def _pick(which: Any, *cases: Any) -> Any:
    return cases[int(which)]


def _where(which: Any, false: Any, true: Any) -> Any:
    return np.where(which, true, false)


def _select(out: Any, which: Any, *cases: Any) -> Any:
    require(which.shape == () or (which.dtype == bool and len(cases) == 2))
    return _where if which.shape else _pick


def _reduction(function: np.ufunc, empty: float | None = None) -> Rule:
    def rule(out: Any, x: Any, *, axes: tuple) -> Any:
        whole = partial(function.reduce, axis=tuple(axes), dtype=_wide(out.dtype))
        if not x.size and empty is not None:
            whole = require(out.dtype.kind == "f", partial(whole, initial=empty))
        return partial(_narrowed, whole) if out.dtype == np.float32 else whole

    return rule


def _wide(dtype: np.dtype) -> np.dtype:
    """NumPy adds in sequence, which float32 cannot afford."""
    return np.dtype(float) if dtype == np.float32 else dtype


def _narrowed(function: Callable[[Any], Any], x: Any) -> Any:
    return function(x).astype(x.dtype)


def _reduce(out: Any, x: Any, start: Any, *, computation: Any, jaxpr: Any, dimensions: Any) -> Any:
    require(computation is lesser)
    return partial(_least, tuple(dimensions))


def _least(axes: tuple, x: Any, start: Any) -> Any:
    return np.fmin.reduce(x, axes, initial=start)


def _running(function: np.ufunc) -> Rule:
    return lambda out, x, *, axis, reverse: partial(_accumulate, function, axis, reverse)


def _accumulate(function: np.ufunc, axis: int, reverse: bool, x: Any) -> Any:
    if reverse:
        return np.flip(_accumulate(function, axis, False, np.flip(x, axis)), axis)
    return function.accumulate(x, axis, _wide(x.dtype)).astype(x.dtype, copy=False)


def _place(method: str) -> Rule:
    return lambda out, x, *, axes, index_dtype: partial(_place_of, method, axes[0], out.dtype)


def _place_of(method: str, axis: int, dtype: np.dtype, x: Any) -> Any:
    return getattr(x, method)(axis).astype(dtype)


def _dot(out: Any, *sides: Any, dimension_numbers: Any, preferred_element_type: Any = None) -> Any:
    require(sides[0].dtype == sides[1].dtype == out.dtype)
    summed, batch = ([*map(tuple, pair)] for pair in dimension_numbers)
    if summed == [(sides[0].ndim - 1,), (0,)] and not batch[0] and sides[1].ndim <= 2:
        return operator.matmul
    plans = []
    for first, side, summed, batch in zip((True, False), sides, *dimension_numbers, strict=True):
        free = [axis for axis in range(side.ndim) if axis not in (*summed, *batch)]
        groups = (batch, free, summed) if first else (batch, summed, free)
        shape = [math.prod(side.shape[axis] for axis in group) for group in groups]
        plans += [[axis for group in groups for axis in group], shape]
    return partial(_product, plans, out.shape)


def _product(plans: list, shape: tuple, a: Any, b: Any) -> Any:
    a, b = a.transpose(plans[0]).reshape(plans[1]), b.transpose(plans[2]).reshape(plans[3])
    return (a @ b).reshape(shape)


def _fft(out: Any, x: Any, *, fft_type: Any, fft_lengths: tuple) -> Any:
    real: dict = {lax.FftType.RFFT: np.fft.rfft, lax.FftType.IRFFT: np.fft.irfft}
    return require(len(fft_lengths) == 1, partial(real[fft_type], n=fft_lengths[0]))


def _threefry(key: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Threefry-2x32 with 20 rounds, as JAX's keys use it."""
    words = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    high, low = np.full_like(counters, words[0]), counters + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            high += low
            low = (low << turn | low >> 32 - turn) ^ high
        high += words[group % 3]
        low += words[(group + 1) % 3] + group
    return high, low


def _seeded(seed: Any) -> np.ndarray:
    return np.array(divmod(int(seed.view(f"u{seed.itemsize}")), 2**32), np.uint32)


def _fold_in(key: np.ndarray, number: Any) -> np.ndarray:
    return np.concatenate(_threefry(key, number.astype(np.uint32).reshape(1)))


def _hashes(shape: tuple, key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _threefry(key, np.arange(math.prod(shape), dtype=np.uint32).reshape(shape))


def _bits(shape: tuple, key: np.ndarray) -> np.ndarray:
    return np.bitwise_xor(*_hashes(shape, key))


def _split(shape: tuple, key: np.ndarray) -> np.ndarray:
    return np.stack(_hashes(shape, key), axis=-1)


def _random_bits(out: Any, key: Any, *, bit_width: int, shape: tuple, num_streams: int = 1) -> Any:
    require(key.shape == () and bit_width == 32 and num_streams == 1)
    return partial(_bits, shape)


def _key(function: Any) -> Rule:
    def rule(out: Any, x: Any, *, impl: Any) -> Any:
        usual = impl.name == "threefry2x32" and x.dtype.itemsize >= 4
        return require(usual and not out.shape, function)

    return rule


def require(holds: bool, function: Any = None) -> Any:
    """``function``, in a case that it covers. Any other is left to XLA."""
    if not holds:
        raise DeclinedError
    return function


def _plain(function: Callable[..., Any] | None) -> Rule:
    return lambda *types: function


_SAME_NAME = "abs sign floor ceil sqrt cbrt square exp expm1 log log1p sin cos tanh real imag conj"
_OPERATORS = "add sub mul neg eq ne lt le gt ge xor"
_ELEMENTWISE = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    # Python's operators are much faster than NumPy's functions on single numbers.
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_logical": partial(_shift_right, "u"),
    "shift_right_arithmetic": partial(_shift_right, "i"),
    "population_count": _count_bits,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamp,
    "le_to": _at_most,
    "is_finite": np.isfinite,
    "atan2": np.arctan2,
    "rsqrt": _rsqrt,
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
    "erf_inv": partial(_special, "erfinv"),
    "polynomial": _polynomial,
}

RULES: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    "div": lambda out, a, b: _quotient if out.dtype.kind in "iu" else operator.truediv,
    "rem": lambda out, a, b: np.fmod if out.dtype.kind == "f" else _remainder,
    "pow": lambda out, a, b: partial(np.power, dtype=out.dtype),
    "integer_pow": lambda out, x, *, y: partial(_power, y),
    "round": lambda out, x, *, rounding_method: require(
        rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN, np.rint
    ),
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda out, x, *, new_dtype: require(
        out.shape == x.shape, operator.methodcaller("view", out.dtype)
    ),
    "select_n": _select,
    "reduce": _reduce,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum, -np.inf),
    "reduce_min": _reduction(np.minimum, np.inf),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "argmax": _place("argmax"),
    "argmin": _place("argmin"),
    "dot_general": _dot,
    "fft": _fft,
    # A key is held as its two words.
    "random_wrap": _key(None),
    "random_seed": _key(_seeded),
    "random_fold_in": lambda out, key, number: require(out.shape == (), _fold_in),
    "random_split": lambda out, key, *, shape: require(key.shape == (), partial(_split, shape)),
    "random_unwrap": _plain(None),
    "random_bits": _random_bits,
}
