"""What `fit.json` holds."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxopt_pricing as jp
from calibration.display import Listing, fragment, shown
from calibration.fitting.vector import fitted_parameters, slots_of, vector_of
from calibration.marking.mixing import checked_mixing
from calibration.marking.surface import Marks, Move
from calibration.quotes.unknown_rate import marked
from calibration.quotes.vols import model_vols
from calibration.readers.text import decode, read_bytes
from calibration.results.ageing import fields_after
from calibration.results.checking import check_keys
from calibration.results.names import model_named, names_of
from calibration.results.versions import FORMAT_VERSION, migrated
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, domains, known_units


@dataclasses.dataclass(frozen=True, repr=False)
class SavedFit:
    """A fit without its quotes, as `load_fit` returns it. Vols and their errors are decimals: 0.01 is one vol point.

    Attributes:
        model, market: ready for `jp.price`.
        rmse_vol: the RMS error of the model's vols, over the used quotes.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes).to_dict()["model"]
    'black-scholes'
    """

    model: Any
    market: jp.Market
    source: str
    quote_time: str | None
    exercise: str
    converged: bool
    steps: int
    rmse_vol: float
    held_out_rmse_vol: float | None  # on every fifth quote, once their influence is taken out of the fit
    filtered_rmse_vol: float | None  # on sound quotes that the user's filters left out
    inside_spread: float | None  # the share of used quotes priced between their bid and ask
    quotes: dict[str, Any]
    expiries: list[dict[str, Any]]
    standard_errors: dict[str, Any]  # each in the shape of its parameter, or None
    correlations: list[list[float | None]]
    rate_source: str
    notes: list[str]
    warnings: list[str]
    fingerprint: str | None  # of the inputs, in a run over several dates
    dividends: list[dict[str, Any]]  # `time`, `date`, `amount`; whether `implied`, with what `error`; whether `found`
    borrow: float | None  # the flat yield that the forwards show on top of those dividends
    early_calls: list[dict[str, Any]]  # by `expiry`, the `strikes` to exercise before the next ex-date
    moves: list[dict[str, Any]]  # the events, and every other scheduled move, each with its ranges
    venue: str  # whose clock its times are on, such as "us", or empty
    underlying: str  # the ticker, or empty
    _: dataclasses.KW_ONLY
    liquid_inside_spread: float | None = None  # as `inside_spread`, for the quotes of 5 delta or more
    wings_outside_spread: int | None = None  # how many of the others are priced outside their bid and ask
    prior_decided: list[str] | None = None  # the `numbers` that the prior settles more than the quotes do
    pillars: list[Any] | None = None  # by expiry, a few quotes' moneyness, weight and error, for an exotic's Greeks
    fixed: list[str] | None = None  # the parameters that were held
    _origin: tuple[Marks, Move] | None = None  # for a fit that has been `moved`

    @property
    def numbers(self) -> dict[str, float]:
        """Each fitted number by its label, such as "rho" or "xi[2]"."""
        return dict(zip((slot.label for slot in slots_of(self.model)), vector_of(self.model).tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of the `numbers`, or NaN."""
        errors = np.hstack([np.array(error, float) for error in self.standard_errors.values()])
        return dict(zip(self.numbers, errors.tolist(), strict=True))

    @property
    def headline(self) -> dict[str, float]:
        """The numbers to compare between dates. A model whose periods differ gives its vols at the money instead."""
        if not len(self.model.period_ends) and self.model.scheduled_moves is None:
            return self.numbers
        vols = model_vols(self.model, 1.0, np.array([1 / 52, 1 / 12, 0.25, 1.0])).tolist()
        shared = {name: value for name, value in self.numbers.items() if "[" not in name}
        return shared | dict(zip(["vol_1w", "vol_1m", "vol_3m", "vol_1y"], vols, strict=True))

    @property
    def _trends(self) -> dict[str, float]:
        """The numbers to chart over many dates: the `headline`, the median of each that steps, and the 30-day vol."""
        stepping = fitted_parameters(self.model).items() if len(self.model.period_ends) else []
        medians = {name: float(np.median(value)) for name, value in stepping if np.ndim(value) and "." not in name}
        return self.headline | medians | {"vol_30d": float(model_vols(self.model, 1.0, np.full(4, 30 / 365))[0])}

    def vol(self, strike: Any, expiry: Any) -> np.ndarray:
        """The model's Black vol for a European option on each forward. `strike` and `expiry` broadcast.

        An expiry is years, a date, or a tenor such as "3m".
        """
        if (cells := np.asarray(expiry)).dtype.kind in "MOU":
            from calibration.results.clock import Clock

            cells = cells.astype("datetime64[s]").astype(str) if cells.dtype.kind == "M" else cells
            expiry = np.reshape([*map(Clock.of(self).until, cells.ravel().tolist())], cells.shape)
        option = jp.Option(domains.POSITIVE.check("strike", strike), domains.POSITIVE.check("expiry", expiry), "call")
        return self._marks.vol(option.strike, option.expiry)

    def vol_sheet(self, tenors: Any = ("1w", "1m", "2m", "3m", "6m", "1y")) -> Any:
        """A DataFrame with a row for each tenor, date or number of years.

        It has the `expiry` in years, the `forward`, the `atm_vol` there, the `forward_vol` since the tenor before, the
        25-delta `risk_reversal` and `butterfly`, and the `variance_swap_vol`. Deltas are to the forward.
        """
        from calibration.results.clock import Clock
        from calibration.results.vol_sheet import vol_sheet

        return vol_sheet(self._marks, Clock.of(self), tenors)

    def greeks(
        self,
        option: Any,
        *,
        stickiness: float = 1,
        mixing: float | None = None,
        quantities: Any = None,
        method: Any = None,
        key: Any = None,
    ) -> jp.Greeks:
        """Market Greeks, which hold the implied vol of each strike and date, and not the model's parameters.

        Args:
            option: any contract. A listed one has Black-Scholes's Greeks at its fitted vol.
            stickiness: each vol moves by this less 1, times its expiry's skew, times the change in the log spot.
            mixing: if given, an exotic is priced under `jp.LocalStochasticVol` with this mixing.
            quantities, method, key: as for `jp.greeks`. A simulation with no key uses key 0.
        """
        from calibration.marking.greeks import market_greeks  # it needs the fit's machinery, which pricing does without

        return market_greeks(self._mixed_marks(mixing), option, stickiness, quantities, method, key)

    def vega_map(self, option: Any, quantities: Any = None, *, method: Any = None, key: Any = None) -> Any:
        """The derivative in each part of the surface: expiries down, and strikes over the forward across."""
        from calibration.marking.vega_map import vega_map

        return vega_map(self._marks, option, quantities, method, key)

    def price_table(self, table: Any, *, stickiness: float = 1) -> Any:
        """The rows of a DataFrame of options, with each one's `price`, `vol` and market Greeks.

        A row has a `symbol`, or a `strike`, an `expiry` as for `vol`, and a `kind` such as "call" or "P". Its
        `exercise` is by default the fit's.
        """
        from calibration.results.clock import Clock
        from calibration.results.tabulating import price_table

        return price_table(table, self._marks, Clock.of(self), self.underlying, self.exercise, stickiness)

    def price_range(self, option: Any, *, mixing: float | None = None, method: Any = None, key: Any = None) -> Any:
        """The `price`, its `low` and `high` among parameters that fit about as well, and that under `local_vol`.

        With a `mixing`, the price is under `jp.LocalStochasticVol`, and `by_mixing` has the prices from 0 to 1.
        """
        from calibration.marking.model_risk import price_range

        return price_range([self], option, checked_mixing(mixing), method, key)

    def moved(self, spot: float | None = None, vol: float = 0, days: float = 0, stickiness: float = 1) -> "SavedFit":
        """The fit after the spot goes to `spot`, `vol` is added to every implied vol, and `days` pass.

        Events and dividends that fall in those days are gone. On futures, `spot` is the first that is then listed.
        Its `vol`, and its `greeks` of listed options, follow that exactly. Its `model` is the nearest that there is.
        """
        from calibration.marking.moving import moved_marks

        years = _number("days", days, domains.NON_NEGATIVE) / 365
        still = float(Move(years=years).market(self.market).spot)
        ratio = 1.0 if spot is None else _number("spot", spot, domains.POSITIVE) / still
        move = Move(ratio, _number("vol", vol, _VOL_MOVE), years, _number("stickiness", stickiness, domains.REAL))
        marks, kept = moved_marks(self._marks, move), {name: getattr(self, name) for name in _STORED}
        changes = fields_after(kept, marks)
        return SavedFit(marks.model, marks.market, **kept | changes, _origin=(self._marks, move))

    @property
    def _usual_error(self) -> float:
        """The median expiry's, since the far wings of a few can dominate `rmse_vol`."""
        return float(np.median([row["rmse_vol"] for row in self.expiries if row["rmse_vol"] is not None]))

    @property
    def _marks(self) -> Marks:
        expiries = np.array([row["expiry"] for row in self.expiries])
        paid = None
        if self.dividends and self.exercise == "european" and self.market.dividends is None:
            paid = jp.Dividends(*np.transpose([(row["time"], max(row["amount"], 0.0)) for row in self.dividends]))
        earlier, move = self._origin or (None, Move())
        return Marks(self.model, self.market, expiries, earlier, move, self.pillars, tuple(self.fixed or ()), paid)

    def _mixed_marks(self, mixing: float | None) -> Marks:
        return dataclasses.replace(self._marks, mixing=checked_mixing(mixing))

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self.market, name) for name in ("rate", "dividend_yield", "dividends")}
        plain = {
            "format_version": FORMAT_VERSION,
            "model": names_of(type(self.model))[0],
            "parameters": self.model.parameters,
            "spot": self.market.spot,
            **{name: getattr(self, name) for name in _STORED},
            "market": parts | {"future": isinstance(self.market, Futures)},
        }
        return jsonable(plain)

    def to_json(self, indent: int | None = None) -> str:
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def __repr__(self) -> str:
        error = f"RMS vol error {self.rmse_vol:.2%}{'' if self.converged else ', not converged'}"
        return f"<Fit of {type(self.model).__name__} to {self.source}: {error}>"

    def _repr_html_(self) -> str:
        when = (self.quote_time or "–").replace("T", " ")
        facts = [when, f"{self.market.spot:g}", shown(self.liquid_inside_spread, ".0%")]
        numbers = self.headline
        listings = [
            Listing("", ["Quoted", "Spot", "Liquid quotes inside the spread"], [facts]),
            Listing("", list(numbers), [[shown(value, ".4g") for value in numbers.values()]], ()),
        ]
        return fragment(repr(self)[1:-1], listings, self.warnings)


_STORED = [field.name for field in dataclasses.fields(SavedFit)[2:] if not field.name.startswith("_")]
_VOL_MOVE = domains.Domain(-1.0, 1.0)


def _number(name: str, value: Any, domain: domains.Domain) -> float:
    if np.ndim(value):
        raise InputError(f"{name} must be one number. For a ladder of moves, use jaxopt_desk.risk.")
    return float(domain.check(name, value))


def jsonable(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for NaN."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return jsonable({field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init})
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_fit(path: str | os.PathLike[str], *models: type[jp.Model]) -> SavedFit:
    """Open a fit that any release has saved.

    Args:
        path: a `fit.json`, or the directory that holds one.
        *models: the classes of any models of your own.

    >>> import tempfile, jaxopt_pricing as jp
    >>> from calibration import calibrate, load_fit, read_chain, synthetic
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes).save(directory)
    ...     print(load_fit(directory).market.spot)
    5000.0
    """
    path = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    return fit_in(
        path.name, decode(path.name, read_bytes(path)), models, path.parent if path.name == "fit.json" else None
    )


def fit_in(name: str, text: str, models: tuple[type[jp.Model], ...], folder: Path | None = None) -> SavedFit:
    try:
        saved = migrated(name, json.loads(text), folder)
        check_keys(name, saved)
        with known_units():
            model = model_named(saved["model"], models)(**saved["parameters"])
            market = marked(_market(saved["spot"], **saved["market"]), saved["rate_source"])
        return SavedFit(model, market, **{name: saved[name] for name in _STORED})
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{name} is not a fit that jaxopt-pricing wrote: {cause}.") from None


def _market(spot: float, rate: Any, dividend_yield: Any, dividends: Any, future: bool) -> jp.Market:
    rate, dividend_yield = (jp.Curve(**part) if isinstance(part, dict) else part for part in (rate, dividend_yield))
    return (Futures if future else jp.Market)(spot, rate, dividend_yield, dividends and jp.Dividends(**dividends))
