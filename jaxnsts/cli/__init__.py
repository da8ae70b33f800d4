"""Internal: the ``jaxnsts`` command. Heavy libraries load only after the arguments are parsed."""

from jaxnsts.cli._main import main, program

__all__ = ["main", "program"]
