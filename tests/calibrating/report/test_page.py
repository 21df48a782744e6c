import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxopt_pricing as jp
from calibration import calibrate, read_chain
from jaxopt_desk.cli import main


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.out if status == 0 else printed.err

    return run


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_a_report_of_50_expiries_fits_a_phone_and_shows_every_picture(tmp_path):
    grid = pd.MultiIndex.from_product([7 * np.arange(1, 51), np.arange(92, 110, 4)], names=["days", "strike"])
    table = grid.to_frame(index=False).eval("vol = 0.3 - strike / 1000")
    calibrate(read_chain(table, spot=100, rate=0.03), jp.Heston).save(tmp_path)
    (frame := tmp_path / "phone.html").write_text(
        f"""<iframe style="width: 375px; border: 0" srcdoc="{html.escape((tmp_path / "report.html").read_text())}"
        onload="const page = this.contentDocument, pictures = [...page.images].filter(each => each.naturalWidth);
        document.body.textContent = JSON.stringify(
            [page.documentElement.scrollWidth, pictures.length, Math.min(...pictures.map(each => each.width))])
        "></iframe>"""
    )
    flags = ["--headless", "--disable-background-networking", f"--user-data-dir={tmp_path}/user"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium will not start as root otherwise
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    width, pictures, narrowest = json.loads(re.search(r"<body>(.*)</body>", shown.stdout, re.S)[1])
    assert width <= 375 and pictures == 54 and narrowest > 300
