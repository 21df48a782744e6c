import math

import pytest

from calibration.readers.dates import parse_tenor


@pytest.mark.parametrize(
    ("text", "days"), [("30min", 1 / 48), ("6 hours", 0.25), ("1.5D", 1.5), ("2wk", 14), ("3M", 91.25), ("1 Jahr", 365)]
)
def test_a_tenor_is_read_by_its_whole_unit(text, days):
    assert parse_tenor(text) == pytest.approx(days / 365)


@pytest.mark.parametrize("text", ["30ms", "2 decades", "5 miles", "30"])
def test_a_unit_that_is_not_known_is_no_tenor(text):
    assert math.isnan(parse_tenor(text))
