import io
import re

import pandas as pd
import pytest

from calibration.report.files import csv_text


@pytest.mark.parametrize(
    "cell", ["=1+1", "＝1+1", " @SUM(A1)", "＋1", "x;=1+1", 'x;"=1+1', "x,-1+1", "x\t=1+1", "x\n=1+1"]
)
def test_no_separator_lets_a_spreadsheet_find_a_formula(cell):
    text = csv_text(pd.DataFrame({"symbol": [cell], "price": [-1.5]}))
    assert pd.read_csv(io.StringIO(text))["price"][0] == -1.5
    pieces = re.split("[,;\t\n]", text.removesuffix(",-1.5\n"))
    assert not [piece for piece in pieces if piece.strip('" ').startswith(tuple("=＝+＋-@"))]
