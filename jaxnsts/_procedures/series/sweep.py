"""Run a core function at many values of one argument, in one vmapped call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.run import as_key, in_float64, padded_size


@in_float64
def sweep(
    function: Callable[..., Any],
    rows: Sequence[np.ndarray],
    settings: Mapping[str, Any],
    fields: tuple[str, ...],
    traced: Mapping[str, Any],
    name: str,
    values: np.ndarray,
    *,
    row_bytes: float = 400,
    **static: Any,
) -> dict[str, np.ndarray]:
    """The result's ``fields`` with ``name`` at each of ``values``; NaN where one is refused.

    The replicates and seed are those in ``settings``. A value takes about ``row_bytes`` a row.
    """
    run = Run(settings["replicates"] or 1, settings["seed"] or 0, values=len(values))
    check_memory(row_bytes * padded_size(len(rows[0])) * len(values), "try fewer values at once")
    found = padded(_over, "function", "fields", "name", "static")(
        *rows, words=run.words, traced=dict(traced), values=values, function=function,
        fields=fields, name=name, static=(*static.items(), ("replicates", run.replicates)),
    )  # fmt: skip
    return jax.device_get(found)


def _over(
    *rows: jax.Array, length: jax.Array, words: jax.Array, traced: dict[str, Any],
    values: jax.Array, function: Callable[..., Any], fields: tuple[str, ...], name: str,
    static: tuple,
) -> dict[str, jax.Array]:  # fmt: skip
    def one(value: jax.Array) -> dict[str, jax.Array]:
        arguments = traced | dict(static) | {name: value}
        result = function(as_key(words), *rows, length=length, **arguments)
        return {field: getattr(result, field) for field in fields}

    return jax.vmap(one)(values)
