"""Each vendor's habits. Everything else about a file is found by meaning."""

import dataclasses
from collections.abc import Mapping, Sequence

from calibration.readers.columns import squeezed


@dataclasses.dataclass(frozen=True)
class Vendor:
    name: str
    signature: str = ""  # headers that identify it
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)
    strike_scale: float = 1.0
    vol_unit: str | None = None
    date_order: str | None = None  # where the dates themselves do not tell
    new_york: bool = False  # US listed options, which trade until 16:00 on weekdays
    stamped: bool = False  # the lines around the table give the time of the quotes
    prices_in_coin: bool = False


VENDORS = (
    Vendor("CBOE", "calls puts lastsale net", {"vol": "volume"}, date_order="mdy", new_york=True, stamped=True),
    Vendor(
        "Barchart", "strike moneyness type time", {"time": "last_trade"}, date_order="mdy", new_york=True, stamped=True
    ),
    Vendor(
        "iVolatility", "optionexpiration stockpriceclose", {"symbol": "underlying"}, date_order="mdy", new_york=True
    ),
    Vendor("yfinance", "contractsymbol lasttradedate", new_york=True),
    Vendor("OptionMetrics", "exdate cpflag strikeprice", strike_scale=1e-3, new_york=True),
    Vendor("OptionsDX", "cbid pbid underlyinglast", new_york=True),
    Vendor(
        "Deribit",
        "instrumentname underlyingprice",
        {"underlyingprice": "forward"},
        vol_unit="percent",
        prices_in_coin=True,
    ),
)
PLAIN = Vendor("plain table")


def identify(headers: Sequence[str]) -> Vendor:
    names = {squeezed(header) for header in headers}
    return next((vendor for vendor in VENDORS if names.issuperset(vendor.signature.split())), PLAIN)
