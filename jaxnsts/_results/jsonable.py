"""Results in the types that JSON has."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._data.labels import format_label


def jsonable(value: Any) -> Any:
    """``value`` in JSON's types. Labels become text, and NaN and infinities ``None``."""
    if dataclasses.is_dataclass(value) and hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.generic | np.ndarray):
        return jsonable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        return {format_label(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | pd.Index):
        return [jsonable(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    return format_label(value) if isinstance(value, datetime.date) else str(value)
