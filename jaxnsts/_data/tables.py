"""Turn whatever holds the user's data into pandas tables and float64 columns."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import from_objects, parse_dates


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """``data`` as a DataFrame: pandas, polars, Arrow, a mapping of columns, an array or a list.

    Columns without a name are called ``role`` if there is one, else ``role0``, ``role1``, ...
    """
    if isinstance(data, pd.Series):
        return data.to_frame(role if data.name is None else str(data.name))
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), role)
    try:
        if isinstance(data, Mapping):
            columns = {name: _as_column(values) for name, values in data.items()}
            data = pd.DataFrame(columns)
        elif isinstance(data, list) and data and isinstance(data[0], Mapping):
            data = pd.DataFrame(data)
        elif not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(_as_matrix(data), copy=False)
            data.columns = made_up_names(role, data.shape[1])
            return data
    except (TypeError, ValueError) as error:
        raise InputError(f"{role} must be a table or an array of numbers: {error}") from error
    if not all(isinstance(name, str) for name in data.columns):
        data = data.set_axis([str(name) for name in data.columns], axis=1)
    return data


def made_up_names(role: str, count: int) -> list[str]:
    """For so many columns that have none."""
    return [role] if count == 1 else [f"{role}{j}" for j in range(count)]


def dimensions(values: Any, role: str) -> int:
    """``np.ndim``, but a mapping or a ragged list is refused by name."""
    with contextlib.suppress(ValueError):
        if not isinstance(values, Mapping):
            return np.ndim(values)
    raise InputError(f"{role} must be one value, or a sequence with one for each row")


def with_levels(frame: pd.DataFrame, names: Collection[Any]) -> pd.DataFrame:
    """These levels of an index of several as columns, which outlast its flattening into tuples."""
    levels = frame.index.names if frame.index.nlevels > 1 else []
    used = (name for name in levels if name in names and levels.count(name) == 1)
    added = {name: frame.index.get_level_values(name) for name in used if name not in frame}
    return frame.assign(**added) if added else frame


def are_made_up(names: Sequence[str]) -> bool:
    """Whether ``as_frame`` gave the regressors these names, so that only their order tells."""
    return list(names) in (["x"], [f"x{j}" for j in range(len(names))])


def has_index(data: Any) -> bool:
    """Whether the table's index is the user's own, and not made up by ``as_frame``."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def as_dates(column: pd.Series, surely: bool = False) -> pd.Series | None:
    """The column as dates or periods, if it holds any.

    Dates written as text that mostly repeat are categories, unless they ``surely`` are not.
    """
    column = without_arrow(column)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    kind = None if column.dtype.kind in "fiub" else types.infer_dtype(column)
    if kind in ("date", "datetime"):
        return pd.Series(from_objects(pd.Index(column)), column.index, name=column.name)
    if kind != "string" or not (surely or 2 * column.nunique() > column.count()):
        return None
    texts = column.dropna().str.strip()
    if texts.empty or pd.to_numeric(texts[:20], errors="coerce").notna().all():
        return None
    readings = list(parse_dates(texts.tolist()).likely().values())
    if len(readings) > 1:
        raise InputError(
            f"the dates in column {column.name!r} do not show which number is the day and which "
            "the month; convert them with pandas.to_datetime, giving format= or dayfirst="
        )
    if not readings:
        return None
    dates = pd.Series(readings[0], np.flatnonzero(column.notna()), name=column.name)
    return dates.reindex(range(len(column))).set_axis(column.index)


def without_arrow(values: Any) -> Any:
    """A column or index of Arrow's times or categories in pandas' own types."""
    if not isinstance(values.dtype, pd.ArrowDtype) or values.dtype.kind in "fiubU":
        return values
    plain = values.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(values, pd.Index):
        return pd.Index(plain, name=values.name)
    return plain.set_axis(values.index).rename(values.name)


def _as_column(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list):
        return values
    matrix = _as_matrix(values)
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def _as_matrix(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if array.ndim not in (1, 2):
        raise ValueError(f"it has shape {array.shape}, not (n,) or (n, p)")
    return array[:, None] if array.ndim == 1 else array


def numeric_column(column: pd.Series, name: str) -> np.ndarray | None:
    """The column in float64, or ``None`` if it holds categories. Dates become days since 1970."""
    column = without_arrow(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if types.is_complex_dtype(column):
        raise InputError(f"column {name!r} holds complex numbers; take their real part or modulus")
    if types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if (dates := as_dates(column)) is not None:
        dates = dates.dt.to_timestamp() if isinstance(dates.dtype, pd.PeriodDtype) else dates
        stamps = (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()
        return (stamps - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    if types.is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)

    if types.infer_dtype(column).startswith("mixed") and not all(map(types.is_hashable, column)):
        raise InputError(f"column {name!r} holds lists or the like; give one value in each row")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    text = np.isnan(numbers) & column.notna().to_numpy()
    if not text.any():
        return numbers
    # One stray word must not turn a measurement into hundreds of categories.
    many = len(np.unique(numbers[~np.isnan(numbers)])) > max(10, column[text].nunique())
    stray = text.mean() < 0.05 and not column[text].astype(str).str.contains(r"\d").any()
    if many or stray:
        row = int(np.argmax(text))
        raise InputError(
            f"column {name!r} is mostly numbers but holds the text {column.iloc[row]!r} at row "
            f"{column.index[row]}; correct it, mark it as missing, or make the column categorical"
        )
    return None


def as_numbers(frame: pd.DataFrame) -> np.ndarray:
    """All columns in float64. Categories are an error unless they are themselves numbers."""
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes):
        return frame.to_numpy(dtype=float)
    columns = []
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        values = numeric_column(column, name)
        if values is None:
            raise InputError(
                f"column {name!r} holds text; convert it to numbers, or use it on the right "
                "of a formula, which turns categories into dummies"
            )
        columns.append(values)
    return np.column_stack(columns)


def is_text(column: pd.Series) -> bool:
    """Whether a typed column holds text."""
    return column.dtype.kind == "O" and types.infer_dtype(column) == "string"
