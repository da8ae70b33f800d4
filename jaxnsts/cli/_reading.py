"""Read the user's table."""

import argparse

import pandas as pd

from jaxnsts import datasets


def read_table(args: argparse.Namespace) -> pd.DataFrame:
    """The table in ``args.file``."""
    if args.file.startswith("example:"):
        return getattr(datasets, args.file.removeprefix("example:"))()
    return pd.read_csv(args.file, sep=getattr(args, "sep", ","))
