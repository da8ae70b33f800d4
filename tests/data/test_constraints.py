"""The grammar of constraints."""

import numpy as np
import pytest

from jaxnsts._data.constraints import parse_constraints


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("lag(y,1) >= 0", [[0, 1, 0, 0, 0]]),
        ("0 <= b <= 1", [[0, 0, 1, 0, 0], [0, 0, -1, 0, -1]]),
        ("y + 2*b <= 1; -`c d`/2 > 1e-3", [[-1, 0, -2, 0, -1], [0, 0, 0, -0.5, 0.001]]),
        ("lag(y) = (b - y) * 2", [[2, 1, -2, 0, 0], [-2, -1, 2, 0, 0]]),
    ],
)
def test_constraints_as_people_write_them(text, rows):
    parsed = parse_constraints(text, ["y", "lag(y, 1)", "b", "c d"], "constraints")
    assert np.column_stack(parsed.pair).tolist() == rows
