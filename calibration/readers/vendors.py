"""Each vendor's habits. Everything else about a file is found by meaning."""

import dataclasses
from collections.abc import Mapping, Sequence

from calibration.readers.columns import squeezed


@dataclasses.dataclass(frozen=True)
class Vendor:
    name: str
    signature: str = ""  # headers that identify it
    venue: str = ""
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)  # an empty meaning hides a column
    strike_scale: float = 1.0
    vol_unit: str | None = None
    date_order: str | None = None  # where the dates themselves do not tell
    stamped: bool = False  # the lines around the table give the time at which it was saved
    named: bool = False  # the file's name starts with the ticker
    utc: bool = False  # its times are in UTC, and do not say so
    has_sound_vols: bool = True


_US_PAGE = {"venue": "us", "date_order": "mdy", "stamped": True}
_BARCHART = {"time": "last_trade", "lasttrade": "last_trade"}
_COINS = {"venue": "crypto", "renamed": {"underlyingprice": "forward"}, "vol_unit": "percent"}
_HABITS: dict[tuple[str, str], Mapping] = {
    ("CBOE", "calls puts lastsale net"): _US_PAGE | {"renamed": {"vol": "volume"}},
    ("CBOE", "option theo lasttradeprice"): {"venue": "us", "utc": True, "stamped": True},
    ("Cboe DataShop", "underlyingsymbol root optiontype"): {"venue": "us"},
    ("yfinance", "contractsymbol lasttradedate"): {"venue": "us", "has_sound_vols": False},
    ("Barchart", "strike moneyness type"): _US_PAGE | {"renamed": _BARCHART, "named": True},
    ("Barchart", "strike type premium openint"): _US_PAGE
    | {"venue": "futures", "renamed": _BARCHART | {"premium": ""}},
    ("thinkorswim", "bx ax strike"): _US_PAGE,
    ("Schwab", "putcall strikeprice daystoexpiration"): {"venue": "us"},
    ("iVolatility", "optionexpiration stockpriceclose"): {"venue": "us", "date_order": "mdy"},
    ("OptionMetrics", "exdate cpflag strikeprice"): {"venue": "us", "strike_scale": 1e-3},
    ("OptionsDX", "cbid pbid underlyinglast"): {"venue": "us", "named": True},
    ("Bloomberg", "ivm"): {"date_order": "mdy"},
    ("Bloomberg", "pxlast"): {"date_order": "mdy"},
    ("Deribit", "instrumentname underlyingprice"): _COINS,
    ("Deribit", "underlyingindex underlyingprice"): _COINS,
    ("CME", "strkpx sectyp putcall"): {"venue": "futures", "renamed": {"bidprice": "", "id": ""}},
    ("NSE", "chnginoi ltp"): {"venue": "india"},
    ("NSE", "pchangeinopeninterest"): {"venue": "india"},
    ("NSE", "tckrsymb optntp"): {"venue": "india"},
    ("NSE", "strikepr optiontyp"): {"venue": "india", "renamed": {"instrument": "", "contracts": "volume"}},
    ("B3", "vencimento mod"): {"venue": "brazil", "date_order": "dmy"},
    ("Wind", "行权价"): {"venue": "china"},
}
VENDORS = tuple(Vendor(*key, **habits) for key, habits in _HABITS.items())
PLAIN = Vendor("plain table")


def identify(headers: Sequence[str]) -> Vendor:
    names = {squeezed(header) for header in headers}
    return next((vendor for vendor in VENDORS if names.issuperset(vendor.signature.split())), PLAIN)
