"""One small synthetic chain, written as each vendor and as people would write it."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

SPOT, RATE, YIELD = 4000.0, 0.04, 0.015
NOW = pd.Timestamp("2024-03-13 16:00")


def quotes():
    days = pd.to_datetime(["2024-04-26", "2024-06-28", "2024-12-31"])
    index = pd.MultiIndex.from_product([days, np.arange(3600.0, 4500.0, 100), ["call", "put"]])
    frame = index.to_frame(index=False, name=["expiry", "strike", "kind"])
    years = ((frame["expiry"] - NOW.normalize()).dt.days / 365).to_numpy()
    forward, sign = SPOT * np.exp((RATE - YIELD) * years), np.where(frame["kind"] == "call", 1, -1)
    vol = 0.2 - 0.2 * np.log(frame["strike"] / forward)
    d1 = np.log(forward / frame["strike"]) / (vol * years**0.5) + vol * years**0.5 / 2
    mid = (
        np.exp(-RATE * years)
        * sign
        * (forward * ndtr(sign * d1) - frame["strike"] * ndtr(sign * (d1 - vol * years**0.5)))
    )
    return frame.assign(bid=(mid - 0.25).round(2), ask=(mid + 0.25).round(2), vol=vol, forward=forward, years=years)


def plain():
    return quotes()[["expiry", "strike", "kind", "bid", "ask"]].assign(date=NOW.normalize(), spot=SPOT)


def _symbols(q):
    return (
        "SPXW"
        + q["expiry"].dt.strftime("%y%m%d")
        + q["kind"].str[0].str.upper()
        + (1000 * q["strike"]).map("{:08.0f}".format)
    )


def _sides(q):
    return (q[q["kind"] == kind].reset_index(drop=True) for kind in ("call", "put"))


def yfinance():
    q = quotes()
    traded = NOW.tz_localize("America/New_York").tz_convert("UTC")
    columns = {"contractSymbol": _symbols(q), "lastTradeDate": traded, "strike": q["strike"], "lastPrice": q["bid"]}
    return pd.DataFrame(
        columns | {"bid": q["bid"], "ask": q["ask"], "impliedVolatility": 1e-5, "contractSize": "REGULAR"}
    )


def option_metrics():
    q = quotes()
    columns = {"date": 20240313, "exdate": q["expiry"].dt.strftime("%Y%m%d"), "cp_flag": q["kind"].str[0].str.upper()}
    columns |= {"strike_price": (1000 * q["strike"]).astype(int), "best_bid": q["bid"], "best_offer": q["ask"]}
    return pd.DataFrame(columns | {"exercise_style": "E"}).to_csv(index=False)


def options_dx():
    calls, puts = _sides(quotes())
    columns = {"QUOTE_READTIME": NOW, "UNDERLYING_LAST": SPOT, "EXPIRE_DATE": calls["expiry"], "C_BID": calls["bid"]}
    columns |= {"C_ASK": calls["ask"], "STRIKE": calls["strike"], "P_BID": puts["bid"], "P_ASK": puts["ask"]}
    return pd.DataFrame(columns).rename(columns=" [{}]".format).to_csv(index=False)


def cboe():
    title = '\nS&P 500 INDEX,Last: 4000.00,Change: 1.5\n"Date: March 13, 2024 at 4:00 PM EDT",Bid: 0,Ask: 0\n'
    header = "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Strike,Puts,Last Sale,Net,Bid,Ask\n"
    calls, puts = _sides(quotes())
    call, put = ([_symbols(side), side["bid"], 0 * side["bid"], side["bid"], side["ask"]] for side in (calls, puts))
    body = pd.concat([calls["expiry"].dt.strftime("%a %b %d %Y"), *call, calls["strike"], *put], axis=1)
    return title + header + body.to_csv(index=False, header=False)


def deribit():
    q = quotes()
    name = (
        "BTC-"
        + q["expiry"].dt.strftime("%d%b%y").str.upper()
        + q["strike"].map("-{:.0f}-".format)
        + q["kind"].str[0].str.upper()
    )
    in_coin = np.exp(RATE * q["years"]) / q["forward"]
    columns = {"instrument_name": name, "timestamp": "2024-03-13T08:00:00Z", "underlying_price": q["forward"]}
    return pd.DataFrame(
        columns | {"bid_price": q["bid"] * in_coin, "ask_price": q["ask"] * in_coin, "mark_iv": 100 * q["vol"]}
    ).to_csv(index=False)


def german_sheet():
    names = {
        "expiry": "Fälligkeit",
        "strike": "Basispreis",
        "kind": "Typ",
        "bid": "Geld",
        "ask": "Brief",
        "date": "Datum",
        "spot": "Kassakurs",
    }
    return plain().rename(columns=names).to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")


def vol_grid():
    calls, _ = _sides(quotes())
    grid = calls.assign(days=(365 * calls["years"]).round().astype(int)).pivot(
        index="strike", columns="days", values="vol"
    )
    return grid.map("{:.4%}".format).rename_axis("strike/days").to_csv()
