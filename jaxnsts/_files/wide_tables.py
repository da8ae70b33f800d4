"""Tables whose time runs along the rows: a series in each row, or a year's months in each."""

import re

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import MONTHS, is_date, unmarked
from jaxnsts._data.split_dates import QUARTERS, are_year_spans, are_years
from jaxnsts._data.time_names import has_time_name, is_called
from jaxnsts._files.cells import Cells
from jaxnsts._files.long_tables import choose_rows, group_codes, separate
from jaxnsts._files.numbers import is_number
from jaxnsts._files.request import NO_TIME, Request, check_size, listed, shown

STACKED = "value"
"""The name of the series that ``stack`` makes, or that has no other."""
_YEAR = r"(?:[XYF]|FY ?|YR)?((?:1[6-9]|2[01])\d\d(?:[01]\d(?:[0-3]\d)?)?)(?:\.0| \[.*\])?"
_MEASURE = r"(.*?[^\W_])[ _.-]?(?<!\d)((?:1[6-9]|2[01])\d\d(?:[-_]?[QqMm]?\d\d?)?)"
_GRIDS = (
    [rf"{name}[a-z]{{0,6}}\.?|m?0?{i}" for i, name in enumerate(MONTHS, start=1)],
    QUARTERS,
)


def times_among(names: list[str]) -> dict[int, str]:
    """The time labels by position, if these names are mostly years in order, or mostly dates."""
    years: dict[int, str] = {}
    dates, spans = {}, {}
    for position, name in enumerate(names):
        if year := re.fullmatch(_YEAR, unmarked(name)):
            # Y1990F right after Y1990 holds that year's flags.
            if name == unmarked(name) or years.get(position - 1) != year[1]:
                years[position] = year[1]
        elif not is_number(name):
            if is_date(label := re.sub(r" \[YR\w+\]$", "", name)):
                dates[position] = label
            if are_year_spans([name]):
                spans[position] = name
    if list(years.values()) not in (sorted(years.values()), sorted(years.values())[::-1]):
        years = {}
    times = max(dates, years, spans, key=len)
    enough = len(times) >= min(sum(map(bool, names)) / 2, 8) and len(set(times.values())) > 2
    return times if enough else {}


def _measures(names: list[str]) -> dict[str, dict[int, str]]:
    """The times of each measure, in names such as gdp_1990, gdp_1991, pop_1990 and so on."""
    endings: dict[str, dict[int, str]] = {}
    for position, name in enumerate(names):
        if found := re.fullmatch(_MEASURE, name):
            endings.setdefault(found[1], {})[position] = found[2]
    measures = {}
    for stem, each in endings.items():
        labels = list(times_among(list(each.values())).values())
        if len(labels) == len(each) == len(set(labels)):
            measures[stem] = dict(zip(each, labels, strict=True))
    return measures if sum(map(len, measures.values())) >= min(len(names) / 2, 8) else {}


def turned(table: Cells, request: Request) -> Cells | None:
    """A column for each row of ``table`` and a row for each time, if its names hold times."""
    plain = times_among(table.names)
    measures = {"": plain} if plain else _measures(table.names)
    times = {j: label for each in measures.values() for j, label in each.items()}
    if not times or any(request.names(f"`{table.names[j]}`") for j in times):
        return None
    if not plain and _is_upright(table, times, request):
        return None
    others = {j: name or f"column{j + 1}" for j, name in enumerate(table.names) if j not in times}
    about = pd.DataFrame(
        {j: table.column(j) for j in others}, range(len(table.lines)), dtype=object
    )
    about = about.set_axis(list(others.values()), axis=1).loc[:, (about != "").any().to_numpy()]
    if request.time in about or any(_holds_time(*each) for each in about.items()):
        return None

    ranked = sorted(
        range(about.shape[1]),
        key=lambda j: (about.iloc[:, j].nunique() == 1, is_number(about.iloc[0, j])),
    )
    about = choose_rows(about.iloc[:, ranked], request)
    request.where = {}
    check_size(columns=len(about) * len(measures))
    naming = about.iloc[:, _naming_columns(about) or slice(1)]
    rows = ["_".join(filter(None, row)) for row in naming.to_numpy().tolist()]
    labels = list(max(measures.values(), key=len).values())
    if not plain and set(labels) != set(times.values()):
        labels = sorted(set(times.values()))

    names, packed = [], [["\0".join(labels)]]
    for stem, each in measures.items():
        # One row's series are named for their measures, and one measure's for their rows.
        parts = [[stem]] if stem and len(rows) == 1 else [[row] for row in rows]
        if len(measures) > 1 and len(rows) > 1:
            parts = [[row, stem] for row in rows]
        names += ["_".join(filter(None, part)) or stem or STACKED for part in parts]
        values = np.full((len(labels), len(table.lines)), "", object)
        places = range(len(labels)) if plain else pd.Index(labels).get_indexer([*each.values()])
        values[places] = [table.column(j) for j in each]
        packed += [["\0".join(column)] for column in values[:, about.index].T]
    left = [name for name in about if name not in naming]
    request.notes.append(
        f"time runs across the columns, from {labels[0]} to {labels[-1]}, so each row was read as "
        f"a series ({listed(names, 3)})" + (f"; left out: {listed(left)}" if left else "")
    )
    time = request.time or ("year" if len(labels[0]) == 4 and labels[0].isdigit() else "date")
    return Cells([time, *names], packed, labels, table.sep, "time")


def _is_upright(table: Cells, times: dict[int, str], request: Request) -> bool:
    """Whether names such as d_1990 are those of regressors: they are used so, or are dummies."""
    used = (name for name in table.names if name not in request.where and request.names(name))
    dummies = all(set(table.column(j)) <= {"0", "1", "0.0", "1.0", ""} for j in times)
    return request.time == NO_TIME or any(used) or dummies


def _naming_columns(about: pd.DataFrame) -> list[int]:
    """Columns that tell the rows apart: words that every row has, other words, or numbers."""
    kinds: list[dict[int, np.ndarray]] = [{}, {}, {}]
    for j, (_, column) in enumerate(about.items()):
        if not is_number(column.iloc[0]):
            kinds[int((column == "").any())][j] = pd.factorize(column)[0]
        elif not any(kinds[:2]):
            kinds[2][j] = pd.factorize(column)[0]
    chosen, codes = [], np.zeros(len(about), int)
    for columns in kinds:
        more, codes = separate(codes, columns)
        chosen += sorted(more)
    return chosen


def _holds_time(name: str, column: pd.Series) -> bool:
    cells = column.iloc[:50].tolist()
    counter = has_time_name(name) and all(map(is_number, cells)) and len(column) != 12
    return column.is_unique and (counter or len(times_among(cells)) == len(cells))


def grid_columns(names: list[str]) -> list[str]:
    """The names of the twelve months or else of the four quarters, in order, if all are there."""
    for patterns in _GRIDS:
        found = []
        for pattern in patterns:
            if (name := next((name for name in names if is_called(name, pattern)), None)) is None:
                break
            found.append(name)
        else:
            return found
    return []


def stacked(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """With ``stack``, a grid of years by months or quarters as one series. Else it gets a note."""
    yearly = table.index.name is not None and are_years(table.index.to_series())
    names = [name for name in table if name != table.index.name and name not in request.by]
    parts = grid_columns(names) if yearly else []
    if not request.stack:
        if parts:
            request.notes.append(
                f"each row was read as one year; --stack reads columns {shown(parts[0])} to "
                f"{shown(parts[-1])} as one series, called {STACKED} (in Python, stack=True)"
            )
        return table
    parts = parts or [name for name in names if table[[name]].dtypes.iloc[0].kind in "iuf"]
    if not yearly or len(parts) not in (4, 12) or table[parts].shape[1] != len(parts):
        raise InputError(
            "--stack needs a row for each year (name their column with --time), and a column for "
            "each of the 12 months or 4 quarters"
        )
    start = parts.index(min(parts, key=names.index))
    if start and sorted(parts, key=names.index) == parts[start:] + parts[:start]:
        raise InputError(
            f"--stack needs calendar years, but these start with {shown(parts[start])}; put each "
            "value in the row of its own year, and the columns in the calendar's order"
        )
    if words := [name for name in parts if table[name].dtype.kind not in "iuf"]:
        raise InputError(f"--stack needs numbers, but column {shown(words[0])} holds text")

    count, unit = len(parts), "month" if len(parts) == 12 else "quarter"
    ordinals = count * (table.index.to_numpy(int)[:, None] - 1970) + np.arange(count)
    labels = pd.PeriodIndex.from_ordinals(ordinals.ravel(), freq=unit[0].upper())
    series = table[request.by].iloc[np.repeat(np.arange(len(table)), count)]
    series = series.assign(**{STACKED: table[parts].to_numpy(float).ravel()})
    # The first and last years are seldom complete.
    groups = series[STACKED].reset_index(drop=True).groupby(group_codes(series, request.by))
    inside = (groups.ffill().notna() & groups.bfill().notna()).to_numpy()
    left = [name for name in names if name not in parts]
    request.notes.append(
        f"columns {shown(parts[0])} to {shown(parts[-1])} were read as the {unit}s of one series, "
        f"called {STACKED}" + (f"; left out: {listed(left)}" if left else "")
    )
    return series.set_axis(labels.rename(request.time or unit))[inside]
