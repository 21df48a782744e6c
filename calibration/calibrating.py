"""Calibration: from a chain and a model to a fit."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fit import Fit
from calibration.fitting import american
from calibration.fitting.minimum import Minimum
from calibration.fitting.objective import Objective, linear_at
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.posing import calendar_of, least_quotes, posed, steps_for
from calibration.fitting.quotes import Sheet
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Run, Search, Stage, searched, working_bytes
from calibration.fitting.settings import Range, Settings
from calibration.fitting.spreads import precisions
from calibration.fitting.term.start import period_ends, weekday_of
from calibration.fitting.threads import one_blas_thread
from calibration.fitting.vector import template_of
from calibration.quotes.chain import Chain, american_rows, corrected, corrected_terms
from calibration.quotes.screening import require_quotes
from calibration.quotes.vols import american_black_prices, black_prices, implied_vols, model_vols, prepare_model_vols
from calibration.results.earlier import earlier_of, events_ahead, with_dividends, with_shifts
from calibration.results.moves import event_times
from calibration.results.saved import SavedFit
from calibration.results.summary import fields_of
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import gathered, ignoring, is_concrete, prepare, replace, spare_periods

_TIE_ALLOWANCE = 0.05  # the share of the loss that a refit may give up for staying near the earlier fit


def calibrate(
    chain: Chain,
    model: type[jp.Model] | jp.Model | SavedFit = jp.TermBates,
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
    >>> print(f"{calibrate(read_chain(synthetic.synthetic_quotes()), jp.Bates).model.rho:.2f}")
    -0.70
    """
    if not is_concrete(
        getattr(model, "model", model), chain, fixed, bounds, prior, prior_weight, loss_scale, weights, events
    ):
        raise InputError("calibrate needs concrete values. Under jit, vmap or grad, use calibration.fit_model.")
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
            raise InputError(
                f"calibrate needs the result of read_chain, not {type(chain).__name__}. For Quotes, use fit_model."
            )
        self.settings, self.progress, self.recipe = settings, progress or (lambda stage: None), recipe_for(model)
        self.optimizer, self.max_steps = optimizer, steps_for(optimizer, max_steps)
        self.name, self.is_start = getattr(model, "__name__", type(model).__name__), not isinstance(model, type)
        has_own_moves = self.recipe.follows_expiries and not self.is_start
        if settings.events is not None and np.size(settings.events) and not has_own_moves:
            raise InputError(f"Events need a model that chooses its own moves, not this {self.name}. Use term-bates.")
        self.earlier = earlier and earlier_of(earlier, chain)
        if earlier and self.earlier:
            chain = with_shifts(with_dividends(chain, earlier, self.earlier.elapsed), earlier, self.earlier.elapsed)
        self._use(chain, 1)
        expiries = np.unique(self.used["expiry"])
        self.events = event_times(settings.events, chain._now, expiries[-1], is_one_of_many)
        if earlier and self.earlier and not len(self.events) and not self.is_start:
            self.events = events_ahead(earlier, self.earlier.elapsed, expiries[-1])
        self.weekday = weekday_of(chain.quote_time, self.used["venue"].iloc[0])
        calendar, ends = calendar_of(self.events, self.weekday), period_ends(expiries, self.weekday)
        self.periods, ends = len(ends), np.append(ends, ends[-1] + 1.0 + np.arange(self._spare_periods(len(ends))))
        template = template_of(model) if self.is_start else self.recipe.template(model, ends, calendar)  # type: ignore[arg-type]
        if has_own_moves and (settings.fixed or settings.bounds):  # the padding has no names
            settings.asked(self.recipe.cut(template, self.periods, slice(None)), self.recipe)
        self.has_premium = chain.exercise == "american" and not template.without_dynamics()
        inputs = template, self.is_start, self.sheet.quotes, self.sheet.laid_out("weight"), calendar, self.max_steps
        self.objective, self.search = jax.device_get(posed(settings, *inputs))
        if self.has_premium and self.recipe.follows_expiries:  # each round descends again
            self.search = replace(self.search, stages=np.maximum(self.search.stages, [american.TOLERANCE, 0.0, 0.0]))
        self.least_quotes = int(least_quotes(self.objective.rules, self.recipe.follows_expiries))
        require_quotes(chain.name, self.frame, self.least_quotes)

    def fit(self) -> Fit:
        with one_blas_thread():
            return self.finish(self.first_run())

    def _use(self, chain: Chain, least_quotes: int) -> None:
        self.chain, self.frame = chain, self.settings.select(chain._frame, self.recipe.follows_expiries)
        reasons = self.frame["reason"].to_numpy()
        require_quotes(chain.name, self.frame, least_quotes)
        is_priced = self.frame["vol"].notna().to_numpy() & (
            self.frame["sound"].to_numpy() | (reasons == "in the money")
        )
        self.used, self.priced = self.frame[reasons == ""], self.frame[is_priced]
        self.sheet = (self._roomy if self.recipe.follows_expiries else Sheet.narrow)(Sheet.of(self.used))

    def _roomy(self, sheet: Sheet) -> Sheet:
        return sheet._replace(quotes=sheet.quotes.roomy())

    def _spare_periods(self, count: int) -> int:
        return spare_periods(count)

    def first_run(self) -> Run:
        self.progress(f"Fitting {self.name} to {len(self.used):,} quotes")
        if self.has_premium or not searched.has_compiled(self.optimizer, self.objective, self.search):
            self._compile_ahead()
        if not (
            self.earlier and (refit := self.recipe.refit(self.objective, self.earlier, self.weekday, self._descend))
        ):
            return self._afresh()
        tied, run = refit
        if not self.recipe.follows_on(tied, self.sheet, run, self.earlier):
            self.progress("Fitting afresh, since the earlier fit is a poor guide")
            if not run.loss <= (fresh := self._afresh()).loss * (1 + _TIE_ALLOWANCE):
                return fresh
        self.objective = tied
        return run

    def _compile_ahead(self) -> None:
        """What follows the search compiles on another core."""
        model = self._minimum(point := self.objective.penalty.coordinates.of(self.search.starts[0])).model
        if self.has_premium:
            prepare(american.options_of(self.priced), self.chain.market, model, method=american.GRID)
        prepare_model_vols(
            self._for_pricing(model), self.priced["moneyness"].to_numpy(), self.priced["expiry"].to_numpy()
        )
        linear_at.compile_ahead(self.objective, point)

    def _afresh(self) -> Run:
        quotes, precision = self.objective.quotes, self.objective.precision
        is_first = np.arange(len(precision))[:, None] < self.used["expiry"].nunique()
        if not (self.search.trials and (precision * ~is_first).any()):
            return self._run(self.objective, self.search)
        # The starts are tried on one row of each expiry, which carries the weight of them all.
        rows = (quotes.expiry[:, None] == quotes.expiry) @ quotes.is_quoted.any(axis=1, keepdims=True).astype(float)
        sample = replace(
            self.objective,
            quotes=quotes._replace(vol=np.where(is_first, quotes.vol, np.nan)),
            precision=precision * rows * is_first,
        )
        return self._descend(self.objective, sample.parameters(self._run(sample, self.search).point))

    def _descend(self, objective: Objective, parameters: np.ndarray, stage: Stage | None = None) -> Run:
        return self._run(objective, Search.of(parameters, [stage or Stage(*self.search.stages[-1])], self.max_steps))

    def _run(self, objective: Objective, search: Search) -> Run:
        return gathered(searched, working_bytes(objective)).each([(self.optimizer, objective, search)])[0]

    def _minimum(self, point: np.ndarray) -> Minimum:
        return Minimum.of(self.objective, point, self.sheet, None if self.is_start else (self.periods, self.events))

    def _for_pricing(self, model: jp.Model) -> jp.Model:
        return model

    def _american_prices(self, model: jp.Model) -> tuple[pd.Series, bool]:
        """And whether they are accurate enough to report."""
        return american.american_prices(self.priced, self.chain.market, model), True

    def _european_vols(self, model: jp.Model) -> np.ndarray:
        """From the adaptive pricer, so that no error that is reported rests on the fit's own quadrature."""
        with ignoring(jp.AccuracyWarning):  # the summary counts them
            return model_vols(
                self._for_pricing(model), self.priced["moneyness"].to_numpy(), self.priced["expiry"].to_numpy()
            )

    def finish(self, run: Run) -> Fit:
        if not np.isfinite(run.loss):
            raise InputError(f"{self.name} gives no prices at the starting point. Check the fixed values and bounds.")
        if self.settings.prior is None and self.settings.prior_weight:
            self.objective, run = self.recipe.regularised(self.objective, run, self._descend)
        settled = True
        if self.has_premium:
            run, minimum, prices, vols, settled = self._correct_for_early_exercise(run)
        else:
            vols = self._european_vols((minimum := self._minimum(run.point)).model)
            prices, vols = black_prices(vols, self.priced), vols + self.priced["vol_shift"].to_numpy()
            if (is_american := american_rows(self.priced, self.chain.exercise).to_numpy()).any():
                prices[is_american] = american_black_prices(vols[is_american], self.priced[is_american])
        self.progress("Checking the fit")
        found = np.full((2, len(self.frame)), np.nan)
        found[:, self.frame.index.get_indexer(self.priced.index)] = prices, vols
        frame = self.frame.assign(
            model_price=found[0], model_vol=found[1], vol_error=found[1] - self.frame["vol"].to_numpy()
        )
        return Fit(**fields_of(self.chain, minimum, run, frame, settled, self.events, self._for_pricing))

    def _correct_for_early_exercise(self, run: Run) -> tuple[Run, Minimum, pd.Series, np.ndarray, bool]:
        for round_number in range(1, american.MAX_ROUNDS + 1):
            self.progress(f"Pricing early exercise, round {round_number}")
            minimum = self._minimum(run.point)
            prices, is_final = self._american_prices(minimum.model)
            european_vols = self._european_vols(minimum.model)
            vols = implied_vols(prices, self.priced, american=True)
            found = american.corrections(self.chain, self.priced, prices, vols, european_vols)
            terms = corrected_terms(self.chain, found["premium"])
            settled = is_final and american.has_settled(self.used, found["vol_shift"])
            settled = settled and american.has_same_dividends(self.chain._terms, terms)
            if settled or round_number == american.MAX_ROUNDS:
                break
            self._use(corrected(self.chain, terms, found), self.least_quotes)
            precision = precisions(self.sheet.quotes, self.sheet.laid_out("weight"))
            self.objective = replace(self.objective, quotes=self.sheet.quotes, precision=precision)
            run = self._descend(self.objective, self.objective.parameters(run.point))
        # A model price at intrinsic value has no vol: it is as low as a vol can be.
        return run, minimum, prices, np.where(np.isnan(vols) & prices.notna(), european_vols, vols), settled
