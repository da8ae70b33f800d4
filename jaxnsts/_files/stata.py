"""Read a Stata file."""

import contextlib
import io
import warnings

import pandas as pd

from jaxnsts._base.errors import InputError


def is_stata(data: bytes) -> bool:
    """Whether ``data`` starts with Stata's tag, or with an old release's number and byte order."""
    old = b"\x66" <= data[:1] <= b"\x73" and data[1:4] in (b"\x01\x01\x00", b"\x02\x01\x00")
    return old or data.startswith(b"<stata_dta>")


def read_stata(data: bytes) -> pd.DataFrame:
    """The table. A column whose values all have labels holds the labels."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old encodings and leap seconds
            frame = pd.read_stata(
                io.BytesIO(data), convert_categoricals=False, preserve_dtypes=False
            )
            with contextlib.suppress(ValueError):  # pandas refuses labels that repeat
                labelled = pd.read_stata(io.BytesIO(data)).select_dtypes("category")
                for name, column in labelled.items():
                    if all(isinstance(level, str) for level in column.cat.categories):
                        frame[name] = column
    except Exception as error:  # pandas passes on whatever unpacking the bytes raises
        raise InputError(f"the Stata file is damaged or cut short: {error!r}") from error
    return frame
