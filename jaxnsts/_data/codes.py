"""Numbers that stand for periods: 19904, 199012, 201852, 20240131, and 1990.4 or 1990.12."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._data.time_names import MONTH, WEEK

_MONTHLY = {"yyyyh": (10, 6), "yyyyq": (10, 3), "yyyyqq": (100, 3), "yyyymm": (100, 1)}
"""What the year is multiplied by, and the months in a period."""
WEEKLY = {"iso": (0, 4), "epi": (6, 4), "%W": (0, 7), "%U": (6, 7), "jan 1": (None, 1)}
"""The weekday on which a week starts, and the day of January that week 1 holds."""
FORMS = (*_MONTHLY, *WEEKLY, "yyyymmdd")
"""Monitors' state files hold these names."""
_DAY = np.timedelta64(1, "D")
_MOSTLY = 0.6
"""The share of steps that must be the usual one. Two periods of a longer year alternate."""


def code_form(labels: pd.Index) -> str | None:
    """How these numbers are written, if they plainly are codes.

    A counter has values that are no month or day. It can pass for weeks or quarters, so those must
    run evenly from one year into the next, unless they are named as weeks or fill much of one year.
    """
    values, name = labels.to_numpy(float, na_value=np.nan), str(labels.name).lower()
    if not len(values) or not 1600 < values.min() <= values.max() < 21e6:
        return None
    values, whole = np.unique(values), bool((values % 1 == 0).all())
    if whole and values[0] < 16001:
        return None
    weekly, monthly = (re.search(f"(?:{unit})s?$", name) for unit in (f"{WEEK}|ww", MONTH))
    for form in () if weekly or monthly else ("yyyyh", "yyyyq", "yyyyqq"):
        if _runs_on(values, form):
            return form
    for form in ("yyyymmdd",) if weekly else ("yyyymmdd", "yyyymm"):
        if _all_fit(values, form) and (whole or _runs_on(values, form)):
            return form
    uneven = {}
    # Within a year, weeks look like a counter, but a counter would start at a round number.
    run = len(values) >= 20 and np.ptp(values) < 1.2 * len(values) and values[0] // 100 % 100 > 0
    for form in WEEKLY:
        if _all_fit(values, form) and (((weekly or run) and whole) or _runs_on(values, form)):
            steps = np.diff(decoded(values, form).asi8)
            uneven[form] = len(steps) and np.sum(steps != np.median(steps))
    return min(uneven, key=uneven.__getitem__, default=None)


def _all_fit(values: np.ndarray, form: str) -> bool:
    # A long counter shows itself within its first rows.
    return not any(decoded(part, form).hasnans for part in (values[:200], values))


def _runs_on(values: np.ndarray, form: str) -> bool:
    if len(values) < 5 or not _all_fit(values, form):
        return False
    days = np.diff(decoded(values, form).to_numpy()) / _DAY
    # Weekly figures are also published every two or four weeks.
    usual = min(np.median(days), 28) if form in WEEKLY else 30.4 * _MONTHLY[form][1]
    even = np.abs(days - usual) < 6.5
    years = np.diff(values // 1 if values[0] < 3000 else values // _base(form))
    return bool(even.mean() > _MOSTLY and years[even].any())


def _base(form: str) -> int:
    return _MONTHLY[form][0] if form in _MONTHLY else 100 if form in WEEKLY else 10000


def decoded(values: Any, form: str) -> pd.DatetimeIndex:
    """The first day of each code's period; NaT for a number that is no such code."""
    values, base = np.asarray(values, float), _base(form)
    values = np.where(values < 3000, values * base, values) if base <= 100 else values
    valid = (values >= 1600 * base) & (values < 2100 * base)
    values = np.where(valid, values, 1970 * base)
    valid &= np.abs(values - values.round()) < 0.02
    year, part = np.divmod(values.round().astype(np.int64), base)
    start = (year - 1970).astype("M8[Y]")
    if form in WEEKLY:
        days = _first_week(start, form) + 7 * _DAY * (part - 1)
        valid &= days < _first_week(start + np.timedelta64(1, "Y"), form)
        # Where week 1 is the first full week, any days before it are week 0.
        valid &= (part > 0) | ((days + 7 * _DAY > start) & (WEEKLY[form][1] == 7))
        days = np.where(part == 0, start, days)
    else:
        count, day = (part, 1) if form in _MONTHLY else np.divmod(part, 100)
        months = (count - 1) * (_MONTHLY[form][1] if form in _MONTHLY else 1)
        first = start.astype("M8[M]") + months * np.timedelta64(1, "M")
        days = first.astype("M8[D]") + _DAY * (day - 1)
        valid &= (months >= 0) & (months < 12) & (days.astype("M8[M]") == first)
    return pd.DatetimeIndex(days.astype("M8[us]")).where(valid)


def _first_week(years: np.ndarray, form: str) -> np.ndarray:
    weekday, day = WEEKLY[form]
    held = years.astype("M8[D]") + _DAY * (day - 1)
    # 1970 began on a Thursday.
    return held if weekday is None else held - (held.astype(np.int64) + 3 - weekday) % 7 * _DAY


def typed_code(label: Any, form: str) -> pd.Timestamp | None:
    """The first day that a label names, if it is typed as the rows' codes are, or as 2019-W05."""
    text = re.sub(r"(?i)(?<=^\d{4})-?w(\d\d?)$", lambda week: week[1].zfill(2), str(label))
    if not re.fullmatch(r"\d{4,8}(\.\d+)?", text) or re.fullmatch(r"\d{4}", text):
        return None
    if (text != str(label) and form not in WEEKLY) or (day := decoded([text], form)).hasnans:
        return None
    return day[0]


def following(labels: pd.Index, form: str, count: int) -> pd.Index:
    """The next codes after these, at the pace of the last two."""
    base, values = _base(form), labels[-2:].to_numpy(float)
    scale = base if values[0] < 3000 else 1
    values = (values * scale).round().astype(np.int64)
    codes = np.arange(values[0], 2100 * base)
    codes = codes[decoded(codes, form).notna()]
    step = int(np.searchsorted(codes, values[1]))
    ahead = codes[2 * step :: step][:count]
    return pd.Index(ahead / scale if scale > 1 else ahead, name=labels.name)
