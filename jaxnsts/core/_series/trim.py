"""The rows that a share of the sample comes to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsts._base.arrays import Length
from jaxnsts._base.status import Status, fails


def check_trim(trim: Any) -> Array:
    """The status of a share, which may be traced, that is left out at each end."""
    return fails(jnp.logical_not((trim > 0) & (trim < 0.5)), Status.BAD_ARGUMENT)


def rows_in(share: Any, length: Length) -> tuple[Any, Any]:
    """The floor and ceiling of ``share * length``, in JAX or, for plain numbers, in NumPy.

    A product within rounding of a whole number counts as that number: in floats 90 * 0.7 < 63.
    """
    xp = jnp if isinstance(share, Array) or isinstance(length, Array) else np
    rows = xp.asarray(1.0 * share * length)
    slack = 2 * xp.finfo(rows.dtype).eps * rows
    return xp.floor(rows + slack).astype(np.int32), xp.ceil(rows - slack).astype(np.int32)
