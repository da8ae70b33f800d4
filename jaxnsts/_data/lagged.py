"""Find the regressors that are lags of the response, which bootstraps and forecasts rebuild."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxnsts._base.errors import AccuracyWarning
from jaxnsts._data.design import Design, plain_name
from jaxnsts._data.labels import warn

LONGEST_LAG = 400
"""The longest lag that is recognised from its values alone."""
_SAMPLE = 256

LaggedColumns = dict[int, tuple[int, float]]
"""For each such column, its lag and how much it moves for one unit of the response."""


def lagged_responses(design: Design) -> LaggedColumns:
    """The lagged columns, found by name or by value, so that ready-made ones count too.

    Warns of terms that use the response's past in some other way, which stay fixed in draws.
    """
    found, others = {}, []
    pattern = re.compile(
        rf"lag\({re.escape(plain_name(design.response))}(?:,(?:periods=)?(\d+))?\)"
    )
    variables = set(re.findall(r"\w+(?![\w(])", design.response)) - {"periods"}
    for column, name in enumerate(design.names):
        if match := pattern.fullmatch(plain_name(name)):
            found[column] = int(match[1] or 1), 1.0
        elif lag := _matching_lag(design.y, design.x[:, column]):
            found[column] = lag
        elif design.spec is not None and any(
            re.search(rf"lag\((\w+\()*{re.escape(variable)}\b", plain_name(name))
            for variable in variables
        ):
            others.append(name)
    if others:
        warn(
            f"{', '.join(map(repr, others))} depends on the response's past but is not a plain lag "
            "of it, so the bootstrap holds it fixed; inference can be off if the series is "
            "persistent",
            AccuracyWarning,
        )
    # A lag as long as the sample never feeds back.
    return {column: lag for column, lag in found.items() if lag[0] <= len(design) - 3}


def lag_pattern(design: Design, lagged: LaggedColumns) -> tuple[int, ...]:
    """The core's ``lags`` argument."""
    columns = range(len(design.names)) if lagged else ()
    return tuple(lagged[column][0] if column in lagged else 0 for column in columns)


def _matching_lag(y: np.ndarray, column: np.ndarray) -> tuple[int, float] | None:
    """The lag at which the column's steps are a fixed multiple of the response's.

    Most steps must agree, not all, because dropped rows break the pattern next to them.
    """
    longest = min(LONGEST_LAG, len(y) // 4)
    steps, own = np.diff(y), np.diff(column)
    rows = longest + np.flatnonzero(own[longest:])[:_SAMPLE]
    if len(rows) < 6:
        return None
    earlier = sliding_window_view(steps, longest)[rows - longest, ::-1]
    ratios = earlier / own[rows, None]
    typical = np.median(ratios, axis=0)
    agreement = np.mean(np.abs(ratios - typical) < 1e-4 * np.abs(typical), axis=0)
    best = int(np.argmax(agreement))
    # Series with few distinct values often agree by chance.
    needed = 0.6 if len(np.unique(own[rows])) > len(rows) / 2 else 0.9
    return (best + 1, 1 / typical[best]) if agreement[best] > needed else None
