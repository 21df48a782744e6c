"""What a block's title, or a sheet's name, says of the options under it."""

import re

from calibration.readers.columns import side_of, words
from calibration.readers.dates import has_date

# Each becomes a column of the table, whose meaning is "title_" and the fact's name.
Facts = dict[str, str]

EXPIRY_WORDS = r"exp|expiry|expires|expiring|expiration|maturity|vencimento|verfall|到期日?"
_OF_THE_QUOTES = re.compile(r"\d:\d\d|\b(?:date|as of|quoted?|trade|updated|downloaded|datum|data)\b|日期", re.I)
_DETAILS = {
    "days": re.compile(r"[(（]\s*(\d{1,4})\s*(?:d|days?|dte|天)?\s*[)）]|\b(\d{1,4}) (?:days|dte)\b", re.I),
    "rate": re.compile(r"; R (-?[\d.]+)"),
    "forward": re.compile(r"\bI?Fwd:? ([\d.,]+)", re.I),
    "afternoon": re.compile(r"(weekl|quarterl)", re.I),
    "sure": re.compile(rf"(?<![a-z])({EXPIRY_WORDS})(?![a-z])", re.I),
}


def updated(facts: Facts, title: str) -> Facts:
    """The facts in force after this title. A new date ends the details that came with the last."""
    if len(title) > 300:
        return facts
    if (
        len(sides := {side for word in words(title) if len(word) != 2 or not word.isascii() if (side := side_of(word))})
        == 1
    ):
        facts = facts | {"kind": sides.pop()}
    details = {name: "".join(match.groups("")) for name, detail in _DETAILS.items() if (match := detail.search(title))}
    if "sure" in details:
        title = title[title.index(details["sure"]) :] if has_date(title[title.index(details["sure"]) :]) else title
    elif _OF_THE_QUOTES.search(title.replace("00:00:00", "")):
        return facts
    if not has_date(title):
        return facts
    return {name: facts[name] for name in ("kind", "ticker") if name in facts} | details | {"date": title}
