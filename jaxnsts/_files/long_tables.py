"""Several series in one long table: find the columns that tell them apart, and pick some."""

import dataclasses
import itertools
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import is_date
from jaxnsts._data.labels import format_label, single_column
from jaxnsts._data.time_names import PART, has_time_name, is_called
from jaxnsts._files.cells import Cells
from jaxnsts._files.names import TOTAL
from jaxnsts._files.numbers import is_number
from jaxnsts._files.request import NO_TIME, Request, as_typed, listed, shown

AS_THEY_STAND = f"--time {NO_TIME} takes the rows as they stand"
_LABELS = ("string", "categorical", "boolean")


def choose_rows(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The rows that ``where`` asks for."""
    for name, wanted in request.where.items():
        column, keep = single_column(table, name), np.zeros(len(table), bool)
        for value in wanted:
            if not (found := _equals(column, value, request)).any():
                known = map(format_label, column.dropna().unique())
                raise InputError(
                    f"--where: no row has {shown(value)} in column {shown(name)}, which holds "
                    f"{listed(known, 12)}"
                )
            keep |= found
        table = table[keep]
    return table


def _equals(column: pd.Series, value: Any, request: Request) -> np.ndarray:
    """The rows that hold ``value``: as it is spelt or, failing that, in any case or as a number."""
    text = format_label(value).strip()
    codes, distinct = pd.factorize(column)
    texts = pd.Series([format_label(each) for each in distinct], dtype=object)
    number = pd.to_numeric(text, errors="coerce") if column.dtype.kind in "iuf" else np.nan
    for same in (texts == text, texts.map(str.casefold) == text.casefold(), distinct == number):
        if same.any():
            return np.isin(codes, np.flatnonzero(same))
    return (codes < 0) & (text in request.missing)  # NA is also Namibia


def one_frequency(table: Cells, request: Request) -> Cells:
    """Where labels mix years, quarters, months or totals, the commonest in the rows asked for."""
    timed = (j for j, name in enumerate(table.names) if j == 0 or has_time_name(name))
    for position in timed if request.time != NO_TIME else ():
        name, labels = table.names[position], table.column(position)
        sample = labels[:14] + labels[-14:] + labels[:: len(labels) // 97 + 1]
        if len(found := {_frequency(label, name) for label in sample}) == 1 or None in found:
            continue
        kinds = np.array([_frequency(label, name) for label in labels], object)
        counts = Counter(kinds)
        # Among bare names of months, a year is not a total but says which year they are in.
        dated = not {"years", "within a year"} <= set(counts)
        if dated and None not in counts and min(counts.values()) > 1:
            break
    else:
        return table
    texts = {name: table.column(j) for j, name in enumerate(table.names) if name in request.where}
    asked = np.ones(len(labels), bool)
    if len(texts) == len(request.where) > 0:
        asked = np.isin(np.arange(len(labels)), choose_rows(pd.DataFrame(texts), request).index)
    keep = kinds == Counter(kinds[asked]).most_common(1)[0][0]
    if (left := asked & ~keep).any():
        request.notes.append(
            f"rows such as {shown(labels[keep.argmax()])} were read, and {left.sum()} rows of "
            f"another frequency, such as {shown(labels[left.argmax()])}, left out"
        )
    packed = [
        ["\0".join(itertools.compress(table.column(j), keep))] for j in range(len(table.names))
    ]
    return dataclasses.replace(table, packed=packed, lines=[*itertools.compress(table.lines, keep)])


def _frequency(label: str, name: str) -> str | None:
    # Statistical offices file a year's total as its thirteenth month.
    month = re.fullmatch(r"(?:\d{4}|M)(0[1-9]|1[0-3])", label)
    if month and (label[0] == "M" or is_called(name, ".*(?:mm|month)")):
        return "totals" if month[1] == "13" else "finer"
    if is_called(label, TOTAL, "annual.*|year"):
        return "totals"
    if label[:1].isalpha() and is_date(f"2000-{label}") and not is_date(label):
        return "within a year"
    if is_number(label):
        return "years" if re.fullmatch(r"[12]\d{3}", label) else None
    return ("quarters" if "q" in label.lower() else "finer") if is_date(label) else None


def with_names_filled_down(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``table``, where a series that is named beside its first row only is named in every row."""
    for name in (*request.where, *request.by):
        if (column := _filled_down(single_column(table, name))) is not None:
            table[name] = column
            request.remark(name, "empty cells were given the value above them")
    return table


def _filled_down(column: pd.Series) -> pd.Series | None:
    known = column.notna().to_numpy()
    starts = np.flatnonzero(known)
    if len(starts) < 2 or not known[0] or np.diff(starts, append=len(known)).min() < 3:
        return None
    return column.ffill() if column[known].is_unique else None


def group_codes(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    """A number for each combination of these columns' values, in order of appearance."""
    codes = np.zeros(len(table), np.int64)
    for name in names:
        codes = crossed(codes, pd.factorize(single_column(table, name))[0])
    return codes


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each pair of codes, in order of appearance."""
    return pd.factorize(first * (len(second) + 1) + second + 1)[0]


def count_repeats(codes: np.ndarray) -> int:
    """How many rows have the code of an earlier one."""
    return len(codes) - len(pd.unique(codes))


def separate(codes: np.ndarray, columns: dict[Any, np.ndarray]) -> tuple[list[Any], np.ndarray]:
    """A few of the coded ``columns`` that best tell equal ``codes`` apart, and the new codes."""
    chosen: list[Any] = []
    while columns and len(chosen) < 8 and (repeats := count_repeats(codes)):
        left = {name: count_repeats(crossed(codes, each)) for name, each in columns.items()}
        if left[best := min(left, key=left.__getitem__)] == repeats:
            break
        chosen.append(best)
        codes = crossed(codes, columns[best])
    return chosen, codes


def refuse_several(table: pd.DataFrame, time: str, codes: np.ndarray, turns: int) -> None:
    """Raise if other columns explain why times repeat.

    ``codes`` are equal where the time is. ``turns`` counts how often it goes back on itself.
    """
    words, numbers = _identifiers(table, time, len(pd.unique(codes)))
    names, finer = separate(codes, words)
    before = count_repeats(codes)
    if count_repeats(finer) > before / 10:
        more, finer = separate(finer, numbers)
        names += more
    # The halves or seasons of years that run on are one series.
    if not names or (not turns and all(is_called(name, PART) for name in names)):
        return
    explained = count_repeats(finer) <= before / 10 and before >= min(len(table) / 4, 10)
    if not explained and not (turns and _in_blocks((words | numbers)[names[0]])):
        return
    first = table.dropna(subset=names).head(1)
    where = (f"{name}={format_label(value)}" for name in names for value in first[name])
    raise InputError(
        f"the table holds several series, told apart by {listed(names, 8)} "
        f"({listed(map(format_label, table[names[0]].dropna().unique()), 3)}): pick one with "
        f"{' '.join(f'--where {as_typed(each)}' for each in where) or '--where'}, or test them "
        f"all with screen --by {' '.join(map(as_typed, names))} (in Python, give read where= or "
        f"by=); {AS_THEY_STAND}"
    )


def _identifiers(table: pd.DataFrame, time: str, times: int) -> tuple[dict, dict]:
    """The codes of the columns of words, and of numbers, that could name series."""
    words, numbers = {}, {}
    for name, column in table.loc[:, ~table.columns.duplicated(keep=False)].items():
        numeric = column.dtype.kind in "iuf"
        if name in (time, *time.split(",")) or has_time_name(name):
            continue
        if not numeric and types.infer_dtype(column) not in _LABELS:
            continue
        filled = None if numeric else _filled_down(column)
        codes, distinct = pd.factorize(column if filled is None else filled)
        if 2 * len(distinct) > len(table):
            continue
        if not numeric:
            words[name] = codes
        # Measurements repeat too, but neither come in blocks nor fill a grid with the times.
        elif _in_blocks(codes) or len(table) >= 0.5 * len(distinct) * times:
            numbers[name] = codes
    return words, numbers


def _in_blocks(codes: np.ndarray) -> bool:
    return int(np.count_nonzero(np.diff(codes))) < len(pd.unique(codes))
