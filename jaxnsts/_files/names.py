"""What the names of columns say, and how they match what the user typed."""

import re

from jaxnsts._files.request import Request, shown

YEAR = r"#?(?:(?:fiscal|calendar|ref)[ _]?)?(?:years?|yr|yy(?:yy)?|jahr|ann[ée]e|a[ñn]o|anno|jaar)"
MONTH = r"month|mon|mo|mm|mes|mese|mois|monat|maand"
QUARTER = r"quarter|qtr|quartal|trimestre"
WEEK = r"week|wk|woche|semaine|semana"
DAY = r"day|dd|dy|tag|jour|d[ií]a|giorno|dag"
DAY_OF_YEAR = r"doy|yday|day[ _]?of[ _]?year"
HOUR = r"hour|hr|hh|stunde|heure|hora"
CALENDAR = rf"{YEAR}|date|datum|fecha|datetime|timestamp|yyyymm(?:dd)?|year[ _]?month"
TOTAL = r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|合计|合計)\b.*"
_COUNTERS = r"t|time|period|time_period|quarter|month|week|day|obs|observation|unix|epoch"
_COUNTERS += r"|wave|round|visit|time[ _]?step"


def is_called(name: str, *patterns: str) -> bool:
    """Whether ``name``, in either case, fits one of the patterns."""
    return re.fullmatch("|".join(patterns), name.lower()) is not None


def has_time_name(name: str) -> bool:
    """Whether a column's name says that it holds the time."""
    return is_called(name, CALENDAR, _COUNTERS)


def spelt_as_typed(names: list[str], request: Request) -> list[str]:
    """``names``, where one that the user typed in another case or spacing takes that spelling."""
    # Whole arguments, names in backticks, and bare names that are neither functions nor in quotes.
    found = re.findall(r"""`([^`]+)`|'[^']*'|"[^"]*"|\b([^\W\d]\w*)\b(?![(.])""", request.mentions)
    lines = request.mentions.split("\n")
    words = [*lines, *(quoted or bare for quoted, bare in found)]
    places: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        places.setdefault(_folded(name), []).append(position)
    names = list(names)
    for word in words:
        near = places.get(_folded(word), [])
        if word in ("", "pi") or len(near) != 1 or request.names(name := names[near[0]]):
            continue
        request.notes.append(f"column {shown(name)} was taken for {shown(word)}")
        names[near[0]] = word
    return names


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold() or name
