"""Checks of arguments that are known before tracing, shared by both layers."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from jaxnsts._base.errors import InputError

T = TypeVar("T")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def choose(name: str, value: Any, table: Mapping[str, T]) -> T:
    """The entry of ``table`` that ``value`` names."""
    return table[check_choice(name, value, table)]


def check_integer(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    """Return ``value`` as an int if it is a whole number in ``low..high``."""
    number = _number(value)
    if not (number.is_integer() and low <= number and (high is None or int(value) <= high)):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {span}{why and ' ' + why}; got {value!r}")
    return int(value)


def check_between(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return ``value`` as a float if it lies in (low, high), or in (low, high] if ``closed``."""
    number = _number(value)
    if not (low < number < high or (closed and number == high)):
        if math.isinf(high):
            span = f"a finite number above {low:g}"
        elif closed:
            span = f"above {low:g} and at most {high:g}"
        else:
            span = f"strictly between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}; got {value!r}")
    return number


def _number(value: Any) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if real else math.nan
