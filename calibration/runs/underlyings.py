"""A fit for each underlying of a market, on one rate curve."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.american import prepare_for_market
from calibration.fitting.threads import one_blas_thread
from calibration.quotes.chain import Chain, cleaned
from calibration.readers.headers import read_table
from calibration.readers.quotes import Quotes
from calibration.readers.snapshots import by_date
from calibration.readers.table import Named
from calibration.readers.underlyings import read_underlyings
from calibration.report import folders
from calibration.results.fits import Fits
from calibration.results.saved import SavedFit, fit_in, load_fit
from calibration.runs import cleaning
from calibration.runs.dates import Request, finished_earlier
from calibration.runs.market_job import MarketJob
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import across_devices, in_background, own_share, together

_MANY = 5  # stocks: of so many, some will pay dividends


def calibrate_many(
    source: Any,
    model: type[jp.Model] | jp.Model = jp.TermBates,
    *,
    out: str | os.PathLike[str] | None = None,
    carry: Any = None,
    start: str | os.PathLike[str] | None = None,
    reports: bool = False,
    shard: bool = False,
    **keywords: Any,
) -> Fits:
    """Fit every underlying of one quote date. Those in one currency share a rate curve. One that fails stops no other.

    Args:
        source: a file or a DataFrame, or a list of them.
        out: each ticker is saved in its own folder here as it finishes, beside `summary.csv` and `summary.html`. A
            later run takes up those whose inputs have not changed.
        carry: a file or a DataFrame of known dividends and events: `underlying`, `date`, `kind` and `amount`.
        start: an earlier run's folder, from whose fits to refit.
        reports: draw each ticker's `report.html` too.
        shard: spread the tickers over all of JAX's devices, and so over machines.
        **keywords: those of `read_chain` and `calibrate`.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate_many, synthetic
    >>> market = pd.concat([synthetic.synthetic_quotes().assign(underlying=name) for name in ("NDX", "SPX")])
    >>> list(calibrate_many(market, jp.BlackScholes).fits)
    ['NDX', 'SPX']
    """
    request, sources = Request.of(keywords | {"carry": carry}), source if type(source) in (list, tuple) else [source]
    return Run(request, model, out and Path(out), start and Path(start), reports).of(sources, shard)


class _Ready(NamedTuple):
    quotes: Quotes
    chain: Chain
    fingerprint: str


@dataclasses.dataclass(frozen=True)
class Run:
    request: Request
    model: Any
    out: Any
    start: Any
    reports: bool
    finished: Callable[[str, SavedFit | str, int, int], Any] = lambda ticker, result, done, count: None

    def of(self, sources: Any, shard: bool) -> Fits:
        if self.start and not any(self.start.glob("*/fit.json")):
            raise InputError(f"{self.start} holds no folders of fits to start from.")
        self.request.check(self.model, self.out)
        read, results = self._read(sources), dict[str, SavedFit | str]()
        # The largest go first, so that the cores finish together.
        tickers = sorted(read, key=lambda ticker: 0 if isinstance(each := read[ticker], str) else -len(each.frame))
        with one_blas_thread():
            waiting = self._prepared({ticker: read[ticker] for ticker in tickers}, shard)

            def fit(place: int) -> np.ndarray:
                ticker = tickers[place]
                results[ticker] = self._fitted(ticker, waiting.pop(ticker))
                self.finished(ticker, results[ticker], len(results), len(tickers))
                self.request.say(f"{ticker}: finished, {len(results):,} of {len(tickers):,}")
                return np.array([shard and len(_as_text(results[ticker]))])

            if not shard:
                together(fit, range(len(tickers)))
            elif (longest := int(across_devices(fit, len(tickers), 1, together).max())) and jax.process_count() > 1:
                results = self._of_other_machines(tickers, results, longest) | results
        found = Fits({}, {})
        for ticker, result in sorted(results.items()):
            (found.failures if isinstance(result, str) else found.fits)[ticker] = result  # type: ignore[assignment]
        if self.out and jax.process_index() == 0:
            folders.save_summary(found, self.out)
        return found

    def _read(self, sources: Any) -> dict[str, Quotes | str]:
        """By ticker, its quotes or why there are none."""
        request, found = self.request, dict[str, list[Any]]()
        request.say("Reading")
        for table in (read_table(source, Named(request.stated.columns)) for source in sources):
            for ticker, each in read_underlyings(
                table, request.stated, request.date, request.expiry, request.kind
            ).items():
                found.setdefault(ticker, []).append(each)
        if len(found) > 1 and (request.given.spot or request.given.dividends):
            raise InputError("--spot and --dividend are for one underlying. For dividends by ticker, use --carry.")
        return {ticker: _of_one_date(parts) for ticker, parts in found.items()}

    def _prepared(self, read: dict[str, Quotes | str], shard: bool) -> dict[str, _Ready | SavedFit | str]:
        """For each of this process's tickers: its chain, the fit that an earlier run saved, or why it has neither."""
        request, sound = self.request, {ticker: each for ticker, each in read.items() if not isinstance(each, str)}
        request.say(f"Implying the rates of {len(read):,} underlyings")
        givens = {ticker: request.knowing(quotes).given for ticker, quotes in sound.items()}
        sources = cleaning.screened_all(sound, givens, request.exercise)
        self._compile_ahead(sum(getattr(each, "exercise", "") == "american" for each in sources.values()))
        sources = cleaning.on_curves(sources, sound)
        found: dict[str, Any] = {ticker: each for ticker, each in (read | sources).items() if isinstance(each, str)}
        own, marks = [*read], {}
        for ticker in [own[place] for place in own_share(len(own))] if shard else own:
            if ticker not in found:
                on_curve = dataclasses.replace(request, given=request.given._replace(curve=sources[ticker].given.curve))  # type: ignore[union-attr]
                marks[ticker] = on_curve.fingerprint(sound[ticker], self.model)
                found[ticker] = self._finished_earlier(ticker, marks[ticker])
        unfitted = {ticker: sources[ticker] for ticker in marks if not found[ticker]}
        request.say(f"Cleaning the quotes of {len(unfitted):,} underlyings")
        for ticker, chain in cleaning.in_batches(cleaned, unfitted).items():
            found[ticker] = chain if isinstance(chain, str) else _Ready(sound[ticker], chain, marks[ticker])
        return found

    def _compile_ahead(self, americans: int) -> None:
        """Cleaning keeps one core busy. A run that resumes may have nothing to fit."""
        if self.model is jp.TermBates and americans >= _MANY and not (self.out and any(self.out.glob("*/fit.json"))):
            in_background(prepare_for_market)

    def _finished_earlier(self, ticker: str, mark: str) -> SavedFit | None:
        folder = self.out and self.out / folders.name_for(ticker)
        is_whole = folder and ((folder / "report.html").exists() or not self.reports)
        return finished_earlier(folder, mark, self._kind) if is_whole else None

    def _fitted(self, ticker: str, ready: _Ready | SavedFit | str) -> SavedFit | str:
        folder = self.out and self.out / folders.name_for(ticker)
        if isinstance(ready, SavedFit):
            return ready
        try:
            if isinstance(ready, str):
                raise InputError(ready)
            job = self.request.job(
                ready.quotes, self.model, f"{ticker}: ", self._earlier(ticker), MarketJob, ready.chain
            )
            fit = dataclasses.replace(job.finish(job.first_run()), fingerprint=ready.fingerprint)
        except cleaning.OWN_FAULTS as error:
            if folder:
                folders.set_aside(folder)
            return str(error)
        if folder:
            folders.save_one(fit, folder, self.reports)
        return fit

    @property
    def _kind(self) -> type[jp.Model]:
        return self.model if isinstance(self.model, type) else type(self.model)

    def _earlier(self, ticker: str) -> SavedFit | None:
        """A ticker that is new, or whose fit is damaged or of another model, starts afresh."""
        try:
            found = self.start and load_fit(self.start / folders.name_for(ticker), self._kind)
        except InputError:
            return None
        return found if found and type(found.model) is self._kind else None

    def _of_other_machines(self, tickers: list[str], own: dict[str, Any], longest: int) -> dict[str, SavedFit | str]:
        def packed(place: int) -> np.ndarray:
            return np.frombuffer(_as_text(own[tickers[place]]).ljust(4 * longest), np.uint16)[: longest // 2 + 1]

        rows = across_devices(packed, len(tickers), longest // 2 + 1).astype(np.uint16)
        texts = (row.tobytes().decode().rstrip() for row in rows)
        return {
            ticker: fit_in(ticker, text, (self._kind,)) if text[0] == "{" else text[1:]
            for ticker, text in zip(tickers, texts, strict=True)
        }


def _as_text(result: SavedFit | str) -> bytes:
    return (f"!{result}" if isinstance(result, str) else result.to_json()).encode(errors="replace")


def _of_one_date(parts: list[Quotes | str]) -> Quotes | str:
    if not (dated := by_date(each for each in parts if not isinstance(each, str))):
        return parts[0]
    return f"It has {len(dated)} quote dates. Pick one with --date." if len(dated) > 1 else dated.popitem()[1]
