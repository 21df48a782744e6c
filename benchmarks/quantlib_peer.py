"""Our inputs as QuantLib objects. The tests use these too."""

import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks.timing import measure

TODAY = ql.Date(2, 1, 2024)
DAY_COUNT = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY

EXAMPLE_MARKET = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.01)
EXAMPLE_BATES = jp.Bates(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15)


def curve(rate: float | jp.Curve) -> ql.YieldTermStructureHandle:
    if not isinstance(rate, jp.Curve):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAY_COUNT))
    dates = [TODAY, *(TODAY + round(365 * float(time)) for time in rate.times)]
    discounts = [1.0, *(float(jp.Market(1.0, rate).discount(time)) for time in rate.times)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, DAY_COUNT))


def quote(value: float) -> ql.QuoteHandle:
    return ql.QuoteHandle(ql.SimpleQuote(float(value)))


def black_scholes_process(market: jp.Market, vol: float) -> ql.BlackScholesMertonProcess:
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAY_COUNT))
    return ql.BlackScholesMertonProcess(quote(market.spot), curve(market.dividend_yield), curve(market.rate), surface)


def heston_process(market: jp.Market, model: jp.Heston) -> ql.HestonProcess:
    parameters = map(float, model.parameters.values())
    return ql.HestonProcess(curve(market.rate), curve(market.dividend_yield), quote(market.spot), *parameters)


def bates_model(market: jp.Market, model: jp.Bates) -> ql.BatesModel:
    parameters = map(float, model.parameters.values())
    return ql.BatesModel(
        ql.BatesProcess(curve(market.rate), curve(market.dividend_yield), quote(market.spot), *parameters)
    )


def option(strike: float, days: int, kind: str, engine: ql.PricingEngine, american: bool = False) -> ql.VanillaOption:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, float(strike))
    expiry = TODAY + int(days)
    made = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, expiry) if american else ql.EuropeanExercise(expiry))
    made.setPricingEngine(engine)
    return made


def barrier(
    strike: float, days: int, kind: str, level: float, knock: str, rebate: float, engine: ql.PricingEngine
) -> ql.BarrierOption:
    way = getattr(ql.Barrier, knock.title().replace("-And-", ""))
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), float(strike))
    made = ql.BarrierOption(way, float(level), float(rebate), payoff, ql.EuropeanExercise(TODAY + int(days)))
    made.setPricingEngine(engine)
    return made


def asian(strike: float, days_apart: int, dates: int, engine: ql.PricingEngine) -> ql.DiscreteAveragingAsianOption:
    fixings = [TODAY + days_apart * count for count in range(1, dates + 1)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(fixings[-1])
    made = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, payoff, exercise)
    made.setPricingEngine(engine)
    return made


def reprice(options: list[ql.VanillaOption]) -> list[float]:
    """Run each option's engine. Building the objects is left out of every timing."""
    for each in options:
        each.recalculate()
    return [each.NPV() for each in options]


def one_american() -> float:
    """Q: the seconds for one American Bates price on QuantLib's default grid."""
    put = option(100.0, 365, "put", ql.FdBatesVanillaEngine(bates_model(EXAMPLE_MARKET, EXAMPLE_BATES)), True)
    return measure(lambda: reprice([put])).seconds


def local_stochastic_process(
    model: jp.Heston, local: jp.LocalVol, mixing: float, paths: int, steps: int
) -> ql.HestonSLVProcess:
    """Calibrated by QuantLib's particles for a year, on a spot of 100 with no rates, to the vols of `local`."""
    middles = local.times - np.diff(local.times, prepend=0.0) / 2
    table = (middles.tolist(), (100 * local.moneyness).tolist(), ql.Matrix(local.vols.T.tolist()))
    surface, process = ql.FixedLocalVolSurface(TODAY, *table, DAY_COUNT), heston_process(jp.Market(100.0, 0.0), model)
    surface.enableExtrapolation()
    settings = ql.MTBrownianGeneratorFactory(1), TODAY + 365, steps, 201, paths, [], mixing
    leverage = ql.HestonSLVMCModel(surface, ql.HestonModel(process), *settings).leverageFunction()
    return ql.HestonSLVProcess(process, leverage, mixing)
