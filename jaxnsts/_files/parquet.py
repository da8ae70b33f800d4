"""Read a Parquet file. Its types are kept, except that text is read as in any other file."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.api import types
from pyarrow import compute, parquet

from jaxnsts._base.errors import InputError
from jaxnsts._files.columns import convert_columns
from jaxnsts._files.layout import Cells
from jaxnsts._files.request import Request, check_size


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    """The table, with a stored pandas index of labels as its first column."""
    try:
        frame = _load(data).to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {error}") from error
    if frame.empty:
        raise InputError("the table has no data rows")
    index = frame.index
    spare = set(index.names) <= set(frame.columns)
    row_numbers = index.names == [None] and types.is_integer_dtype(index)
    frame = frame.reset_index(drop=spare or row_numbers, allow_duplicates=True)
    frame.columns = [str(name).strip() for name in frame.columns]

    for position, (name, column) in enumerate(list(frame.items())):
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            continue
        values = column.astype(object) if column.dtype.kind == "O" else column
        kind = types.infer_dtype(values) if column.dtype.kind == "O" else None
        if kind == "decimal":
            frame.isetitem(position, values.astype(float))
        elif kind == "string":
            packed = "\0".join(text.replace("\0", " ") for text in values.fillna("").tolist())
            cells = Cells([name or "text"], [[packed]], range(1, len(frame) + 1), None)
            frame.isetitem(position, convert_columns(cells, request)[0])
        elif request.na and column.dtype.kind in "iuf":
            codes = pd.to_numeric(pd.Series(request.na), errors="coerce").dropna()
            frame.isetitem(position, column.mask(column.isin(codes)))
    return frame


def _load(data: bytes) -> Any:
    """The Arrow table, refused before it is expanded if it is too large."""
    about = parquet.read_metadata(pa.BufferReader(data))
    check_size(rows=about.num_rows, columns=about.num_columns)
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(j) for group in groups for j in range(about.num_columns)]
    check_size(
        cells=sum(chunk.num_values for chunk in chunks),
        bytes=sum(chunk.total_uncompressed_size for chunk in chunks),
    )
    leaves = [about.schema.column(j) for j in range(about.num_columns)]
    check_size(bytes=about.num_rows * sum(max(leaf.length, 0) for leaf in leaves))
    # A long text that is stored once may stand in every row, so measure before copying it.
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
    size = 0
    for part in (part for column in table.columns for part in column.chunks):
        if pa.types.is_dictionary(part.type) and part.type.value_type in (pa.string(), pa.binary()):
            lengths = compute.binary_length(part.dictionary).take(part.indices)
            size += compute.sum(lengths).as_py() or 0
    check_size(bytes=size)
    return table
