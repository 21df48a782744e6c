"""A fit for each underlying of a market, on one rate curve."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.batching import BATCH_SIZES, Gathering
from calibration.fitting.threads import one_blas_thread
from calibration.quotes.chain import day_of, screened
from calibration.quotes.rates import Evidence, SharedCurve
from calibration.readers.headers import read_table
from calibration.readers.products import family, product_of
from calibration.readers.quotes import Quotes, by_underlying
from calibration.readers.table import Named, Table
from calibration.readers.venues import VENUES
from calibration.report import folders
from calibration.results.fits import Fits
from calibration.results.saved import SavedFit, fit_in, load_fit
from calibration.runs.dates import Request, finished_earlier
from calibration.runs.market_job import MarketJob
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import across_devices, has_wide_blocks, side_by_side

_OWN_FAULTS = ValueError, ArithmeticError  # what one name's quotes can cause, an `InputError` included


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
        tables, results = self._tables(sources), dict[str, SavedFit | str]()
        with one_blas_thread():
            self.request.say(f"Implying the rates of {len(tables):,} underlyings")
            read = dict(zip(tables, side_by_side(lambda each: self._read(*each), tables.items()), strict=True))
            curves = _curves(read)
            # The largest go first, so that the cores finish together.
            tickers = sorted(tables, key=lambda ticker: -sum(len(table.lines) for table in tables[ticker]))
            # An accelerator fits a batch of names at once. On a CPU, a batch would only wait for its slowest.
            threads, gathering = (BATCH_SIZES[-1], Gathering()) if has_wide_blocks() else (0, None)

            def fit(place: int) -> np.ndarray:
                quotes, group, _ = read[ticker := tickers[place]]
                with gathering.member() if gathering else contextlib.nullcontext():
                    results[ticker] = self._fitted(ticker, quotes, curves.get(group), gathering)
                self.finished(ticker, results[ticker], len(results), len(tickers))
                self.request.say(f"{ticker}: finished, {len(results):,} of {len(tickers):,}")
                return np.array([len(_as_text(results[ticker]))])

            if not shard:
                side_by_side(fit, range(len(tickers)), threads)
            elif (longest := int(across_devices(fit, len(tickers), 1, threads).max())) and jax.process_count() > 1:
                results = self._of_other_machines(tickers, results, longest) | results
        found = Fits({}, {})
        for ticker, result in sorted(results.items()):
            (found.failures if isinstance(result, str) else found.fits)[ticker] = result  # type: ignore[assignment]
        if self.out and jax.process_index() == 0:
            folders.save_summary(found, self.out)
        return found

    def _tables(self, sources: Any) -> dict[str, list[Table]]:
        found: dict[str, list[Table]] = {}
        self.request.say("Reading")
        for table in (read_table(source, Named(self.request.stated.columns)) for source in sources):
            if not (parts := by_underlying(table, self.request.stated)):
                raise InputError(f"{table.name} names no underlying. If a column does, pass --columns underlying=NAME.")
            for ticker, part in parts.items():
                found.setdefault(ticker, []).append(part)
        if len(found) > 1 and (self.request.given.spot or self.request.given.dividends):
            raise InputError("--spot and --dividend are for one underlying. For dividends by ticker, use --carry.")
        return found

    def _read(self, ticker: str, tables: list[Table]) -> tuple[Quotes | str, Any, Evidence | None]:
        """Its quotes or why there are none, its currency and date, and what it says of the rate."""
        try:
            dated = dataclasses.replace(self.request, underlying=ticker, progress=None).read(tables)[0]
        except _OWN_FAULTS as error:
            return str(error), None, None
        if len(dated) > 1:
            return f"It has {len(dated)} quote dates. Pick one with --date.", None, None
        (quotes,) = dated.values()
        group, given = (_currency(ticker, tables[0], quotes), day_of(quotes)), self.request.knowing(quotes).given
        try:
            if given.rate is not None or quotes.frame["rate"].notna().any():
                return quotes, None, None
            implied = screened(quotes, given, self.request.exercise, True).terms().implied
        except _OWN_FAULTS:  # the others' curve may be all that it lacks
            implied = None
        return quotes, group, implied.evidence() if implied else None

    def _fitted(
        self, ticker: str, quotes: Quotes | str, curve: SharedCurve | None, gathering: Gathering | None
    ) -> SavedFit | str:
        folder, kind = self.out and self.out / folders.name_for(ticker), self._kind
        request = dataclasses.replace(self.request, given=self.request.given._replace(curve=curve))
        try:
            if isinstance(quotes, str):
                raise InputError(quotes)
            mark = request.fingerprint(quotes, self.model)
            saved = folder and finished_earlier(folder, mark, kind)
            if saved and ((folder / "report.html").exists() or not self.reports):
                return saved
            job = request.job(quotes, self.model, f"{ticker}: ", self._earlier(ticker), MarketJob)
            job.gathering = gathering
            fit = dataclasses.replace(job.finish(job.first_run()), fingerprint=mark)
        except _OWN_FAULTS as error:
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


def _currency(ticker: str, table: Table, quotes: Quotes) -> str:
    stated = [str(cell).upper() for cell in getattr(table.columns.get(("currency", "")), "categories", ())]
    product = product_of(family(ticker), venue := quotes.frame["venue"].iloc[0])
    return max(stated, default="") or (product and product.currency) or VENUES[venue].currency


def _curves(read: dict[str, tuple[Any, Any, Evidence | None]]) -> dict[Any, SharedCurve | None]:
    """By currency and date. A ticker that is alone in its own has no need of one."""
    groups: dict[Any, list[Evidence | None]] = {}
    for _, group, evidence in read.values():
        groups.setdefault(group, []).append(evidence)
    return {
        group: SharedCurve.of(list(filter(None, each)))
        for group, each in groups.items()
        if group and len(each) > 1 and any(each)
    }
