"""Read a Parquet file."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.api import types
from pyarrow import compute, parquet

from jaxnsts._base.errors import InputError
from jaxnsts._files.request import check_size


def read_parquet(data: bytes) -> pd.DataFrame:
    """The table, with a stored pandas index of labels as its first column."""
    try:
        frame = _load(data).to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {error}") from error
    index = frame.index
    spare = set(index.names) <= set(frame.columns)
    row_numbers = index.names == [None] and types.is_integer_dtype(index)
    return frame.reset_index(drop=spare or row_numbers, allow_duplicates=True)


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
