"""A fit, with what else a book needs of it: its quotes, its underlying and its clock."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from calibration.results.clock import Clock
from calibration.results.earlier import years_since
from calibration.results.saved import SavedFit, load_fit
from jaxopt_pricing import InputError

_QUOTED = ["symbol", "kind", "strike", "expiry", "bid", "ask", "mid", "volume", "forward", "vol", "used"]
_SECOND = 1 / (365 * 86400)
FitSource = SavedFit | str | os.PathLike[str]


class Basis(NamedTuple):
    fit: SavedFit
    chain: pd.DataFrame | None
    underlying: str
    clock: Clock

    @classmethod
    def of(cls, source: FitSource, date: str | None = None) -> "Basis":
        fit = source if isinstance(source, SavedFit) else load_fit(source)
        return cls(fit, _chain_of(source), fit.underlying, Clock.of(fit, date))

    def marked(self, spot: float | None, stickiness: float) -> "Basis":
        """With the fit moved to this spot, and to the clock's time."""
        if (years := years_since(self.fit, self.clock.now)) < -_SECOND:
            raise InputError(f"The fit is of {self.fit.quote_time}, which is after --date. Use an earlier fit.")
        if spot is None and abs(years) < _SECOND:
            return self
        fit, chain = self.fit.moved(spot, days=365 * max(years, 0.0), stickiness=stickiness), self.chain
        if chain is not None:
            forward = chain["forward"] * fit.market.spot / self.fit.market.spot
            chain = chain.assign(expiry=chain["expiry"] - years, forward=forward).query("expiry > 0")
        return self._replace(fit=fit, chain=chain if chain is not None and chain["used"].any() else None)


def bases_of(sources: Any, date: str | None = None) -> dict[str, Basis]:
    """By underlying: from a fit, a folder of fits, or a list of either."""
    found: dict[str, Basis] = {}
    for source in sources if isinstance(sources, list | tuple) else [] if sources is None else [sources]:
        is_folder = not isinstance(source, SavedFit) and not (Path(source) / "fit.json").exists()
        for each in (is_folder and sorted(path.parent for path in Path(source).glob("*/fit.json"))) or [source]:
            if (name := re.sub(r"\W", "", (basis := Basis.of(each, date)).underlying)) in found:
                what = f"of {name}" if name else "that name no underlying"
                raise InputError(f"There are two fits {what}. Give one for each, made with calibrate --underlying.")
            found[name] = basis
    if "" in found and len(found) > 1:
        raise InputError(f"The fit of {found[''].fit.source} names no underlying. Fit it again with --underlying.")
    return found


def _chain_of(fit: Any) -> pd.DataFrame | None:
    if isinstance(fit, SavedFit):
        return fit.to_frame()[_QUOTED] if hasattr(fit, "to_frame") else None
    path = (Path(fit) if Path(fit).is_dir() else Path(fit).parent) / "chain.csv"
    if not path.is_file() or (Path(fit).is_file() and Path(fit).name != "fit.json"):
        return None
    try:
        types = dict.fromkeys(_QUOTED, float) | {"symbol": str, "kind": str, "used": bool}
        return pd.read_csv(path, usecols=_QUOTED, dtype=types).fillna({"symbol": ""})
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is not as calibrate wrote it: {error}. Fit again, or remove it.") from None
