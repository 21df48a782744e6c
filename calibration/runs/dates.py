"""One fit for each quote date, each started from the last."""

import dataclasses
import datetime as dt
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration.calibrating import Job, kind_of
from calibration.fit import Fit
from calibration.fitting.optimiser import Optimizer
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Run
from calibration.fitting.settings import Settings
from calibration.fitting.threads import one_blas_thread
from calibration.fitting.vector import template_of
from calibration.quotes.chain import Chain, build_chain, check_given
from calibration.quotes.terms import Given
from calibration.readers.carry import key_of, read_carry
from calibration.readers.cells import Format
from calibration.readers.quotes import Quotes, read_quotes
from calibration.readers.records import name_of
from calibration.readers.schema import READ
from calibration.readers.snapshots import by_date
from calibration.readers.table import Table
from calibration.readers.text import MissingFileError
from calibration.readers.timing import NoSuchDateError
from calibration.report.files import check_writable, write_files
from calibration.report.folders import save_history
from calibration.results.earlier import years_since
from calibration.results.fingerprint import fingerprint, first_step
from calibration.results.history import History
from calibration.results.saved import SavedFit, load_fit
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import across_devices


def calibrate_dates(
    sources: Any,
    model: type[jp.Model] | jp.Model | SavedFit = jp.TermBates,
    *,
    out: str | os.PathLike[str] | None = None,
    shard: bool = False,
    **keywords: Any,
) -> History:
    """Fit every quote date, each from the last one's fit. A date that fails does not stop the rest.

    Several snapshots of one day are fitted in turn, and named as in "2025-01-15T103000".

    Args:
        sources: a file or a DataFrame, or a list of them.
        model: as for `calibrate`.
        out: each date is saved in its own directory here as it finishes. A later run takes up those whose inputs have
            not changed.
        shard: fit one date on each of JAX's devices.
        **keywords: those of `read_chain` and `calibrate`, and `carry` as for `calibrate_many`.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate_dates, synthetic
    >>> days = [synthetic.synthetic_quotes().assign(date=day) for day in ("2025-01-14", "2025-01-15")]
    >>> list(calibrate_dates(days, jp.BlackScholes).fits)
    ['2025-01-14', '2025-01-15']
    """
    request = Request.of(keywords)
    days, failures = request.read(sources if type(sources) in (list, tuple) else [sources])
    return request.fit_all(days, failures, model, None if out is None else Path(out), shard)


@dataclasses.dataclass(frozen=True)
class Request:
    """The keywords of `read_chain` and `calibrate`, sorted by where they go."""

    stated: Format
    given: Given
    settings: Settings
    date: Any = None
    expiry: Any = None
    underlying: str | None = None
    kind: str | None = None
    exercise: str | None = None
    optimizer: "Optimizer | None" = None
    max_steps: int | None = None
    progress: Callable[[str], Any] | None = None
    carry: Any = None  # a file of known dividends and events, until it is read
    has_reports: bool = True  # or else only each `fit.json` is saved

    @staticmethod
    def of(keywords: dict[str, Any]) -> "Request":
        rest = {name: value for name, value in keywords.items() if value is not None}

        def take(kind: Any) -> Any:
            return kind(**{name: rest.pop(name) for name in kind.__annotations__ if name in rest})

        request = Request(take(Format), take(Given), take(Settings), **rest)
        check_given(request.given, request.exercise)
        return dataclasses.replace(
            request, carry=None if request.carry is None else read_carry(request.carry, request.stated)
        )

    def knowing(self, quotes: Quotes, model: Any = None) -> "Request":
        """With this underlying's rows of `carry`, unless the same things were given outright."""
        if self.carry is None:
            return self
        if not (
            tickers := {*map(key_of, {*quotes.frame["underlying"].unique(), *quotes.frame["root"].unique()})} - {""}
        ):
            raise InputError(f"{quotes.name} names no underlying to look up in --carry. Pass --underlying.")
        rows, given, settings = self.carry[self.carry["underlying"].isin(tickers)], self.given, self.settings
        paid, events = (rows[rows["kind"] == kind] for kind in ("dividend", "event"))
        if len(paid) and given.dividends is None:
            amounts = [None if np.isnan(amount) else amount for amount in paid["amount"]]
            given = given._replace(dividends=list(zip(paid["date"], amounts, strict=True)), pays_more=True)
        if len(events) and isinstance(model, type) and recipe_for(model).follows_expiries:
            settings = dataclasses.replace(settings, events=[*np.ravel(settings.events or []), *events["date"]])
        return dataclasses.replace(self, given=given, settings=settings, carry=None)

    def read(self, sources: Iterable[Any]) -> tuple[dict[str, Quotes], dict[str, str]]:
        """The quotes by date, and why any source could not be read."""
        read, errors = list[Quotes](), dict[str, InputError]()
        for source in sources:
            name = (
                str(source)
                if isinstance(source, str | os.PathLike)
                else source.name
                if isinstance(source, Table)
                else name_of(source)
            )
            self.say(f"Reading {name}")
            try:
                read.append(read_quotes(source, self.stated, self.date, self.expiry, self.underlying, self.kind))
            except MissingFileError:
                raise
            except InputError as error:
                errors[name] = error
        if not read:
            raise next(iter(errors.values()), InputError("There are no files to fit."))
        failures = {name: str(error) for name, error in errors.items() if not isinstance(error, NoSuchDateError)}
        return by_date(read), failures

    def job(
        self,
        quotes: Quotes,
        model: Any,
        label: str = "",
        earlier: SavedFit | None = None,
        kind: type[Job] = Job,
        chain: Chain | None = None,
    ) -> Any:
        own = self.knowing(quotes, model)
        if chain is None:
            self.say(f"{label}Cleaning the quotes")
            chain = build_chain(quotes, own.given, self.exercise, is_one_of_many=bool(label))
        return kind(
            chain,
            model,
            own.settings,
            self.optimizer,
            self.max_steps,
            lambda stage: self.say(label + stage),
            bool(label) or own.settings is not self.settings,
            earlier,
        )

    def check(self, model: Any, out: Path | None) -> None:
        """Raise for a mistake that would fail every fit alike."""
        if not (recipe := recipe_for(model)).follows_expiries:  # or its parameters depend on the chain
            self.settings.asked(template_of(model), recipe)
        if out is not None:
            check_writable(out)

    def fit_all(
        self,
        days: dict[str, Quotes],
        failures: dict[str, str],
        model: Any,
        out: Path | None,
        shard: bool,
        finished: Callable[[SavedFit], Any] = lambda fit: None,
    ) -> History:
        start, model = model if isinstance(model, SavedFit) else None, kind_of(model)
        self.check(model, out)
        history, waiting, last = History({}, dict(failures)), iter(days.items()), start
        # The first fit has none to start from, so it goes alone.
        while batch := dict(itertools.islice(waiting, jax.device_count() if shard and last else 1)):
            with one_blas_thread():
                results = list(self._fit_batch(batch, model, start, last, out))
            for day, result in results:
                if isinstance(result, str):
                    history.failures[day] = result
                else:
                    history.fits[day], last = result, result if _is_a_guide(result, last) else last
                    finished(result)
        if out is not None and self.has_reports and history.fits and jax.process_index() == 0:
            save_history(history, out)
        return history

    def _fit_batch(
        self, batch: dict[str, Quotes], model: Any, start: SavedFit | None, last: SavedFit | None, out: Path | None
    ) -> Iterator[tuple[str, SavedFit | str]]:
        kind = model if isinstance(model, type) else type(model)
        marks: dict[str, str] = {}
        results: dict[str, SavedFit | str] = {}
        jobs: dict[str, Job] = {}
        for day, quotes in batch.items():
            try:
                marks[day] = self.fingerprint(quotes, start.model if start else model)
                # Processes on different machines would see different files, and fall out of step.
                if saved := out and jax.process_count() == 1 and finished_earlier(out / day, marks[day], kind):
                    results[day] = saved
                else:
                    jobs[day] = self.job(quotes, model, f"{day}: ", last)
            except InputError as error:
                results[day] = str(error)
        runs = _run_together(jobs) if last and len(jobs) > 1 else {}
        for day in batch:
            if job := jobs.get(day):
                try:
                    fit = job.finish(runs.get(day) or job.first_run())
                except InputError as error:
                    yield day, str(error)
                    continue
                results[day] = fit = dataclasses.replace(fit, fingerprint=marks[day])
                if out is not None and jax.process_index() == 0:
                    self._save(fit, out / day)
            yield day, results[day]

    def _save(self, fit: Fit, directory: Path) -> None:
        if self.has_reports:
            fit.save(directory)
        else:
            write_files(directory, {"fit.json": fit.to_json(2) + "\n"})

    def fingerprint(self, quotes: Quotes, model: Any) -> str:
        own = self.knowing(quotes, model)
        settings = dataclasses.replace(own.settings, prior=getattr(self.settings.prior, "model", self.settings.prior))
        if callable(settings.weights):  # which is known by the weights that it gives
            chain = build_chain(quotes, own.given, self.exercise, is_one_of_many=True)
            settings = dataclasses.replace(settings, weights=settings.select(chain._frame, False)["weight"])
        inputs = (
            model,
            own.given,
            settings,
            self.exercise,
            self.optimizer and first_step(self.optimizer),
            self.max_steps,
        )
        return fingerprint(inputs, quotes.frame[list(READ)].drop(columns="line"))

    def say(self, stage: str) -> None:
        if self.progress:
            self.progress(stage)


def _is_a_guide(fit: SavedFit, last: SavedFit | None) -> bool:
    """Whether the next date should start from this one, which may be thin or badly quoted, and not from the last."""
    if last is None:
        return True
    fall = (last.liquid_inside_spread or 0.0) - (fit.liquid_inside_spread or 0.0)
    is_stale = fit.quote_time and years_since(last, dt.datetime.fromisoformat(fit.quote_time)) > 7 / 365
    return bool(is_stale) or (fit.converged and fall < 0.15 and 2 * len(fit.expiries) > len(last.expiries))


def finished_earlier(directory: Path, fingerprint: str, kind: type[jp.Model]) -> SavedFit | None:
    try:
        saved = load_fit(directory, kind)
    except InputError:
        return None
    return saved if saved.fingerprint == fingerprint else None


def _run_together(jobs: dict[str, Job]) -> dict[str, Run]:
    """Each date on a device of its own."""
    each = list(jobs.values())
    length = max(job.objective.precision.size + len(job.objective.rules.lower) for job in each) + 3

    def packed(index: int) -> np.ndarray:
        run = each[index].first_run()
        return np.resize(np.hstack([run.loss, run.steps, run.converged, run.point, run.vols.ravel()]), length)

    def unpacked(job: Job, found: np.ndarray) -> Run:
        point, vols = np.split(found[3:], [len(job.objective.rules.lower)])
        return Run(point, found[0], np.resize(vols, job.objective.precision.shape), int(found[1]), bool(found[2]))

    return dict(zip(jobs, map(unpacked, each, across_devices(packed, len(each), length)), strict=True))
