"""An immutable record with one description, rendered as text, HTML or JSON."""

import dataclasses
import functools
import html
import textwrap
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, TypeVar, cast, dataclass_transform

import numpy as np
import pandas as pd

from jaxnsts._base.version import __version__
from jaxnsts._results.jsonable import jsonable
from jaxnsts._results.text import (
    cautions_html,
    facts_html,
    format_number,
    wrapped,
)
from jaxnsts._stored import stored

T = TypeVar("T")


class _OnFirstUse(functools.partial[Any]):
    """A field that is yet to be built."""


def on_first_use(build: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """A field's value, put off because it is seldom read and would be much of the call's time."""
    return cast(T, _OnFirstUse(build, *args, **kwargs))


class _ReadOnly(dict[Any, Any]):
    """A dict field as callers get it. Unlike a mapping proxy, it can be copied and pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a result cannot be changed; use dict(...) for a copy that can")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Described:
    """An immutable record that can describe itself. Subclasses become frozen dataclasses.

    They supply ``_heading``, ``_facts``, ``_tables`` and ``verdict``; the renderings follow.
    """

    __test__: ClassVar[bool] = False  # "TestResult" is not a pytest class
    _unlisted: ClassVar[tuple[str, ...]] = ("draws",)
    """Public fields that ``to_dict`` leaves out."""
    _derived: ClassVar[tuple[str, ...]] = ()
    """Properties that ``to_dict`` adds."""

    def __init_subclass__(cls) -> None:
        stored(dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls))

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getattribute__(self, name: str) -> Any:
        # pandas objects and dicts cannot be frozen, so callers get copies.
        value = object.__getattribute__(self, name)
        if isinstance(value, _OnFirstUse):
            value = vars(self)[name] = value()
        if name.startswith("_"):
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.copy()
        return _ReadOnly(value) if isinstance(value, dict) else value

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the fields themselves, and not the private means of building them.
        return {k: v() if isinstance(v, _OnFirstUse) else v for k, v in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def _heading(self) -> str:
        return type(self).__name__

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def _tables(self) -> list[pd.DataFrame]:
        return []

    def _notes(self) -> list[str]:
        """Its cautions in words."""
        return [str(each) for each in getattr(self, "cautions", ())]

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
        words = [textwrap.fill(self.verdict, 88), *map(wrapped, self._notes())]
        return "\n\n".join([*parts, *filter(None, words)]).rstrip()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        tables = "".join(t.to_html(float_format=format_number, border=0) for t in self._tables())
        return (
            f'<div class="jaxnsts"><p><b>{html.escape(self._heading())}</b></p>'
            f"<p>{html.escape(self.verdict)}</p>{cautions_html(self._notes())}"
            f"{facts_html(self._facts())}{tables}</div>"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result in types that ``json.dumps`` accepts. Bootstrap draws are left out."""
        fields = [name for name in vars(self) if name[0] != "_" and name not in self._unlisted]
        record = {name: getattr(self, name) for name in [*fields, *self._derived]}
        record["cautions"] = [each._asdict() for each in getattr(self, "cautions", ())]
        return jsonable(record | {"verdict": self.verdict, "version": __version__})
