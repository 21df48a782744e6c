"""Calibration: from a chain and a model to a fit."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import optax
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting import american, objective, uncertainty
from calibration.fitting.fitter import DEFAULT_OPTIMIZER, Fitter, Run
from calibration.fitting.settings import Range, Settings, vector_of
from calibration.quotes.chain import Chain, dropped_counts, require_quotes
from calibration.quotes.vols import black_prices, implied_vols
from calibration.results.saved import Fit, SavedFit, jsonable
from jaxopt_pricing.domains import check_count, domains_of


def calibrate(
    chain: Chain,
    model: type[jp.Model] | jp.Model = jp.Bates,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    prior: Any = None,
    prior_weight: float = 1.0,
    loss: str = "squared",
    loss_scale: float = 0.01,
    weights: Any = "spread",
    days: Range | None = None,
    moneyness: Range | None = None,
    min_volume: float | None = None,
    progress: Callable[[str], Any] | None = None,
) -> Fit:
    """Fit `model` to the chain's vols. Given a class it tries several starts, and given an instance it starts there.

    Args:
        optimizer: any optax transformation. The default is `levenberg_marquardt()`.
        max_steps: for each start. The default is 300, or 5,000 with another optimiser.
        fixed, bounds: values, and (lower, upper) pairs, by parameter name. None leaves an end as it is.
        prior, prior_weight: an earlier fit or model to pull toward. At a weight of 1, moving a parameter across its
            typical range costs as much as an error of one vol point.
        loss, loss_scale: "squared", or "huber" or "cauchy", which discount vol errors beyond `loss_scale`.
        weights: "spread", "equal", "vega", a number for each row of `chain.to_frame()`, or a function of that frame.
        days, moneyness, min_volume: filters on the days to expiry, the strike over the forward, and the volume.
        progress: called with a few words as each stage begins.
    """
    settings = Settings(fixed, bounds, prior, prior_weight, loss, loss_scale, weights, days, moneyness, min_volume)
    job = Job(chain, model, settings, optimizer, max_steps, progress)
    return job.finish(job.first_run())


class Job:
    """One calibration in two halves, so that the first runs of several dates can be spread over devices."""

    def __init__(
        self,
        chain: Chain,
        model: type[jp.Model] | jp.Model,
        settings: Settings,
        optimizer: optax.GradientTransformation | None = None,
        max_steps: int | None = None,
        progress: Callable[[str], Any] | None = None,
    ) -> None:
        if not isinstance(chain, Chain):
            raise ValueError(f"calibrate needs the result of read_chain, not {type(chain).__name__}.")
        kind, start = (model, None) if isinstance(model, type) else (type(model), model)
        if not issubclass(kind, jp.Model) or not domains_of(kind):
            raise ValueError(f"model={model!r} cannot be calibrated. Pass a one-asset model, such as jp.Bates.")
        if max_steps is not None:
            check_count("max_steps", max_steps)
        self.settings, self.progress = settings, progress or (lambda stage: None)
        self.start = None if start is None else vector_of(start)
        rules = settings.rules(kind, start)
        self.least = max(int((rules.upper > rules.lower).sum()), 1)
        self._use(chain)
        # Every quote with a vol is priced at the end, so that sets the size.
        capacity = objective.capacity_for(self.frame["expiry"][self.frame["vol"].notna()].to_numpy())
        steps = max_steps or (5000 if optimizer else 300)
        self.fitter = Fitter(kind, rules, optimizer or DEFAULT_OPTIMIZER, steps, capacity)

    def _use(self, chain: Chain) -> None:
        self.chain, self.frame = chain, self.settings.select(chain._frame)
        require_quotes(chain.name, self.frame, self.least)
        self.used = self.frame[self.frame["reason"] == ""]
        self.priced = self.frame[
            self.frame["vol"].notna() & (self.frame["reason"].isin(["", "in the money"]) | self.frame["sound"])
        ]

    def follow(self, last: SavedFit, run: Run | None = None) -> Run:
        """The `run` from the `last` date's fit, unless the market has moved so far that a fresh search does better."""
        self.progress(f"Fitting {self.fitter.kind.__name__} to {len(self.used):,} quotes")
        run = run or self.fitter.run(self.used, vector_of(last.model))
        if run.converged and _rms(run.vol - self.used["target"]) < 1.1 * last.rmse_vol + 1e-4:
            return run
        return min(run, self.fitter.search(self.used), key=lambda run: run.loss)

    def first_run(self) -> Run:
        self.progress(f"Fitting {self.fitter.kind.__name__} to {len(self.used):,} quotes")
        return self.fitter.search(self.used) if self.start is None else self.fitter.run(self.used, self.start)

    def finish(self, run: Run) -> Fit:
        if not np.isfinite(run.loss):
            raise ValueError(
                f"{self.fitter.kind.__name__} gives no prices at the starting point. Check the fixed values and bounds."
            )
        settled = True
        if self.chain.exercise == "american":
            run, prices, settled = self._correct_for_early_exercise(run)
            vols = implied_vols(prices, self.priced, self.chain.spot)
            # A model price at intrinsic value has no vol: it is as low as a vol can be.
            vols = np.where(
                np.isnan(vols) & prices.notna(), self.fitter.evaluate(self.priced, run.parameters).vol, vols
            )
        else:
            is_priced = self.priced.index.equals(self.used.index)
            vols = (run if is_priced else self.fitter.evaluate(self.priced, run.parameters)).vol
            prices = black_prices(vols, self.priced)
        self.progress("Checking the fit")
        frame = self.frame.assign(
            model_price=pd.Series(prices, self.priced.index), model_vol=pd.Series(vols, self.priced.index)
        )
        return self._summarise(run, frame.assign(vol_error=frame["model_vol"] - frame["vol"]), settled)

    def _model(self, run: Run) -> jp.Model:
        return self.fitter.kind(*np.clip(run.parameters, self.fitter.rules.lower, self.fitter.rules.upper).tolist())

    def _correct_for_early_exercise(self, run: Run) -> tuple[Run, pd.Series, bool]:
        for round_number in range(1, american.MAX_ROUNDS + 1):
            self.progress(f"Pricing early exercise, round {round_number}")
            costly = self.chain.market.dividends is not None or self.fitter.kind is jp.BlackScholes
            sample = american.sparse(self.priced) if costly else self.priced
            prices = american.american_prices(sample, self.chain.market, self._model(run))
            shifts = american.vol_shifts(self.chain, sample, prices, self.fitter.evaluate(sample, run.parameters).vol)
            settled = _rms((shifts - self.frame["vol_shift"])[self.used.index]) < american.SETTLED
            if settled or round_number == american.MAX_ROUNDS:
                break
            self._use(self.chain._rebuild(shifts))
            run = self.fitter.run(self.used, run.parameters)
        if costly:
            self.progress("Pricing every quote as American")
            prices = american.american_prices(self.used, self.chain.market, self._model(run))
        return run, prices.reindex(self.priced.index), settled

    def _summarise(self, run: Run, frame: pd.DataFrame, settled: bool) -> Fit:
        chain, model, used = self.chain, self._model(run), frame[frame["reason"] == ""]
        covariance = uncertainty.covariance(self.fitter, self.used, run)
        errors = np.sqrt(np.diag(covariance))
        bid, ask, price, forward = (used[name].to_numpy() for name in ("bid", "ask", "model_price", "forward"))
        inside = np.where(np.isnan(bid), np.nan, (bid - 1e-9 * forward <= price) & (price <= ask + 1e-9 * forward))
        filtered = frame["vol_error"].to_numpy()[frame["sound"].to_numpy() & (frame["reason"] != "").to_numpy()]

        warnings = [*chain.warnings, *uncertainty.parameter_warnings(self.fitter, run.parameters, errors)]
        if not run.converged:
            warnings.insert(
                0, f"The fit did not converge in {run.steps} steps, so these may not be the best parameters."
            )
        if not settled:
            warnings.insert(0, "The early-exercise correction did not settle, so these may not be the best parameters.")
        if unpriced := used["model_price"].isna().sum():
            warnings.append(f"{unpriced} quotes could not be priced accurately, and are left out of the errors.")
        if negative := (frame["reason"] == "zero or negative strike").sum():
            warnings.append(f"{negative} quotes have a zero or negative strike, which suggests a damaged file.")
        if len(used) < 3 * self.least:
            warnings.append(
                f"There are only {len(used)} quotes for {self.least} parameters, so a small error proves little."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = covariance / np.outer(errors, errors)
        return Fit(
            model=model,
            market=chain.market,
            source=chain.name,
            quote_time=chain.quote_time.isoformat() if chain.quote_time else None,
            exercise=chain.exercise,
            converged=run.converged and settled,
            steps=run.steps,
            rmse_vol=_rms(used["vol_error"]),
            held_out_rmse_vol=uncertainty.held_out_error(self.fitter, self.used, run)
            if len(used) >= 5 * self.least
            else None,
            filtered_rmse_vol=_rms(filtered) if len(filtered) else None,
            inside_spread=jsonable(_mean(inside)),
            quotes={"read": len(frame), "used": len(used), "dropped": dropped_counts(frame)},
            expiries=_by_expiry(used, inside),
            standard_errors=jsonable(dict(zip(model.parameters, errors, strict=True))),
            correlations=jsonable(correlations),
            rate_source=chain.rate_source,
            notes=list(chain.notes),
            warnings=warnings,
            fingerprint=None,
            _frame=frame,
            _gradients=functools.cache(lambda: uncertainty.parameter_gradients(self.fitter, self.used, run)),
        )


def _rms(errors: Any) -> float:
    return float(np.sqrt(_mean(np.square(np.asarray(errors)))))


def _mean(values: np.ndarray) -> float:
    """The mean of the values that are not missing, or NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _by_expiry(used: pd.DataFrame, inside: np.ndarray) -> list[dict[str, Any]]:
    expiry, forward, discount, errors = (
        used[name].to_numpy() for name in ("expiry", "forward", "discount", "vol_error")
    )
    settlements, rows = used["settlement"].array, []
    for first in np.unique(expiry, return_index=True)[1]:
        own, settlement = expiry == expiry[first], settlements[first]
        rows.append(
            {
                "expiry": expiry[first],
                "settlement": None if pd.isna(settlement) else settlement.isoformat(),
                "forward": forward[first],
                "discount": discount[first],
                "quotes": own.sum(),
                "rmse_vol": _rms(errors[own]),
                "inside_spread": _mean(inside[own]),
            }
        )
    return jsonable(rows)
