"""What the names of columns and index levels say about time."""

import re

YEAR = r"#?(?:(?:fiscal|calendar|ref)[ _]?)?(?:years?|yr|yy(?:yy)?|jahr|ann[ée]e|a[ñn]o|anno|jaar)"
MONTH = r"month|mon|mo|mm|mes|mese|mois|monat|maand"
QUARTER = r"quarter|qtr|quartal|trimestre"
WEEK = r"week|wk|woche|semaine|semana"
DAY = r"day|dd|dy|tag|jour|d[ií]a|giorno|dag"
DAY_OF_YEAR = r"doy|yday|day[ _]?of[ _]?year"
HOUR = r"hour|hr|hh|stunde|heure|hora"
YEAR_WEEK = r"yyyyww|(?:year|yr|iso|epi)[ _]?(?:week|wk)"
CALENDAR = rf"{YEAR}|date|datum|fecha|datetime|timestamp|yyyymm(?:dd)?|year[ _]?month"
CALENDAR += rf"|yyyyqq?|(?:year|yr)[ _]?(?:{QUARTER})|{YEAR_WEEK}"
PART = rf"(?:{MONTH}|{QUARTER}|{WEEK}|{DAY}|{DAY_OF_YEAR}|{HOUR})s?|[mqwdht]|dow|weekday"
PART += r"|half|semester|trimester|term|season|minutes?|min|seconds?|sec|time|period|slot"
"""A word in the name of a part of the year or day."""
_COUNTERS = r"t|time|period|time_period|quarter|month|week|day|obs|observation|unix|epoch"
_COUNTERS += r"|wave|round|visit|time[ _]?step"


def is_called(name: str, *patterns: str) -> bool:
    """Whether ``name``, in either case, fits one of the patterns."""
    return re.fullmatch("|".join(patterns), name.lower()) is not None


def has_time_name(name: str) -> bool:
    """Whether a column's name says that it holds the time."""
    return is_called(name, CALENDAR, _COUNTERS)
