"""The functions that formulas may call, beyond formulaic's own."""

import dataclasses
import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import poly
from formulaic.utils.stateful_transforms import stateful_transform

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import Clock, typed_period
from jaxnsts._data.labels import format_label

INTERVENTIONS = ("step", "ramp", "pulse")
_DATE = str | datetime.date | np.datetime64 | pd.Period
IN_TIME = ("trend", "season", *INTERVENTIONS)
MOST_DUMMIES, HARMONICS = 60, 6
"""A longer season, or one of no whole length, gets so many pairs of waves instead."""


def _series(values: Any) -> pd.Series:
    return pd.Series(getattr(values, "__wrapped__", values))


def _lag(values: Any, k: int = 1, *, periods: int | None = None) -> pd.Series:
    return _series(values).shift(k if periods is None else periods)


def _diff(values: Any, k: int = 1, *, periods: int | None = None) -> pd.Series:
    return _series(values).diff(k if periods is None else periods)


@stateful_transform
def _scale(
    values: Any, center: bool = True, scale: bool = True, ddof: int = 1, _state: Any = None
) -> np.ndarray:
    """formulaic's own would spread one missing value, or a lag's first row, over every row."""
    values = np.asarray(values, float)
    if not _state:
        finite = values[np.isfinite(values)]
        _state["center"] = finite.mean() * bool(center)
        spread = np.sqrt(np.sum((finite - _state["center"]) ** 2) / (len(finite) - ddof))
        _state["scale"] = spread if scale else 1
    shift, unit = _state["center"], _state["scale"]
    return (values - (0 if shift is None else shift)) / (1 if unit is None else unit)


@stateful_transform
def _center(values: Any, _state: Any = None) -> np.ndarray:
    return _scale(values, scale=False, _state=_state)


@stateful_transform
def _standardize(
    values: Any, center: bool = True, rescale: bool = True, ddof: int = 0, _state: Any = None
) -> np.ndarray:
    return _scale(values, center, rescale, ddof, _state=_state)


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """formulaic's own would give no column for the degree 0, and the term would vanish."""
    return poly(x, check_integer("poly's degree", degree, 1), raw, _state=_state)


FUNCTIONS: dict[str, Any] = {"lag": _lag, "diff": _diff, "center": _center, "scale": _scale}
FUNCTIONS |= {"standardize": _standardize, "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin}
FUNCTIONS |= {"cos": np.cos, "log1p": np.log1p, "pi": np.pi, "pd": pd, "poly": _poly}
BUILTINS = ("bool", "float", "int", "len", "max", "min", "round", "str", "sum")


def _on_dates(compare: Callable[[Any, Any], Any]) -> Any:
    def method(self: "Days", other: Any) -> pd.Series:
        if isinstance(other, _DATE) and self.dates.dtype.kind != "m":
            return compare(self.side_of(other), 0)
        if isinstance(other, str):
            return compare(self.dates, other)
        return compare(pd.Series(self), other)

    return method


class Days(pd.Series):
    """A column of dates in a formula: days since 1970 in arithmetic, and dates beside a date."""

    _metadata = ["_name", "dates"]  # noqa: RUF012
    __eq__, __ne__, __lt__, __le__, __gt__, __ge__ = (
        _on_dates(getattr(operator, name)) for name in ("eq", "ne", "lt", "le", "gt", "ge")
    )

    def __init__(self, days: Any, dates: pd.Series) -> None:
        super().__init__(np.asarray(days))
        self.dates = dates.reset_index(drop=True)

    def __sub__(self, other: Any) -> "Days":
        if isinstance(other, _DATE):
            days = (self._ends()[0] - self._span(other)[0]) / pd.Timedelta(days=1)
        else:
            days = pd.Series(self) - other
        return Days(days, pd.to_timedelta(days * 86400, "s", errors="coerce"))

    def side_of(self, label: Any) -> pd.Series:
        """-1 before the time that a label names, 0 within it and 1 after: '2020-04' is a month."""
        (starts, stops), (first, last) = self._ends(), self._span(label)
        # A span's end is its last whole second.
        after = starts > last if first == last else starts >= last + pd.Timedelta(seconds=1)
        return (1.0 * after - (stops < first)).mask(self.dates.isna())

    def _ends(self) -> tuple[pd.Series, pd.Series]:
        if isinstance(self.dates.dtype, pd.PeriodDtype):
            return self.dt.start_time, self.dt.end_time
        return self.dates, self.dates

    def _span(self, label: Any) -> pd.DatetimeIndex:
        freq = self.dates.array.freqstr if isinstance(self.dates.dtype, pd.PeriodDtype) else ""
        quarters = freq if freq.startswith("Q-") else None
        return typed_period(label, getattr(self.dates.dtype, "tz", None), quarters=quarters)

    @property
    def dt(self) -> Any:
        """pandas' parts of a date, such as ``month``."""
        return self.dates.dt

    def isin(self, values: Any) -> pd.Series:
        """Whether each row is one of these dates."""
        return pd.Series(np.any([self == value for value in values], axis=0))


@dataclasses.dataclass(frozen=True)
class TimeTerms:
    """The helpers that read the rows' labels. In a fit, ``fitted`` marks the rows used."""

    clock: Clock
    labels: pd.Index
    fitted: np.ndarray | None

    def trend(self) -> np.ndarray:
        """Steps of time since the first row."""
        return self.clock.positions(self.labels)

    def season(self, period: float | None = None, harmonics: int | None = None) -> Any:
        """A level for each place in a cycle of ``period`` rows, or pairs of waves."""
        natural = self.clock.period
        if period is None and natural is None:
            raise InputError(
                "season() cannot tell a period from these labels; give it in rows, as in "
                "season(12), or name the column of dates with time= (--time)"
            )
        if period is None or (period == 7 and "0" in self.clock.week):
            period = natural
        period = check_between("season's period", period, 1.999, 1e7)
        if harmonics is None and period == round(period) and period <= MOST_DUMMIES:
            names = list(map(str, range(int(period))))
            phases = self.trend().round().astype(int) % int(period)
            if period == natural:
                phases, names = self.clock.phases(self.labels)
            phases = phases if self.fitted is None else np.where(self.fitted, phases, -1)
            return pd.Series(pd.Categorical.from_codes(phases, names).remove_unused_categories())
        most = min(int(period // 2), 200)
        count = min(HARMONICS, most) if harmonics is None else harmonics
        angles, waves = 2 * np.pi * self.trend() / period, {}
        for k in range(1, 1 + check_integer("season's harmonics", count, 1, most)):
            waves[f"cos{k}"] = np.cos(k * angles)
            if 2 * k != period:
                waves[f"sin{k}"] = np.sin(k * angles)
        return waves

    def step(self, label: Any) -> np.ndarray:
        """1 from ``label`` on."""
        return self._within("step", label, self.trend() >= self._start(label))

    def ramp(self, label: Any) -> np.ndarray:
        """Steps of time since ``label``, and 0 up to it."""
        self._within("ramp", label, self.trend() > self._start(label))
        return np.maximum(self.trend() - self._start(label), 0)

    def pulse(self, label: Any) -> np.ndarray:
        """1 at ``label`` alone; if that names a longer time than a row does, throughout it."""
        at, last = self.trend(), self.clock.span(label)[1]
        return self._within("pulse", label, (at >= self._start(label)) & (at <= last + 1e-6))

    def _start(self, label: Any) -> float:
        start, at = self.clock.span(label)[0] - 1e-6, self.trend()
        return float(np.ceil(start)) if (at == at.round()).all() else start

    def _within(self, name: str, label: Any, marked: np.ndarray) -> np.ndarray:
        if self.fitted is not None and np.ptp(marked[self.fitted] * 1) == 0:
            first, last = (format_label(each) for each in self.labels[self.fitted][[0, -1]])
            raise InputError(
                f"{name}({label!r}) marks {'every' if marked[self.fitted][0] else 'no'} row; "
                f"give the label of a row from {first} to {last}, after the first"
            )
        return marked * 1.0
