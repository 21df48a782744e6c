"""Calibration: from a chain and a model to a fit."""

import contextlib
import dataclasses
import importlib
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import jaxopt_pricing as jp
from calibration.fitting import american
from calibration.fitting.fitter import Fitter, Run
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.recipe import Surface
from calibration.fitting.recipes import recipe_for
from calibration.fitting.settings import Range, Settings
from calibration.fitting.vector import vector_of
from calibration.quotes.chain import Chain, cleaned, require_quotes
from calibration.quotes.vols import american_black_prices, black_prices, implied_vols
from calibration.results.earlier import earlier_of, events_ahead, with_dividends
from calibration.results.moves import event_times
from calibration.results.quoted import QuotedFit
from calibration.results.saved import SavedFit
from calibration.results.summary import rms, summarise
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains, prepare

_TIE_ALLOWANCE = 0.05  # the share of the loss that a refit may give up for staying near the earlier fit


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(QuotedFit):
    """What `calibrate` returns: a `SavedFit` that still has its quotes. It can be pickled.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes).quote_sensitivities().shape
    (240, 1)
    """

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `fit.json`, `chain.csv` and `report.html`, each whole or not at all."""
        from calibration.report.saving import save_fit  # it needs matplotlib, which is slow to import

        save_fit(self, Path(directory))


def calibrate(
    chain: Chain,
    model: type[jp.Model] | jp.Model | SavedFit = jp.Bates,
    *,
    optimizer: "Optimizer | None" = None,
    max_steps: int | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, Range] | None = None,
    prior: Any = None,
    prior_weight: float = 1.0,
    loss: str | None = None,
    loss_scale: float = 0.01,
    weights: Any = "spread",
    days: Range | None = None,
    moneyness: Range | None = None,
    min_volume: float | None = None,
    progress: Callable[[str], Any] | None = None,
    events: Any = None,
) -> Fit:
    """Fit `model` to the chain's vols. Given a class it tries several starts, and given an instance it starts there.

    Given an earlier fit, it starts from that and is tied to it, and keeps its events and dividends.

    Args:
        optimizer: any optax transformation. The default is `levenberg_marquardt()`.
        max_steps: for each start. The default is 300, or 5,000 with another optimiser.
        fixed, bounds: values, and (lower, upper) pairs, by parameter name. None leaves an end as it is.
        prior, prior_weight: an earlier fit or model to pull toward. At a weight of 1, moving a parameter across its
            typical range costs as much as an error of one vol point. With no prior, `Bates` has a weak prior on
            ordinary values, which a weight of 0 turns off.
        loss, loss_scale: "squared", or "huber" or "cauchy", which discount vol errors beyond `loss_scale`. The default
            is "squared", or for `TermBates` one that turns linear at the edge of each spread.
        weights: "spread", "equal", "vega", a number for each row of `chain.to_frame()`, or a function of that frame.
        days, moneyness, min_volume: filters on the days to expiry, the strike over the forward, and the volume.
        progress: called with a few words as each stage begins.
        events: for `TermBates`, the dates or tenors of earnings and the like. Each gets a scheduled move.

    >>> from calibration import calibrate, read_chain, synthetic
    >>> print(f"{calibrate(read_chain(synthetic.synthetic_quotes())).model.rho:.2f}")
    -0.70
    """
    settings = Settings(
        fixed, bounds, prior, prior_weight, loss, loss_scale, weights, days, moneyness, min_volume, events
    )
    earlier = model if isinstance(model, SavedFit) else None
    return Job(chain, kind_of(model), settings, optimizer, max_steps, progress, earlier=earlier).fit()


def kind_of(model: Any) -> type[jp.Model] | jp.Model:
    """What to fit, given a model or an earlier fit. A model that cannot choose its own shape keeps the fit's."""
    if not isinstance(model, SavedFit):
        return model
    has_shape = any(np.ndim(value) for value in model.model.parameters.values())
    return model.model if has_shape and not recipe_for(model.model).follows_expiries else type(model.model)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's idle threads spin, and would take the cores from ours."""
    importlib.import_module("scipy.linalg")  # which has a BLAS of its own
    with threadpool_limits(1):
        yield


class Job:
    """One calibration in two halves, so that the first runs of several dates can be spread over devices."""

    def __init__(
        self,
        chain: Chain,
        model: type[jp.Model] | jp.Model,
        settings: Settings,
        optimizer: "Optimizer | None" = None,
        max_steps: int | None = None,
        progress: Callable[[str], Any] | None = None,
        is_one_of_many: bool = False,
        earlier: SavedFit | None = None,
    ) -> None:
        if not isinstance(chain, Chain):
            raise InputError(f"calibrate needs the result of read_chain, not {type(chain).__name__}.")
        if max_steps is not None:
            domains.check_count("max_steps", max_steps)
        self.settings, self.progress, self.recipe = settings, progress or (lambda stage: None), recipe_for(model)
        self.name, is_start = getattr(model, "__name__", type(model).__name__), not isinstance(model, type)
        if settings.events is not None and np.size(settings.events) and (is_start or not self.recipe.follows_expiries):
            raise InputError(f"Events need a model that chooses its own moves, not this {self.name}. Use term-bates.")
        self.earlier = earlier and earlier_of(earlier, chain)
        if earlier and self.earlier:
            chain = with_dividends(chain, earlier, self.earlier.elapsed)
        self._use(chain)
        require_quotes(chain.name, self.frame, 1)
        self.events = event_times(settings.events, chain._now, last := self.used["expiry"].max(), is_one_of_many)
        if earlier and self.earlier and not len(self.events) and not is_start:
            self.events = events_ahead(earlier, self.earlier.elapsed, last)
        self.surface = surface = Surface.of(self.used, chain.quote_time, self.events)
        recipe = self.recipe
        template = recipe.template(model, surface)
        self.start = vector_of(template) if is_start else None
        sound = chain._frame[chain._frame["vol"].notna() & (chain._frame["reason"] == "")]
        rules = settings.rules(template, recipe, is_start, sound.groupby("expiry")["vol"].median().max())
        penalty, max_steps = recipe.penalty(template, surface, is_start), max_steps or (5000 if optimizer else 300)
        self.fitter = Fitter(template, rules, penalty, recipe.pricer, recipe.last_stage, optimizer, max_steps)
        self.has_premium = chain.exercise == "american" and not template.without_dynamics()
        require_quotes(chain.name, self.frame, self.fitter.least_quotes)

    def fit(self) -> Fit:
        with one_blas_thread():
            return self.finish(self.first_run())

    def _use(self, chain: Chain) -> None:
        self.chain, self.frame = chain, self.settings.select(chain._frame, self.recipe.follows_expiries)
        self.used = self.frame[self.frame["reason"] == ""]
        self.priced = self.frame[
            self.frame["vol"].notna() & (self.frame["reason"].isin(["", "in the money"]) | self.frame["sound"])
        ]

    def first_run(self) -> Run:
        self.progress(f"Fitting {self.name} to {len(self.used):,} quotes")
        if self.has_premium:
            prepare(
                american.options_of(self.priced), self.chain.market, self.fitter.model(vector_of(self.fitter.template))
            )
        if not (self.earlier and (refit := self.recipe.refit(self.fitter, self.surface, self.earlier))):
            return self._afresh()
        tied, run = refit
        if not self.recipe.follows_on(tied, self.used, run, self.earlier):
            self.progress("Fitting afresh, since the earlier fit is a poor guide")
            if not run.loss <= (fresh := self._afresh()).loss * (1 + _TIE_ALLOWANCE):
                return fresh
        self.fitter = tied
        return run

    def _afresh(self) -> Run:
        if self.start is None:
            return self.recipe.search(self.fitter, self.used)
        return self.fitter.run(self.used, self.start)

    def finish(self, run: Run) -> Fit:
        if not np.isfinite(run.loss):
            raise InputError(f"{self.name} gives no prices at the starting point. Check the fixed values and bounds.")
        if self.settings.prior is None and self.settings.prior_weight:
            self.fitter, run = self.recipe.regularised(self.fitter, self.used, run)
        settled = True
        if self.has_premium:
            run, prices, european_vols, settled = self._correct_for_early_exercise(run)
            vols = implied_vols(prices, self.priced, american=True)
            # A model price at intrinsic value has no vol: it is as low as a vol can be.
            vols = np.where(np.isnan(vols) & prices.notna(), european_vols, vols)
        else:
            vols = self.recipe.reported_vols(self.fitter, self.priced, run.parameters)
            prices = (american_black_prices if self.chain.exercise == "american" else black_prices)(vols, self.priced)
        self.progress("Checking the fit")
        frame = self.frame.assign(
            model_price=pd.Series(prices, self.priced.index), model_vol=pd.Series(vols, self.priced.index)
        )
        frame["vol_error"] = frame["model_vol"] - frame["vol"]
        return Fit(**vars(summarise(self.chain, self.fitter, run, frame, settled, self.events)))

    def _correct_for_early_exercise(self, run: Run) -> tuple[Run, pd.Series, np.ndarray, bool]:
        applied, found = [], []
        for round_number in range(1, american.MAX_ROUNDS + 1):
            self.progress(f"Pricing early exercise, round {round_number}")
            prices = american.american_prices(self.priced, self.chain.market, self.fitter.model(run.parameters))
            european_vols = self.fitter.evaluate(self.priced, run.parameters)[0]
            shifts = american.vol_shifts(self.chain, self.priced, prices, european_vols)
            settled = rms((shifts - self.frame["vol_shift"])[self.used.index]) < american.SETTLED
            if self.chain._carry:
                applied.append(self.frame["vol_shift"])
                found.append(shifts)
                shifts = american.anderson_accelerated(applied, found, self.used.index)
            following = self.chain if settled and not self.chain._carry else cleaned(self.chain._screened, shifts)
            settled = settled and american.has_same_dividends(self.chain, following)
            if settled or round_number == american.MAX_ROUNDS:
                break
            self._use(following)
            require_quotes(following.name, self.frame, self.fitter.least_quotes)
            run = self.fitter.run(self.used, run.parameters)
        return run, prices, european_vols, settled
