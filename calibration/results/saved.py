"""The result of a calibration, and its `fit.json` form."""

import dataclasses
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.quotes.chain import public_columns
from calibration.quotes.vols import american_vegas, black_vegas
from calibration.readers.text import decode, read_bytes
from jaxopt_pricing.domains import check_choice

FORMAT_VERSION = 1
MODELS: dict[str, type[jp.Model]] = {
    "black-scholes": jp.BlackScholes,
    "merton": jp.Merton,
    "heston": jp.Heston,
    "bates": jp.Bates,
    "variance-gamma": jp.VarianceGamma,
}


def name_key(name: str) -> str:
    """A model's or a method's name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, name.lower()))


def model_named(name: str, others: tuple[type[jp.Model], ...] = ()) -> type[jp.Model]:
    known = {kind.__name__.lower(): kind for kind in (*MODELS.values(), *others)}
    known |= {"bs": jp.BlackScholes, "svjd": jp.Bates, "vg": jp.VarianceGamma}
    key = name_key(name)
    if key not in known:
        raise ValueError(f"There is no model called {name!r}. Choose from {', '.join(MODELS)}.")
    return known[key]


def name_of(kind: type[jp.Model]) -> str:
    return next((name for name, known in MODELS.items() if known is kind), kind.__name__)


@dataclasses.dataclass(frozen=True, repr=False)
class SavedFit:
    """What `fit.json` holds. Vols and their errors are decimals, so 0.01 is one vol point."""

    model: Any
    market: jp.Market
    source: str
    quote_time: str | None
    exercise: str
    converged: bool
    steps: int
    rmse_vol: float
    held_out_rmse_vol: float | None  # on every fifth quote, once their pull is taken out of the fit
    filtered_rmse_vol: float | None  # on sound quotes that the user's filters left out
    inside_spread: float | None  # the share of used quotes priced between their bid and ask
    quotes: dict[str, Any]
    expiries: list[dict[str, Any]]
    standard_errors: dict[str, float | None]
    correlations: list[list[float | None]]
    rate_source: str
    notes: list[str]
    warnings: list[str]
    fingerprint: str | None  # of the inputs, in a run over several dates

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self.market, name) for name in ("rate", "dividend_yield", "dividends")}
        plain = {
            "format_version": FORMAT_VERSION,
            "model": name_of(type(self.model)),
            "parameters": self.model.parameters,
            "spot": self.market.spot,
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(SavedFit)[2:]},
            "market": {name: vars(part) if hasattr(part, "times") else part for name, part in parts.items()},
        }
        return jsonable(plain)

    def to_json(self, indent: int | None = None) -> str:
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def __repr__(self) -> str:
        return f"<Fit of {self.model}: RMS vol error {self.rmse_vol:.2%}{'' if self.converged else ', not converged'}>"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(SavedFit):
    """A calibrated `model` and its `market`, with the quotes that made them."""

    _frame: pd.DataFrame
    _gradients: Callable[[], np.ndarray]

    def to_frame(self) -> pd.DataFrame:
        """A row for every option read, with its fate and the model's price and vol."""
        extra = ["weight", "model_price", "model_vol", "vol_error"]
        return public_columns(self._frame, *extra)

    def quote_sensitivities(self, per: str = "price") -> pd.DataFrame:
        """How each parameter moves with each used quote's "price" or "vol", with forwards and weights held fixed.

        Rows are indexed as in `to_frame`. A parameter that is fixed or at a bound does not move.
        """
        check_choice("per", per, ("price", "vol"))
        used = self._frame[self._frame["reason"] == ""]
        found = pd.DataFrame(self._gradients(), used.index, list(self.model.parameters))
        return found if per == "vol" else found.div(self._vegas(used), axis=0)

    def hedge_ratios(self, option: jp.Option, per: str = "price") -> pd.Series:
        """How the total value of `option`, priced from this fit, moves with each used quote.

        Per price, these are the amounts of the listed options that replicate its exposure to the fit.
        """
        slopes = jax.grad(lambda model: jp.price(option, self.market, model).sum())(self.model)
        return self.quote_sensitivities(per) @ np.array(list(slopes.parameters.values()))

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `fit.json`, `chain.csv` and `report.html`, each whole or not at all."""
        from calibration.report.saving import save_fit  # it needs matplotlib, which is slow to import

        save_fit(self, Path(directory))

    def _vegas(self, used: pd.DataFrame) -> np.ndarray:
        if self.exercise == "european":
            return black_vegas(used["vol"], used)
        return american_vegas(used, float(self.market.spot))


def jsonable(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for NaN."""
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_fit(path: str | os.PathLike[str], *models: type[jp.Model]) -> SavedFit:
    """Open a `fit.json`, or the directory that holds one. Pass the classes of any models of your own."""
    path = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    text = decode(path.name, read_bytes(path))
    try:
        saved = json.loads(text)
        if saved["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"{path.name} has format version {saved['format_version']}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade jaxopt-pricing."
            )
        rate, dividend_yield, dividends = (saved["market"][name] for name in ("rate", "dividend_yield", "dividends"))
        curves = [jp.Curve(**part) if isinstance(part, dict) else part for part in (rate, dividend_yield)]
        return SavedFit(
            model_named(saved["model"], models)(**saved["parameters"]),
            jp.Market(saved["spot"], curves[0], curves[1], dividends and jp.Dividends(**dividends)),
            *(saved[field.name] for field in dataclasses.fields(SavedFit)[2:]),
        )
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path.name} is not a fit that jaxopt-pricing wrote: {cause}.") from None
