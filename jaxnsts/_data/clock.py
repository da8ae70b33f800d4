"""Time labels as positions on an even grid, which runs on past the sample and through its gaps."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.codes import FORMS, WEEKLY, code_form, decoded, typed_code
from jaxnsts._data.dates import day_order, from_objects, parse_dates, sortable_dates
from jaxnsts._data.labels import format_label
from jaxnsts._data.levels import joined, parts_form
from jaxnsts._stored import stored

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DAY = 86400.0
_NEAR = 0.2
"""A label so near to a point of the grid is on it: decimal years are rounded, and loggers late."""
_HOLIDAYS = 4
"""So many working days may be missing in a row without making a gap."""


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """Position 0 is the first label, and one ``step`` of the ``unit`` is the usual distance."""

    unit: str
    """``"month"``, ``"day"``, ``"second"``, ``"number"``, or ``"row"`` for labels of no order."""
    origin: float = 0.0
    step: float = 1.0
    day: int = 1
    """Of the month, on which monthly labels fall; 0 for periods, which span it."""
    week: str = "1111111"
    """The days that count, from Monday."""
    zone: Any = None
    rows: pd.Index | None = None
    """The labels themselves, if the unit is the row."""
    order: str | None = None
    """Of day, month and year in text labels, or the form of codes; a few more may not show it."""
    quarters: str | None = None
    """The frequency of quarterly periods, whose year may be a fiscal one."""
    midnights: bool = False
    """Whether days begin at a midnight that summer time, in another zone, moves to 23:00."""
    parts: str | None = None
    """What the levels of tuples are, as in "year,month"; a few more may not show it."""

    @classmethod
    def of(cls, labels: pd.Index) -> "Clock":
        """The clock of labels that are in time order."""
        plain = joined(labels, parts := parts_form(labels))
        times = as_times(plain)
        if times is None or len(times) < 2 or not times.is_monotonic_increasing:
            return cls("row", rows=labels)
        clock = cls("number") if types.is_numeric_dtype(times) else _calendar(times)
        order = written_form(plain)
        clock = dataclasses.replace(clock, order=order, day=0 if order in WEEKLY else clock.day)
        ticks = clock._ticks(clock._like(times))
        steps = np.diff(ticks)
        usual = np.quantile(steps, 0.5, method="lower")
        step = steps[np.abs(steps - usual) <= _NEAR * usual].mean()
        if not step > 0:
            return cls("row", rows=labels)
        step = usual if np.mean(steps == usual) > 0.5 and usual == round(usual) else step
        return dataclasses.replace(clock, origin=float(ticks[0]), step=float(step), parts=parts)

    def positions(self, labels: pd.Index) -> np.ndarray:
        """Where each label lies. Text that the clock has not seen follows its last row."""
        if self.rows is not None:
            found = self.rows.get_indexer(labels.to_flat_index())
            return np.where(found < 0, len(self.rows) - 1 + np.cumsum(found < 0), found) * 1.0
        exact = (self._ticks(self._like(labels)) - self.origin) / self.step
        whole = exact.round()
        return whole if (np.abs(exact - whole) <= _NEAR).all() else exact

    def span(self, label: Any) -> tuple[float, float]:
        """The first and last position that a typed label covers: '2005-01' is all of January."""
        if self.rows is not None:
            texts = [format_label(each) for each in self.rows]
            if format_label(label) not in texts:
                raise InputError(f"no row has the label {label!r}; the first is {texts[0]!r}")
            return (float(texts.index(format_label(label))),) * 2
        if isinstance(label, tuple):
            label = joined(pd.Index([label], tupleize_cols=False), self.parts)[0]
        if self.unit == "number":
            try:
                at = (_as_number(label) - self.origin) / self.step
            except (TypeError, ValueError):
                raise InputError(
                    f"{label!r} is not a number, as the rows' labels are; name the column of "
                    "dates with time= (--time)"
                ) from None
            at = float(np.round(at)) if abs(at - np.round(at)) <= 0.05 else at
            return at, at
        if self.order in FORMS and (day := typed_code(label, self.order)) is not None:
            label = day
        ends = typed_period(label, self.zone, self.order, self.quarters)
        first, last = self._ticks(ends)
        if self.unit == "month":
            first += self.day > 0 and min(self.day, ends[0].days_in_month) < ends[0].day
        elif self.unit == "day":
            last -= self.week[ends[1].day_of_week] == "0"
        start, stop = (first - self.origin) / self.step, (last - self.origin) / self.step
        return float(np.floor(start + 1e-9) if self.day == 0 else start), float(stop)

    @property
    def period(self) -> float | None:
        """The rows in the calendar's next cycle: a day, a week or a year."""
        if self.unit == "day":
            return self.week.count("1") if self.step == 1 else 365.25 / self.step
        cycle = {"month": 12, "second": _DAY, "number": 1}.get(self.unit, 0) / self.step
        if abs(cycle - round(cycle)) < 0.01 * cycle:
            cycle = round(cycle)
        return cycle if cycle >= 2 and (self.unit != "number" or cycle in (4, 12)) else None

    def phases(self, labels: pd.Index) -> tuple[np.ndarray, list[str]]:
        """Each label's place in the calendar's cycle, and the names of the places."""
        times, count = self._like(labels), round(self.period or 1)
        if self.unit == "number":
            return self.positions(labels).round().astype(int) % count, list(map(str, range(count)))
        times = _stamps(times)
        if self.unit == "day":
            return times.day_of_week.to_numpy(), list(WEEKDAYS)
        if self.unit == "month":
            names = [f"Q{number}" for number in (1, 2, 3, 4)] if count == 4 else None
            return (times.month.to_numpy() - 1) // (3 if names else 1), names or list(MONTHS)
        seconds = (times.hour * 3600 + times.minute * 60 + times.second).to_numpy()
        starts = (round(i * self.step / 60) for i in range(count))
        names = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in starts]
        return (seconds / self.step + _NEAR).astype(int) % count, names

    def gaps(self, labels: pd.Index) -> np.ndarray:
        """How many rows are absent before each label; none unless the labels are mostly even."""
        steps = np.diff(self.positions(labels), prepend=np.nan)
        absent = np.nan_to_num(steps.round() - 1).clip(0).astype(int)
        # An unnamed index of small numbers is what filtering rows leaves behind.
        numbered = self.unit == "number" and labels.name is None and self.origin < 1000
        if numbered or np.mean(np.abs(steps - 1) <= _NEAR) < 0.75:
            return 0 * absent
        return np.where((absent <= _HOLIDAYS) & ("0" in self.week), 0, absent)

    def _like(self, labels: pd.Index) -> pd.Index:
        labels = joined(labels.to_flat_index(), self.parts)
        if labels.hasnans:
            raise InputError("the model's terms in time need a label for every row; one has none")
        plain = self.unit == "number" and labels.dtype.kind in "iuf"
        times = labels if plain else as_times(labels, self.order)
        if times is None or types.is_numeric_dtype(times) != (self.unit == "number"):
            kind = "numbers" if self.unit == "number" else "dates"
            kind = "codes of periods" if self.order in FORMS else kind
            coded = self.order in FORMS and times is not None
            odd = decoded(times, str(self.order)).isna() if coded else [True]
            raise InputError(
                f"the model's terms in time need rows labelled by {kind}, as in the fit; got "
                f"{format_label(labels[np.argmax(odd)])!r}. Give the new rows their time column "
                "or index"
            )
        if isinstance(times, pd.DatetimeIndex) and self.zone is not None:
            times = in_zone(times, self.zone)
        return _to_midnight(times) if self.midnights else times

    def _ticks(self, times: pd.Index) -> np.ndarray:
        if self.unit == "number":
            return times.to_numpy(float)
        times = _stamps(times)
        if self.unit == "second":
            return times.as_unit("us").asi8 / 1e6
        local = times.tz_localize(None).to_numpy()
        if self.unit == "month":
            return local.astype("M8[M]").astype(float)
        return np.busday_count("0001-01-01", local.astype("M8[D]"), self.week).astype(float)


def as_times(labels: pd.Index, order: str | None = None) -> pd.Index | None:
    """The labels as dates, periods or numbers, if they are any of these."""
    labels = joined(labels, parts_form(labels))
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist(), name=labels.name)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    kind = types.infer_dtype(labels)
    if kind in ("integer", "floating", "mixed-integer-float"):
        values = pd.Index(labels.to_numpy(float, na_value=np.nan))
        form = order if order in FORMS else code_form(labels)
        dates = None if form is None else decoded(values, form)
        return values if dates is None or dates.hasnans else dates
    if kind in ("date", "datetime", "datetime64"):
        return from_objects(labels)
    if kind == "timedelta64":
        return pd.Index(labels.total_seconds())
    if kind != "string":
        return None
    numbers = pd.to_numeric(labels, errors="coerce")
    return sortable_dates(labels, order) if numbers.hasnans else as_times(numbers, order)


def written_form(labels: pd.Index) -> str | None:
    """The ``order`` in which ``as_times`` reads these labels."""
    if labels.dtype.kind in "Mm" or isinstance(labels, pd.PeriodIndex):
        return None
    plain = pd.Index(labels.tolist(), name=labels.name) if labels.dtype.kind == "O" else labels
    numbers = pd.to_numeric(plain, errors="coerce") if plain.inferred_type == "string" else plain
    coded = numbers.dtype.kind in "iuf" and not numbers.hasnans
    return code_form(numbers) if coded else day_order(plain)


def _as_number(label: Any) -> float:
    """A typed label among numbers. Durations count in seconds, as in ``as_times``."""
    if isinstance(label, datetime.timedelta | np.timedelta64) or re.fullmatch(
        r"-?\d+ ?(days?|h|hours?|min|s)\b.*|\d+:\d\d:\d\d", str(label)
    ):
        return pd.Timedelta(label).total_seconds()
    if not np.isfinite(number := float(label)):
        raise ValueError
    return number


def names_a_date(label: Any) -> bool:
    """Whether a typed label is more than a row's number."""
    return not (
        label is None or isinstance(label, int | float | np.number) or str(label).isdecimal()
    )


def _stamps(times: pd.Index) -> pd.DatetimeIndex:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Times without a zone are taken to be local ones."""
    if times.tz is None:
        return times.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return times.tz_localize(None) if zone is None else times.tz_convert(zone)


def _to_midnight(times: pd.Index) -> pd.DatetimeIndex:
    stamps = _stamps(times)
    return stamps + pd.to_timedelta((stamps.hour == 23) * 1, "h")


def _calendar(times: pd.Index) -> Clock:
    stamps, spans = _stamps(times), isinstance(times, pd.PeriodIndex)
    days = np.diff(stamps.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
    usual, zone = np.median(days), stamps.tz
    if days.min() < 0.5 or usual < 0.9:
        return Clock("second", day=int(not spans), zone=zone)
    midnights = zone is not None and bool((stamps.hour == 0).any())
    stamps = _to_midnight(stamps) if midnights else stamps
    if usual >= 29.5 and days.min() > 20 and np.ptp(days) > 0:
        quarters = times.freqstr if spans and times.freqstr.startswith("Q") else None
        day = 0 if spans else int(stamps.day.max())
        return Clock("month", day=day, zone=zone, quarters=quarters, midnights=midnights)
    seen = np.bincount(stamps.day_of_week, minlength=7) > 0
    daily = usual < 1.5 and days.sum() >= 14
    week = "".join("01"[int(on or not daily)] for on in seen)
    return Clock("day", day=int(not spans), week=week, zone=zone, midnights=midnights)


def typed_period(
    label: Any, zone: Any, order: str | None = None, quarters: str | None = None
) -> pd.DatetimeIndex:
    """The first and last moment of the time that a user names."""
    if re.fullmatch(r"\d{6,8}\.0", str(label)):
        label = str(label).removesuffix(".0")
    try:
        if isinstance(label, str | int | np.integer) and not isinstance(label, bool):
            text = str(label).strip()
            readings = parse_dates([text], order).readings
            if len(readings) > 1 or not re.search(r"\d{4}", text):
                raise ValueError
            label = next(iter(readings.values()))[0] if readings else text
            if re.fullmatch(r"\d{6}", text):
                label = f"{text[:4]}-{text[4:]}"
            if isinstance(label, str) or (isinstance(label, pd.Timestamp) and ":" not in text):
                label = pd.Period(label, None if isinstance(label, str) else "D")
            if quarters and isinstance(label, pd.Period) and label.freqstr.startswith("Q"):
                label = pd.Period(str(label), quarters)
        if isinstance(label, pd.Period):
            ends = pd.DatetimeIndex([label.start_time, label.end_time.floor("s")])
        elif isinstance(label, bool | float):
            raise ValueError
        else:
            ends = pd.DatetimeIndex([pd.Timestamp(label)] * 2)
        if ends.hasnans:
            raise ValueError
    except (TypeError, ValueError, OverflowError, AttributeError):
        raise InputError(
            f"{label!r} is not one clear date; write it as '2005-01-31', '2005-01' or '2005Q1'"
        ) from None
    if ends.tz is not None:
        return ends.tz_convert(zone)
    return ends.tz_localize(zone, ambiguous=np.array([True, False]), nonexistent="shift_forward")
