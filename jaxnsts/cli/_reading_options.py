"""The flags that settle how a file is read."""

from typing import Any


def add_reading_options(group: Any) -> None:
    """Add the flags to an argparse group."""
    group.add_argument("--sep", help="the character between columns")
