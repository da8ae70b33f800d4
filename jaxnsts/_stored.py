"""The names under which classes are pickled, which do not depend on where they are defined.

A public class is stored under its public name, and a private one as ``jaxnsts._stored.<name>``.
Users' pickles hold these names, so neither this module nor a stored class can be renamed. A class
whose fields change converts the old ones in ``__setstate__``, or gives new ones defaults.
"""

import importlib
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

PUBLIC = ("jaxnsts", "jaxnsts.core", "jaxnsts.simulate")
STORED: dict[str, tuple[Any, str]] = {}
"""Each stored class or function by name, with the module that defines it."""

_FORMER = {
    "jaxnsts": "_errors analysis numerics",
    "jaxnsts.analysis": "_arch _autocovariance _break_dates _breaks _curves _design _fit _forecast "
    "_formula _intervals _means _reduction _region _report _results _screen _series_change "
    "_smooth_change _stability _time_varying _tvarx",
    "jaxnsts.core": "_autocovariance _bands _fit _hypothesis _intervals _means _series_change "
    "_smooth_change _time_varying",
    "jaxnsts.numerics": "_losses _status",
}
"""The modules that pickles of version 0.1.0 name and that no longer exist, by package."""


def stored(item: T) -> T:
    """Give a class, or a function that a result keeps, its lasting name. Users' own keep theirs."""
    name, home = item.__name__, item.__module__
    if home.startswith("jaxnsts."):
        if name in STORED and STORED[name][1] != home:
            raise TypeError(f"{home} and {STORED[name][1]} both store a {name}; rename the new one")
        STORED[name] = item, home
        exporters = (each for each in PUBLIC if name in importlib.import_module(each).__all__)
        item.__module__ = next(exporters, __name__)
    return item


def find(name: str) -> Any:
    """What is stored under ``name``. Modules load lazily, so they are loaded until one has it."""
    if not name.startswith("__"):
        for package in map(importlib.import_module, PUBLIC):
            for export in package.__all__:
                if name in STORED:
                    return STORED[name][0]
                getattr(package, export)
    if name not in STORED:
        raise AttributeError(f"jaxnsts stores nothing called {name!r}; is this version too old?")
    return STORED[name][0]


__getattr__ = find


def former_names(*names: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module that still exists, and once defined these stored names."""

    def lookup(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return find(name)

    return lookup


class FormerModules:
    """An import hook that stands in for the modules in ``_FORMER``, when a pickle asks for one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        if module not in _FORMER.get(package, "").split():
            return None
        return ModuleSpec(name, self, is_package=name in _FORMER)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = find
