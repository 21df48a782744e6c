import math

import pytest

from calibration.readers.dates import parse_stamp, parse_tenor


@pytest.mark.parametrize(
    ("text", "days"), [("30min", 1 / 48), ("6 hours", 0.25), ("1.5D", 1.5), ("2wk", 14), ("3M", 91.25), ("1 Jahr", 365)]
)
def test_a_tenor_is_read_by_its_whole_unit(text, days):
    assert parse_tenor(text) == pytest.approx(days / 365)


@pytest.mark.parametrize("text", ["30ms", "2 decades", "5 miles", "30"])
def test_a_unit_that_is_not_known_is_no_tenor(text):
    assert math.isnan(parse_tenor(text))


@pytest.mark.parametrize(
    ("clock", "utc"), [("16:00 PM UTC", 16), ("4:00pm ET", 21), ("12:00 UTC-5", 17), ("18:00:00.5+0200", 16)]
)
def test_a_time_of_day_keeps_its_zone(clock, utc):
    assert parse_stamp(f"2025-01-15 {clock}", None, "").moment.utctimetuple().tm_hour == utc
