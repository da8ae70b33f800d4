"""Tables that come with types keep them, except that text is read as in any other file."""

import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.time_names import has_time_name
from jaxnsts._files.cells import Cells
from jaxnsts._files.columns import convert_columns
from jaxnsts._files.request import Request, check_size


def convert_frame(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``frame``, with the columns that a text file would give."""
    if frame.empty:
        raise InputError("the table has no data rows")
    check_size(rows=len(frame), columns=frame.shape[1], cells=frame.size)
    size = 0
    for position, (name, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            continue
        values = column.astype(object) if column.dtype.kind == "O" else column
        kind = types.infer_dtype(values)
        # Whole numbers may be dates, such as 192607.
        timed = name == request.time or has_time_name(name)
        if timed and kind == "floating" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
            values, kind = values.astype("Int64"), "integer"  # Stata stores years as floats
        labels = timed and kind == "integer"
        if kind == "decimal":
            frame.isetitem(position, values.astype(float))
        elif kind in ("string", "time") or labels:
            texts = list(map(str, values.astype(object).where(values.notna(), "").tolist()))
            size += sum(map(len, texts))
            check_size(cell=max(map(len, texts)), bytes=size)
            packed = "\0".join(text.replace("\0", " ") for text in texts)
            cells = Cells([name or "text"], [[packed]], range(1, len(frame) + 1), None)
            frame.isetitem(position, convert_columns(cells, request)[0])
        elif kind.startswith(("mixed", "unknown")) and request.names(name):
            raise InputError(f"column {name!r} holds lists or records, not single values")
        elif request.na and column.dtype.kind in "iuf":
            codes = pd.to_numeric(pd.Series(request.na), errors="coerce").dropna()
            frame.isetitem(position, column.mask(column.isin(codes)))
    return frame
