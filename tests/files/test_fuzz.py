"""Whatever the bytes, the reader gives a table or an ``InputError``."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxnsts import InputError
from jaxnsts._files.numbers import is_number, parse_numbers
from tests.files.helpers import read, workbook, zipped
from tests.files.test_layouts import LAYOUTS, NAMES, grid, panel

WORDS = "year month day time date t id y y Q1 Jan Total # NA *** : true #REF!"
VALUES = "1 2 12 -0 1.234 1e999 inf 5% \u0663 1999 2000 2001 2001p 199901 19990131 1999-01 1999Q1"
CELLS = [*WORDS.split(), *VALUES.split(), "", "", " ", '"', '"1,5"', "5 p", "9" * 20]
CELLS += ["1/2/03", "9:30", "2020-01-01", "2020-01-01T00:00Z", "0001-01-01"]
CHOICES = [{}, {}, {}, {"time": "year"}, {"time": "year,month"}, {"time": "t"}, {"by": "id"}]
CHOICES += [{"stack": True}, {"where": {"id": 1}}, {"skip_rows": 1}, {"skip_footer": 1}]
CHOICES += [{"column_names": "year,y"}, {"decimal": ","}, {"sep": "space"}, {"na": "1"}]
OPTIONS = st.sampled_from(CHOICES)
TEXTS = [content for content, _ in LAYOUTS.values()] + [grid(NAMES), panel("ab")]


def check(content, options):
    with contextlib.suppress(InputError):
        table, _ = read(content, **options)
        assert all(isinstance(name, str) for name in table)


@settings(max_examples=300)
@given(
    st.lists(
        st.text("0123456789.,' -+eE()%$\u2212\u0663\u00b2\u00bd", max_size=8),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([(None, None), (",", None), (".", ","), (",", " "), (".", "")]),
)
def test_any_text_gives_a_number_for_every_cell_or_for_none(cells, marks):
    cells = [cell.strip() for cell in cells]
    for values in parse_numbers(cells, *marks).readings.values():
        assert len(values) == len(cells) and not np.isnan(values).any()
        assert all(is_number(cell, *marks) for cell in cells)


@settings(max_examples=300)
@given(
    st.integers(1, 4),
    st.lists(st.sampled_from(CELLS), max_size=20),
    st.sampled_from(",;\t "),
    OPTIONS,
)
def test_any_cells(width, cells, sep, options):
    check("\n".join(sep.join(cells[i : i + width]) for i in range(0, len(cells), width)), options)


@settings(max_examples=200)
@given(
    st.sampled_from(TEXTS),
    st.lists(
        st.tuples(st.integers(0, 400), st.sampled_from([*CELLS, "\n", "\n\n", ","])), max_size=4
    ),
    OPTIONS,
)
def test_spoilt_layouts(text, changes, options):
    cells = text.replace("\n", ",\n,").split(",")
    for position, cell in changes:
        cells[position % len(cells)] = cell
    check(",".join(cells).replace(",\n,", "\n"), options)


@settings(max_examples=100)
@given(st.one_of(st.binary(max_size=200), st.text(max_size=100)), OPTIONS)
def test_any_bytes(content, options):
    check(content, options)


def stata(frame):
    frame.to_stata(stream := io.BytesIO(), time_stamp=pd.Timestamp(0).to_pydatetime())
    return stream.getvalue()


FRAME = pd.DataFrame({"year": [2000, 2001, 2002], "id": list("aab"), "y": [1.5, 2, 3]})
FILES = {"zip": zipped({"a": TEXTS[0]}), "stata": stata(FRAME), "parquet": FRAME.to_parquet()}


@pytest.mark.parametrize("name", [*FILES, "xlsx"])
def test_damaged_files(name):
    content, rng = FILES.get(name) or workbook(a=[["y"], [1]]), np.random.default_rng(0)
    for _ in range(100 if name in FILES else 10):
        spoilt = np.frombuffer(content, np.uint8).copy()
        spoilt[rng.integers(len(spoilt), size=2)] = rng.integers(256, size=2)
        check(spoilt.tobytes(), {})


@pytest.mark.parametrize("piece", ["ab ", "1 ", "1,", "(", "*", "1:", "Jan ", '"'])
def test_long_cells_take_no_longer_than_their_length(piece):
    cell = piece * (90_000 // len(piece))
    check(f"{cell}\nt;y\n1;2\n2;3\n3;4\n{cell}\n", {})
    check(f"t;{cell}\n1;{cell}\n2;3\n", {})
