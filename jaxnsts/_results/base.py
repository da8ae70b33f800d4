"""What every result shares: one description rendered as text, HTML or JSON."""

import dataclasses
import datetime
import functools
import html
import math
import textwrap
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast, dataclass_transform

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between
from jaxnsts._base.errors import InputError
from jaxnsts._base.version import __version__
from jaxnsts._bootstrap.driver import reaches
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label, label_at
from jaxnsts._results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")


class _OnFirstUse(functools.partial[Any]):
    """A field that is yet to be built."""


def on_first_use(build: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """A field's value, put off because pandas would be a large part of a small test's time."""
    return cast(T, _OnFirstUse(build, *args, **kwargs))


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Described:
    """An immutable record that can describe itself. Subclasses become frozen dataclasses.

    They supply ``title``, ``_facts``, ``_tables`` and ``verdict``; the renderings follow.
    """

    __test__: ClassVar[bool] = False  # "TestResult" is not a pytest class
    _unlisted: ClassVar[tuple[str, ...]] = ("draws",)
    """Public fields that ``to_dict`` leaves out."""
    _derived: ClassVar[tuple[str, ...]] = ()
    """Properties that ``to_dict`` adds."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getattribute__(self, name: str) -> Any:
        # pandas objects and dicts cannot be frozen, so callers get copies and views.
        value = object.__getattribute__(self, name)
        if name.startswith("_"):
            return value
        if isinstance(value, _OnFirstUse):
            value = vars(self)[name] = value()
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.copy()
        return MappingProxyType(value) if isinstance(value, dict) else value

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the fields themselves, and not the private means of building them.
        return {k: v() if isinstance(v, _OnFirstUse) else v for k, v in vars(self).items()}

    def _heading(self) -> str:
        return type(self).__name__

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def _tables(self) -> list[pd.DataFrame]:
        return []

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        return ""

    def summary(self) -> str:
        """The result as readable text."""
        facts = self._facts()
        width = max((len(name) for name, _ in facts), default=0)
        lines = [f"  {name:<{width}}  {value}" for name, value in facts]
        parts = ["\n".join([self._heading(), *lines])]
        parts += [table.to_string(float_format=format_number) for table in self._tables()]
        return "\n\n".join([*parts, textwrap.fill(self.verdict, 88)]).rstrip()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        tables = "".join(t.to_html(float_format=format_number, border=0) for t in self._tables())
        return (
            f'<div class="jaxnsts"><p><b>{html.escape(self._heading())}</b></p>'
            f"<p>{html.escape(self.verdict)}</p>{facts_html(self._facts())}{tables}</div>"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        fields = [name for name in vars(self) if name[0] != "_" and name not in self._unlisted]
        record = {name: getattr(self, name) for name in [*fields, *self._derived]}
        return jsonable(record | {"verdict": self.verdict, "version": __version__})


class Result(Described):
    """The result of a procedure on one regression or series.

    ``settings`` holds every option, whether given or chosen from the data; each is also an
    attribute, such as ``result.window`` or ``result.seed``.
    """

    title: str
    settings: Mapping[str, Any]
    _design: Design

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["settings"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.settings]

    @property
    def model(self) -> str:
        """The regression, as a formula."""
        return str(self._design)

    @property
    def labels(self) -> pd.Index:
        """The time labels of the rows used."""
        return self._design.labels

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design)

    @property
    def n_dropped(self) -> int:
        """Rows dropped by ``missing="drop"``. Rows used up by lags are not counted."""
        return self._design.n_dropped

    def _heading(self) -> str:
        return f"{self.title}: {self.model}"

    def _findings(self) -> list[tuple[str, str]]:
        return []

    def _facts(self) -> list[tuple[str, str]]:
        labels = self.labels
        rows = f"{self.nobs}, from {format_label(labels[0])} to {format_label(labels[-1])}"
        if self.n_dropped:
            rows += f"; {self.n_dropped} dropped as missing"
        return [*self._findings(), ("rows", rows), ("settings", format_settings(self.settings))]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        record = super().to_dict()
        sample = {"model": self.model, "nobs": self.nobs, "n_dropped": self.n_dropped}
        sample |= {"first_label": self.labels[0], "last_label": self.labels[-1]}
        settings = record.pop("settings")
        return jsonable(sample) | settings | record


class TestResult(Result):
    """A test: large values of ``statistic`` speak against the null hypothesis."""

    statistic: float
    pvalue: float
    draws: np.ndarray | None
    """Bootstrap draws of the statistic; ``None`` where its law is known."""
    _claim: str
    """What a small p-value is evidence of, such as "a change in the mean"."""

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed for ``pvalue <= alpha``."""
        assert self.draws is not None, "a test without draws overrides critical_value"
        value = upper_quantile(self.draws, alpha)
        # The p-value counts a draw that only rounding puts below the statistic as a tie.
        return max(float(value), self.statistic) if reaches(value, self.statistic) else float(value)

    def _critical_values(self) -> dict[float, float]:
        smallest = 0 if self.draws is None else 1 / (self.draws.shape[-1] + 1)
        return {a: self.critical_value(a) for a in (0.1, 0.05, 0.01) if a >= smallest}

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        return describe_evidence(self.pvalue, self._claim)

    def _findings(self) -> list[tuple[str, str]]:
        critical = [f"{format_number(c)} ({a:.0%})" for a, c in self._critical_values().items()]
        return [
            ("statistic", format_number(self.statistic)),
            ("p-value", format_pvalue(self.pvalue)),
            ("critical values", ", ".join(critical) or "too few replicates"),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        return super().to_dict() | {"critical_values": jsonable(self._critical_values())}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the bootstrap draws against the observed statistic."""
        ax = plots.axes(ax, self._heading(), "statistic", "bootstrap draws")
        if self.draws is not None:
            ax.hist(self.draws, bins=50, color=plots.SHADE)
        if 0.05 in (critical := self._critical_values()):
            ax.axvline(critical[0.05], **plots.THRESHOLD, label="5% critical value")
        ax.axvline(self.statistic, color=plots.LINE, label="observed")
        plots.legend(ax)
        return ax


class ChangeResult(TestResult):
    """A test for a change at an unknown time.

    ``process`` has the evidence for a break just after each label searched, on the statistic's
    scale. ``break_index`` is the number of observations before the likeliest break.
    """

    process: pd.Series
    break_index: int
    _derived: ClassVar[tuple[str, ...]] = ("break_label", "searched")

    @property
    def break_label(self) -> Any:
        """The label of the last observation before the likeliest break."""
        return label_at(self.labels, self.break_index - 1)

    @property
    def searched(self) -> tuple[Any, Any]:
        """The first and last labels after which a break was looked for."""
        labels = self.process.index
        return label_at(labels, 0), label_at(labels, -1)

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        found = self.pvalue <= 0.1
        when = f" The likeliest break is {describe_break(self.labels, self.break_index)}."
        return super().verdict + (when if found else "")

    def _findings(self) -> list[tuple[str, str]]:
        return [
            *super()._findings(),
            ("likeliest break", describe_break(self.labels, self.break_index)),
            ("searched", " to ".join(map(format_label, self.searched))),
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the process against its 5% critical value."""
        ax = plots.axes(ax, self._heading(), self.labels.name, "evidence of a break")
        times = plots.time_axis(ax, self.labels)
        at = times[self.labels.get_indexer(self.process.index)]
        ax.plot(at, self.process.to_numpy(), color=plots.LINE, label="process")
        if 0.05 in (critical := self._critical_values()):
            ax.axhline(critical[0.05], **plots.THRESHOLD, label="5% critical value")
        peak = f"likeliest break, after {format_label(self.break_label)}"
        ax.axvline(times[self.break_index - 1], **plots.MARK, label=peak)
        ax.set_ylim(bottom=0)
        plots.legend(ax)
        return ax


def facts_html(facts: list[tuple[str, str]]) -> str:
    """Names and values as a table."""
    left = ' style="text-align:left"'
    rows = [f"<th{left}>{html.escape(a)}</th><td{left}>{html.escape(b)}</td>" for a, b in facts]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def upper_quantile(draws: np.ndarray, alpha: float) -> np.ndarray:
    """The draw (last axis) that a statistic must exceed for a bootstrap p-value <= alpha."""
    alpha, count = check_between("alpha", alpha, 0, 1), draws.shape[-1]
    rank = count - math.floor(alpha * (count + 1) + 1e-9)
    if rank >= count:
        needed = math.ceil(1 / alpha) - 1
        raise InputError(f"a tail of {alpha:g} needs at least {needed} replicates; got {count}")
    return np.partition(draws, rank, axis=-1)[..., rank]


def describe_evidence(pvalue: float, claim: str) -> str:
    """A p-value in words. A large one is never worded as proof of the null hypothesis."""
    shown = f"(p = {format_pvalue(pvalue)})"
    for level, strength in ((0.01, "Strong evidence"), (0.05, "Evidence"), (0.1, "Weak evidence")):
        if pvalue <= level:
            return f"{strength} of {claim} {shown}."
    return f"No evidence of {claim} {shown}. That does not rule it out."


def describe_break(labels: pd.Index, index: int) -> str:
    """The labels on both sides of the break that follows ``index`` observations."""
    return f"between {format_label(labels[index - 1])} and {format_label(labels[index])}"


def format_number(value: float) -> str:
    """Six significant digits."""
    return f"{value + 0.0:.6g}"


def format_pvalue(pvalue: float) -> str:
    """Three significant digits."""
    return f"{pvalue:.3g}"


def format_settings(settings: Mapping[str, Any]) -> str:
    """``name=value`` for each setting that applies."""
    return ", ".join(
        f"{name}={_format_setting(value)}" for name, value in settings.items() if value is not None
    )


def _format_setting(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_format_setting, value))})"
    if isinstance(value, str) and " " in value:
        return f'"{value}"'
    return format_number(value) if isinstance(value, float) else str(value)


def jsonable(value: Any) -> Any:
    """``value`` in JSON's types. Labels become text, and NaN and infinities ``None``."""
    if isinstance(value, Described):
        return value.to_dict()
    if isinstance(value, np.generic | np.ndarray):
        return jsonable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        return {format_label(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | pd.Index):
        return [jsonable(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return None
    return format_label(value) if isinstance(value, datetime.date) else str(value)
