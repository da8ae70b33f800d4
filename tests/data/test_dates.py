"""The date parser that the library and the file reader share."""

import datetime
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.dates import is_date, parse_clocks, parse_dates, sortable_dates
from jaxnsts._data.labels import in_time_order

QUARTERS = "1984Q2|1984-Q2|1984 q2|1984:Q2|Q2 1984|Q2-84|2Q1984|2Q84|1984:2"
MONTHS = "1984-06|1984M06|1984m6|1984:06|06/1984|Jun 1984|June-1984|1984 JUN|Jun 1984p|1984-06 (r)"
DAYS = "1984/6/25|25.06.1984|6/25/1984|6/25/84|25jun1984|Mon, 25 Jun 1984|June 25th, 1984|19840625"
TIMES = "1984-06-25T13:05|25/06/1984 13:05:00|6/25/1984 1:05 PM"
ZONED = "1984-06-25T11:05:00Z|1984-06-25 13:05+02:00|25 Jun 1984 06:05:00 -0500"
SPELLINGS = {
    QUARTERS: pd.Period("1984Q2"),
    MONTHS: pd.Period("1984-06"),
    DAYS + "|1984-W26": pd.Timestamp("1984-06-25"),
    TIMES: pd.Timestamp("1984-06-25 13:05"),
    ZONED: pd.Timestamp("1984-06-25 11:05", tz="UTC"),
}


@pytest.mark.parametrize(
    ("text", "expected"), [(t, date) for texts, date in SPELLINGS.items() for t in texts.split("|")]
)
def test_spellings(text, expected):
    [dates] = parse_dates([text]).readings.values()
    assert dates[0] == expected


@given(
    st.lists(
        st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)), min_size=1
    ),
    st.sampled_from(["%Y-%m-%d %H", "%d/%m/%Y %H", "%m-%d-%Y %I", "%b %d %Y %I"]),
)
def test_the_true_dates_are_always_among_the_readings(moments, start):
    form = start + ":%M:%S.%f" + " %p" * start.endswith("I")
    dates = parse_dates([moment.strftime(form) for moment in moments])
    assert moments in [reading.tolist() for reading in dates.readings.values()]


PIECES = re.split(" ", "0 1 00 02 13 31 60 0000 1677 1984 9999 - / . : , T Z + q m w Jan p pm *")
PIECES += ["\u0663", "\u00b2", "\u017fep"]
NEAR_DATES = st.one_of(
    st.lists(st.sampled_from([*PIECES, " "]), max_size=9).map("".join),
    st.from_regex(
        r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}( \d\d:\d\d(:\d\d\.\d+)?(\+\d\d)?)?", fullmatch=True
    ),
    st.from_regex(r"\d{4}-(W\d\d|Q\d|\d\d)|\d{8}|\d+:\d\d", fullmatch=True),
    st.text(max_size=20),
)


@settings(max_examples=400)
@given(st.lists(NEAR_DATES, min_size=1, max_size=3), st.sampled_from([None, "dmy", "mdy", "ymd"]))
def test_any_text_gives_a_date_for_every_label_or_for_none(texts, order):
    dates = parse_dates(texts, order)
    for reading in dates.readings.values():
        assert len(reading) == len(texts) and not reading.hasnans
        assert all(map(is_date, texts))
    assert dates.bad is None or (not dates.readings and 0 <= dates.bad < len(texts))
    clocks = parse_clocks(texts)
    assert clocks is None or len(clocks) == len(texts)


def test_clocks():
    clocks = parse_clocks(["0:30", "12:15 AM", "1:00:30.5 pm", "26:00:00", "-0:01"])
    assert clocks.total_seconds().tolist() == [1800, 900, 46830.5, 93600, -60]


@pytest.mark.parametrize(
    "labels", ["b a", "run10 run11", "now today", "2001-02 2002-03", "Jan-31 Feb-01 Feb-02 Mar-01"]
)
def test_free_text(labels):
    assert sortable_dates(pd.Index(labels.split())) is None


@pytest.mark.parametrize(
    "labels",
    [
        "01/02/2020 02/01/2020",
        "13/01/2020 01/13/2020",
        "2020-01-01 2020-02-30",
        "2020-01-01T00:00Z 2020-01-02T00:00",
    ],
)
def test_unclear_labels_are_refused(labels):
    with pytest.raises(InputError, match=r"pandas\.to_datetime"):
        sortable_dates(pd.Index(labels.split()))


@pytest.mark.parametrize(
    "labels",
    [
        "01/03/2020 01/02/2020 01/01/2020",
        "01/01/2021 31/12/2020 02/01/2020",
        "1/15/01 1/15/99 1/15/62",
        "Feb-00 Jan-00 Dec-99",
        "1984:10 1984:4 1984:3",
        "2020-10-25T02:00+01:00 2020-10-25T02:30+02:00 2020-10-25T02:00+02:00",
    ],
)
def test_newest_first_is_reversed(labels):
    frame = pd.DataFrame({"y": [2, 1, 0]}, index=labels.split())
    with pytest.warns(DataWarning, match="time order"):
        assert in_time_order(frame, None)["y"].tolist() == [0, 1, 2]
