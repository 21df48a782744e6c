"""Opening a page in Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")


def on_a_phone(page):
    """The page's width, the widths of the pictures that loaded, and its text."""
    (frame := page.with_name("phone.html")).write_text(
        f"""<iframe style="width: 375px; border: 0" srcdoc="{html.escape(page.read_text())}"
        onload="const page = this.contentDocument, pictures = [...page.images].filter(each => each.naturalWidth);
        document.body.textContent = JSON.stringify(
            [page.documentElement.scrollWidth, pictures.map(each => each.width), page.body.innerText])
        "></iframe>"""
    )
    flags = ["--headless", "--disable-background-networking", f"--user-data-dir={page.parent}/user"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium will not start as root otherwise
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown.stdout, re.S)[1]))
