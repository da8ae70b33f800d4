"""Recognise dates written as text, for the library and for the command line's reader.

One spelling must fit every label. A mixture is refused, because it usually means that a
spreadsheet has converted some of the dates and swapped their day and month.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OPENINGS = {*MONTHS, "mon", "tue", "wed", "thu", "fri", "sat", "sun"}
_NAME = (
    r"(?P<m>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR, _ANY_YEAR = r"(?P<y>[12]\d{3})", r"(?P<y>\d{4}|\d\d)"
_DAY, _GAP = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"[-\s/.,:_']*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?"
_CLOCK = (
    r"(?:(?:t|,?\s+)(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]m)?)"
    r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?"
)
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?"
_FORMS = (
    rf"{_WEEKDAY}(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.]{_DAY}{_CLOCK}",
    rf"{_WEEKDAY}(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?{_ANY_YEAR}{_CLOCK}",
    rf"{_YEAR}{_GAP}q(?:tr)? ?0?(?P<q>[1-4])",
    rf"q(?P<q>[1-4]){_GAP}{_ANY_YEAR}",
    rf"(?P<q>[1-4])q{_GAP}{_ANY_YEAR}",
    rf"{_YEAR}[:(](?P<q>[1-4])\)?",
    rf"{_YEAR}(?:[-/:(]|{_GAP}m)(?P<m>0?[1-9]|1[0-2])\)?",
    r"(?P<m>0?[1-9]|1[0-2])[-/.](?P<y>(?:1[6-9]|20)\d\d)",
    rf"{_YEAR}-?w(?P<w>\d\d?)",
    rf"{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}",
    rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_CLOCK}",
    rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-\s/.,]+{_ANY_YEAR}{_CLOCK}",
    rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}",
    rf"(?P<y>(?:1[6-9]|20)\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>[0-3]\d){_CLOCK}",
    r"(?P<a>[0-3]?\d)(?P<b>[0-3]\d)(?P<y>(?:19|20)\d\d)",
)
_MARK = r"(?i)(?<=\d) ?(?:[(\[]?[pref][)\]]?|\*+)$"
_DURATION = r"(?i)(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?(?: ?([ap])m)?"
_Fields = dict[str, np.ndarray]


class Dates(NamedTuple):
    """What a column of text can mean. For free text, there is no reading and no ``bad`` label."""

    readings: dict[str, pd.Index]
    """The dates under each order of day, month and year that fits every label."""
    bad: int | None = None
    """The first label that spoils a column of dates."""
    short_years: bool = False
    """Whether the century had to be supplied."""

    def agree_on_order(self) -> bool:
        """Whether every reading sorts the rows in the same way."""
        first, *others = (dates.argsort(kind="stable") for dates in self.readings.values())
        return all(np.array_equal(first, other) for other in others)

    def likely(self) -> dict[str, pd.Index]:
        """The readings, but for one that turns years of months into a few days of each January."""
        if len(self.readings) < 2:
            return self.readings
        monthly = {
            name: dates
            for name, dates in self.readings.items()
            if dates.day.nunique() == 1 and 1 < dates.year.nunique() < dates.nunique()
        }
        return monthly or self.readings

    def evenly_spaced(self) -> list[str]:
        """The readings whose distinct dates are a fixed time, or number of months, apart."""
        found = []
        for name, reading in self.readings.items():
            dates = reading.unique().sort_values()
            monthly = dates.day.nunique() == 1
            steps = np.diff(12 * dates.year + dates.month if monthly else dates.asi8)
            if len(steps) > 1 and np.ptp(steps) == 0:
                found.append(name)
        return found


def sortable_dates(labels: pd.Index, order: str | None = None) -> pd.Index | None:
    """Dates that put text labels in time order, or ``None`` if the labels are free text."""
    if labels.hasnans:
        return None
    texts = [label.strip() for label in labels.tolist()]
    dates = parse_dates(texts, order)
    dates = dates._replace(readings=dates.likely())
    if dates.bad is not None:
        raise InputError(
            f"the time label {texts[dates.bad]!r} is not a date written like the others; "
            "correct it, or convert the labels with pandas.to_datetime"
        )
    if len(dates.readings) > 1 and not dates.agree_on_order():
        raise InputError(
            f"time labels such as {texts[first_difference(dates)]!r} do not show which number is "
            "the day and which the month, and the order of the rows depends on it; convert them "
            "with pandas.to_datetime, giving format= or dayfirst="
        )
    return next(iter(dates.readings.values()), None)


def day_order(labels: pd.Index) -> str | None:
    """The order of day, month and year in which ``sortable_dates`` reads text labels."""
    if labels.inferred_type != "string":
        return None
    return next(iter(parse_dates([label.strip() for label in labels.tolist()]).likely()), None)


def from_objects(values: pd.Index) -> pd.DatetimeIndex:
    """Python's dates and times, in their own zone, or in the easternmost of several."""
    known = values.dropna()
    if getattr(known[0], "tzinfo", None) is None:
        return pd.DatetimeIndex(pd.to_datetime(values))
    east = max(known, key=lambda each: each.utcoffset() or datetime.timedelta())
    return pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_convert(east.tzinfo)


def first_difference(dates: Dates) -> int:
    """The first label on which two readings differ."""
    first, second, *_ = dates.readings.values()
    return int(np.argmax(first != second))


def is_date(text: str) -> bool:
    """Whether ``text`` is spelt like a date, a month or a quarter."""
    if not _may_be_date(text):
        return False
    # A line that only starts with an ISO date need not compile every other spelling.
    if re.match(_PLAIN_ISO, text) and text[10:11] in ",;|" and not text[11:12].isspace():
        return len(text) == 10
    if re.fullmatch(_PLAIN_ISO, text):
        return True
    text = unmarked(text)
    return any(_matcher(form)(text) for form in _FORMS)


def unmarked(text: str) -> str:
    """A label without the mark of a preliminary or revised figure, as in Jul-19p or 2019 (e)."""
    return text if text[-1:].isdigit() or ":" in text else re.sub(_MARK, "", text)


def parse_clocks(texts: Sequence[str]) -> pd.TimedeltaIndex | None:
    """Times of day or durations, such as 9:30 or 26:00:05; ``None`` unless all labels are."""
    seconds = []
    for match in map(re.compile(_DURATION).fullmatch, texts):
        if match is None:
            return None
        sign, hour, minute, second, half = match.groups("")
        hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
        total = 3600 * hours + 60 * int(minute) + float(second or 0)
        seconds.append(-total if sign else total)
    microseconds = np.rint(np.multiply(seconds, 1e6)).astype(np.int64)
    return pd.TimedeltaIndex(microseconds.astype("m8[us]")) if seconds else None


def parse_dates(texts: Sequence[str], order: str | None = None) -> Dates:
    """Read trimmed labels. ``order`` ("dmy", "mdy" or "ymd") settles dates such as 01/02/03."""
    sample = texts[:: max(len(texts) // 16, 1)]
    if 2 * sum(map(_may_be_date, sample)) <= len(sample) or _are_split_years(sample):
        return Dates({})
    if all(map(re.compile(_PLAIN_ISO).fullmatch, texts)):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return Dates({"ymd": dates if dates.nanosecond.any() else dates.as_unit("us")})

    texts, sample = list(map(unmarked, texts)), list(map(unmarked, sample))
    likely = [form for form in _FORMS if 2 * _count(form, sample) > len(sample)]
    if not likely:
        mixed = 2 * sum(map(is_date, sample)) > len(sample)
        likely = [max(_FORMS, key=lambda form: _count(form, sample))] if mixed else []
    if not likely:
        return Dates({})
    form = likely[0] if len(likely) == 1 else max(likely, key=lambda form: _count(form, texts))
    groups = []
    for position, match in enumerate(map(_matcher(form), texts)):
        if match is None:
            return Dates({}, position)
        groups.append(match.groups(""))
    columns = np.array(groups, dtype=object).T
    return _interpret(dict(zip(re.findall(r"\?P<(\w+)>", form), columns, strict=True)), order)


def _may_be_date(text: str) -> bool:
    opening = text[:1].isdigit() or text[:1] in "qQ" or text[:3].casefold() in _OPENINGS
    return opening and 4 <= len(text) <= 64 and re.search(r"\d\d", text) is not None


def _matcher(form: str) -> Callable[[str], re.Match[str] | None]:
    # Compiled on demand, and cached by re, so that plain ISO dates never pay for the others.
    return re.compile(form, re.IGNORECASE).fullmatch


def _count(form: str, texts: Sequence[str]) -> int:
    return sum(map(bool, map(_matcher(form), texts)))


def _are_split_years(texts: Sequence[str]) -> bool:
    """Whether the labels are seasons such as 2001-02 and 2002-03, which look like months."""
    matches = (re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in texts)
    return all(match and (int(match[1]) + 1) % 100 == int(match[2]) for match in matches)


def _interpret(fields: _Fields, order: str | None) -> Dates:
    short = bool((_each(len, fields["y"]) == 2).any())
    choices = {"ymd": fields}
    if "a" in fields:
        a, b, last = fields["a"], fields["b"], fields["y"]
        choices = {"dmy": fields | {"d": a, "m": b}, "mdy": fields | {"m": a, "d": b}}
        if all((_each(len, part) == 2).all() for part in (a, last)):
            choices["ymd"] = fields | {"y": a, "m": b, "d": last}
        if order in choices:
            choices = {order: choices[order]}

    readings: dict[str, pd.Index] = {}
    furthest = 0
    for name, choice in choices.items():
        dates, valid = _assemble(choice)
        if not valid.all():
            furthest = max(furthest, int(np.argmin(valid)))
        elif not any(dates.equals(other) for other in readings.values()):
            readings[name] = dates
    if not readings:
        return Dates({}, furthest)
    if short and "m" in fields and "d" not in fields:
        # Jan-20 may as well be a day. As a month, it is believed only if the labels run in order.
        months = readings["ymd"]
        ordered = months.is_monotonic_increasing or months.is_monotonic_decreasing
        if not ordered or months.month.nunique() == 1:
            return Dates({})
    return Dates(readings, None, short)


def _each(convert: Callable[[str], int], texts: np.ndarray) -> np.ndarray:
    """``convert`` of every text, called once for each distinct one."""
    codes, distinct = pd.factorize(texts)
    return np.array([convert(text) for text in distinct], dtype=np.int64)[codes]


def _assemble(fields: _Fields) -> tuple[pd.Index, np.ndarray]:
    """The dates, and which of them exist."""
    years = _years(fields["y"]) - 1970
    valid = years > -1970
    if "q" in fields:
        quarters = 4 * years + _each(int, fields["q"]) - 1
        return pd.PeriodIndex.from_ordinals(quarters, freq="Q"), valid
    if "w" in fields:
        days = _each(_monday, fields["y"] + fields["w"])
        valid &= days != _NO_WEEK
        return pd.DatetimeIndex(days.astype("M8[D]").astype("M8[us]")), valid
    month = _each(_month, fields["m"])
    months = 12 * years + month - 1
    valid &= (month >= 1) & (month <= 12)
    if "d" not in fields:
        return pd.PeriodIndex.from_ordinals(months, freq="M"), valid

    first = months.astype("M8[M]")
    days = first.astype("M8[D]") + (_each(int, fields["d"]) - 1).astype("m8[D]")
    valid &= days.astype("M8[M]") == first
    if "clock" not in fields:
        return pd.DatetimeIndex(days.astype("M8[us]")), valid
    clock, zoned = _each(_microseconds, fields["clock"]), fields["zone"] != ""
    valid &= (clock >= 0) & (zoned == zoned[0])
    moments = days.astype("M8[us]") + clock.astype("m8[us]")
    if not zoned[0]:
        return pd.DatetimeIndex(moments), valid
    offsets = _each(_minutes_east, fields["zone"])
    valid &= np.abs(offsets) < 24 * 60
    dates = pd.DatetimeIndex(moments - offsets.astype("m8[m]"), tz="UTC")
    # In summer time's offset, the midnights of a whole year keep their days; in UTC they do not.
    if valid.all() and (np.ptp(offsets) == 0 or np.ptp(clock) == 0):
        dates = dates.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(offsets.max()))))
    return dates, valid


def _years(texts: np.ndarray) -> np.ndarray:
    """Years in full. Two-digit years form the shortest span that ends within ten years from now."""
    years, short = _each(int, texts), _each(len, texts) == 2
    if not short.any():
        return years
    seen = np.unique(years[short])
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    horizon = datetime.date.today().year + 10
    end = horizon - (horizon - last) % 100
    return np.where(short, end - (end - years) % 100, years)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else MONTHS.index(text[:3].casefold()) + 1


_NO_WEEK = -(10**6)


def _monday(year_and_week: str) -> int:
    """The first day of an ISO week, in days since 1970."""
    try:
        day = datetime.date.fromisocalendar(int(year_and_week[:4]), int(year_and_week[4:]), 1)
    except ValueError:
        return _NO_WEEK
    return (day - datetime.date(1970, 1, 1)).days


def _microseconds(clock: str) -> int:
    """The time since midnight, or -1 if no clock shows it."""
    hour, minute, second, fraction = [*re.findall(r"\d+", clock), "0", "0", "0", "0"][:4]
    hours, half = int(hour), clock[-2:].lower()
    if half in ("am", "pm"):
        if hours > 12:
            return -1
        hours = hours % 12 + 12 * (half == "pm")
    seconds = 3600 * hours + 60 * int(minute) + int(second)
    if int(minute) > 59 or int(second) > 59 or seconds > 86400:
        return -1
    return seconds * 10**6 + int(fraction[:6].ljust(6, "0"))


def _minutes_east(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in zone else 1)
