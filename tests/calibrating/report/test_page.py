import numpy as np
import pandas as pd
import pytest
from browser import needs_chromium, on_a_phone

import jaxopt_pricing as jp
from calibration import calibrate, read_chain


@needs_chromium
@pytest.mark.slow
def test_a_report_of_50_expiries_fits_a_phone_and_shows_every_picture(tmp_path):
    grid = pd.MultiIndex.from_product([7 * np.arange(1, 51), np.arange(92, 110, 4)], names=["days", "strike"])
    table = grid.to_frame(index=False).eval("vol = 0.3 - strike / 1000")
    calibrate(read_chain(table, spot=100, rate=0.03), jp.Heston).save(tmp_path)
    width, pictures, _ = on_a_phone(tmp_path / "report.html")
    assert width <= 375 and len(pictures) == 56 and min(pictures) > 300
