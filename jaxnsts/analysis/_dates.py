"""Recognise dates written as text."""

import pandas as pd


def sortable_dates(labels: pd.Index) -> pd.Index | None:
    """The dates that text labels stand for, or ``None`` if they are not dates."""
    try:
        if labels.str.fullmatch(r"\d{4}-?Q[1-4]").all():
            return pd.PeriodIndex(labels, freq="Q")
        return pd.to_datetime(labels, format="ISO8601", utc=True)
    except ValueError:
        return None
