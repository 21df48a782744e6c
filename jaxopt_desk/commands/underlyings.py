"""`calibrate --underlying all`: a fit for each ticker, in a folder that `risk` takes."""

import dataclasses
import re
from pathlib import Path

import jaxopt_pricing as jp
from calibration.calibrating import Fit
from calibration.display import Listing, shown
from calibration.fitting.threads import one_blas_thread
from calibration.readers.containers import load_texts
from calibration.readers.quotes import underlyings_in
from calibration.readers.table import Table, find_table
from calibration.report.files import check_writable
from calibration.series import Request
from jaxopt_desk.commands import terminal
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import side_by_side


def fit_each_underlying(
    request: Request, files: list[Path], kind: type[jp.Model], out: Path | None, json: bool
) -> None:
    tables: dict[str, list[Table]] = {}
    for table in (find_table(load_texts(file), request.stated.columns) for file in files):
        if not (tickers := underlyings_in(table, request.stated)):
            raise InputError(f"{table.name} names no underlying. If a column does, pass --columns underlying=NAME.")
        for ticker in tickers:
            tables.setdefault(ticker, []).append(table)
    if len(tables) > 1 and (request.given.spot or request.given.dividends):
        raise InputError("--spot and --dividend are for one underlying. Fit that one alone, with --underlying.")
    if out is not None:
        check_writable(out)

    def fitted(ticker: str) -> Fit | str:
        own = dataclasses.replace(request, underlying=ticker)
        try:
            dated = own.read(tables[ticker])[0]
            if len(dated) > 1:
                return f"It has {len(dated)} quote dates. Pick one with --date."
            return (job := own.job(next(iter(dated.values())), kind, f"{ticker}: ")).finish(job.first_run())
        except InputError as error:
            return str(error)

    with one_blas_thread():
        results = dict(zip(tables, side_by_side(fitted, list(tables)), strict=True))
    fits = {ticker: fit for ticker, fit in results.items() if isinstance(fit, Fit)}
    for ticker, result in results.items():
        for warning in [f"It was skipped. {result}"] if isinstance(result, str) else result.warnings:
            terminal.warn(f"{ticker}: {warning}")
    if not fits:
        raise InputError("No underlying could be fitted.")
    for ticker, fit in fits.items():
        if out is not None:
            request.say(f"{ticker}: Drawing the report")
            fit.save(out / re.sub(r"^\.|[^\w.-]", "_", ticker))
        if json:
            print(fit.to_json(), flush=True)
    if not json:
        rows = [
            [ticker, f"{fit.market.spot:g}", shown(fit.rmse_vol, ".2f", 100), shown(fit.inside_spread, ".0%")]
            for ticker, fit in fits.items()
        ]
        terminal.show(Listing(f"{kind.__name__} fits", ["Underlying", "Spot", "Vol error", "In spread"], rows))
        terminal.say(f"Saved a folder for each in {out}" if out else "")
