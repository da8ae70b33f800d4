"""A procedure's two parts, mapped over the candidates for one tuning value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxnsts._bootstrap.driver import Draw
from jaxnsts._bootstrap.tuning import Tuning


def prepare_each(prepare: Callable[..., Any]) -> Callable[..., Any]:
    """``prepare`` at each of the ``values`` of ``dial``. The fits are shared by them all."""

    def mapped(y: Array, x: Array, *, dial: str, values: Array, tuning: Tuning, **rest: Any) -> Any:
        def one(value: Array) -> Any:
            if dial in rest:
                return prepare(y, x, tuning=tuning, **rest | {dial: value})
            turned: dict[str, Any] = {dial: value}
            return prepare(y, x, tuning=dataclasses.replace(tuning, **turned), **rest)

        return jax.vmap(one)(values)

    return mapped


def draw_each(setups: Any, key: Array, *, one: Draw, **options: Any) -> Array:
    """A chunk of draws from each of the stacked ``setups``, all on the same multipliers."""
    return jax.vmap(functools.partial(one, **options), (0, None))(setups, key)
