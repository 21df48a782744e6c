"""The terms of listed options, from `products.csv`. Its times are on each venue's own clock."""

import csv
import datetime as dt
import re
from importlib import resources
from typing import NamedTuple


class Product(NamedTuple):
    venue: str
    underlying: str
    kind: str  # "index", "fund", "stock", "future" or "coin"
    style: str  # empty where its series differ
    settles: dt.time | None
    last_trade: dt.time | None
    multiplier: float | None
    currency: str
    # "quarterly": the series that ends with its future settles at the open and is American, and the rest are European.
    # "margined": like a future, so that the premium is not discounted.
    rule: str


def _table() -> dict[str, list[Product]]:
    found: dict[str, list[Product]] = {}
    for row in csv.DictReader(resources.files(__package__).joinpath("products.csv").read_text().splitlines()):
        times = (dt.time.fromisoformat(row[name]) if row[name] else None for name in ("settles", "last_trade"))
        terms = row["kind"], row["style"], *times, float(row["multiplier"] or 0) or None, row["currency"], row["rule"]
        for root in row["roots"].split():
            found.setdefault(root, []).append(Product(row["venue"], row["underlying"] or root, *terms))  # type: ignore[arg-type]
    return found


_PRODUCTS = _table()


def product_of(root: str, venue: str = "") -> Product | None:
    """The one at this venue. With no venue, a root that several use means the first in the table."""
    return next((each for each in _PRODUCTS.get(root, ()) if venue in ("", each.venue)), None)


def family(root: str) -> str:
    """The underlying of a root's options."""
    return _PRODUCTS[root][0].underlying if root in _PRODUCTS else root


def is_like_a_stock(ticker: str) -> bool:
    return bool(re.fullmatch(r"[A-Z]{1,5}([./-][A-C])?", ticker))


def is_index(root: str, venue: str) -> bool:
    return (product := product_of(root, venue)) is not None and product.kind in ("index", "coin")


def rule_of(root: str, venue: str) -> str:
    return product.rule if (product := product_of(root, venue)) else ""
