"""The charts of a fit and of a comparison. Each function returns a matplotlib `Figure`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.figure import Figure

import jaxopt_pricing as jp
from calibration.report import variance
from calibration.results.history import History
from calibration.results.saved import SavedFit

if TYPE_CHECKING:
    from calibration.fit import Fit

MARKET_COLOUR, BAND_COLOUR, MODEL_COLOUR = "#1f4e79", "#b7d0e8", "#d9531e"
_SIZE = (4.4, 3.1)
_MOST_MISS = 4.0  # half-spreads: a larger one is drawn at the edge


def smile(fit: "Fit", expiry: float) -> Figure:
    """The quotes of the expiry nearest to `expiry` years, with their spreads, the model's line and its misses."""
    (figure, axes, below), used = _two_panels(), _used(fit)
    _draw_smile(axes, used, row := min(fit.expiries, key=lambda row: abs(row["expiry"] - expiry)))
    _draw_residuals(axes, below, used[used["expiry"] == row["expiry"]])
    return figure


def each_smile(fit: "Fit") -> Iterator[Figure]:
    """One figure, redrawn for each expiry in turn, and with a legend for the first. New axes would double the time."""
    (figure, axes, below), used = _two_panels(), _used(fit)
    for row in fit.expiries:
        _draw_smile(axes, used, row, legend=row is fit.expiries[0])
        _draw_residuals(axes, below, used[used["expiry"] == row["expiry"]])
        yield figure
        for each in (axes, below):
            for artist in filter(None, (*each.lines, *each.collections, each.get_legend())):
                artist.remove()
            each.relim()


def smiles(fit: "Fit") -> Figure:
    """Every expiry's smile, in a grid."""
    (figure, grid), used = _grid(len(fit.expiries)), _used(fit)
    for axes, row in zip(grid, fit.expiries, strict=True):
        _draw_smile(axes, used, row)
    return figure


def surface(fit: SavedFit) -> Figure:
    """The fitted vol, from the first expiry to the last, over the strikes that are within reach at each."""
    figure, axes = panel()
    years = np.geomspace(0.99 * fit.expiries[0]["expiry"], fit.expiries[-1]["expiry"], 40)[:, None]
    forward = fit._marks.forward(years.ravel())[:, None]
    moneyness = np.exp(np.linspace(-3.0, 2.0, 41) * fit.vol(forward, years) * np.sqrt(years))
    bands = axes.contourf(moneyness, 365 * years + 0 * moneyness, 100 * fit.vol(moneyness * forward, years), 16)
    figure.colorbar(bands, label="Implied vol, %")
    label_axes(axes, "The surface", "Strike over forward", "Days to expiry")
    _log_days(axes.set_yscale, axes.yaxis)
    return figure


def errors(fit: "Fit") -> Figure:
    """The model's vol less the market's, by strike and expiry."""
    figure, axes = panel()
    used = _used(fit)
    points = 100 * used["vol_error"]
    limit = max(points.abs().quantile(0.9), 0.01)
    size = np.clip(6000 / len(used), 5, 30)
    style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0, "rasterized": True, "marker": "s"}
    dots = axes.scatter(used["strike"] / used["forward"], 365 * used["expiry"], size, points, **style)
    figure.colorbar(dots, label="Model less market, vol points", extend="both")
    label_axes(axes, "Errors", "Strike over forward", "Days to expiry")
    _log_days(axes.set_yscale, axes.yaxis)
    return figure


def spread_errors(fit: "Fit") -> Figure:
    """How rich each quote is beside the model's price, in half-spreads. The band is the bid and ask."""
    figure, axes = panel()
    used = _used(fit)
    stds = np.log(used["strike"] / used["forward"]) / (used["vol"] * np.sqrt(used["expiry"]))
    axes.axhspan(-1, 1, color=BAND_COLOUR, linewidth=0)
    style = {"color": MARKET_COLOUR, "linewidths": 0, "rasterized": True}
    axes.scatter(stds, _richness(fit, used), np.clip(3000 / len(used), 2, 15), **style)
    axes.set_yscale("symlog", linthresh=2)
    axes.yaxis.set(major_locator=ticker.SymmetricalLogLocator(linthresh=1, base=10), major_formatter="{x:g}")
    label_axes(axes, "Errors in half-spreads", "Standard deviations from the forward", "Middle less model")
    return figure


def parameter(fit: "Fit", name: str) -> Figure:
    """A parameter that steps, or the sizes of the "moves", against time."""
    figure, axes = panel()
    days = 365 * fit.model.times
    if name == "moves":
        moves = fit.model.moves
        axes.vlines(365 * moves.times, 0, 100 * moves.sizes, color=MODEL_COLOUR, linewidth=2)
    else:
        axes.stairs(getattr(fit.model, name), np.append(days[0] / 2, days), baseline=None, color=MODEL_COLOUR, lw=1.5)
    label_axes(axes, name, "Days", "Gap between the two outcomes, %" if name == "moves" else "")
    _log_days(axes.set_xscale, axes.xaxis)
    return figure


def term_structure(fit: "Fit") -> Figure:
    """The vol at the forward, by expiry."""
    figure, axes = panel()
    groups = _used(fit).groupby("expiry")
    for column, style in [
        ("vol", {"color": MARKET_COLOUR, "marker": "o", "linestyle": "", "label": "Market"}),
        ("model_vol", {"color": MODEL_COLOUR, "marker": ".", "label": "Model"}),
    ]:
        vols = [100 * np.interp(1.0, rows["strike"] / rows["forward"], rows[column]) for _, rows in groups]
        axes.plot([365 * expiry for expiry, _ in groups], vols, markersize=4, **style)
    label_axes(axes, "Term structure", "Days to expiry", "Vol at the forward, %", legend=True)
    _log_days(axes.set_xscale, axes.xaxis)
    return figure


def forward_vols(fit: "Fit") -> Figure:
    """The quotes' forward vol between expiries, and the model's vol for an option that is struck at the first."""
    (figure, axes), table = panel(), variance.forward_vols(fit)
    for column, colour, label in [
        ("forward_vol", MARKET_COLOUR, "Forward vol"),
        ("forward_starting_vol", MODEL_COLOUR, "Forward-starting vol"),
    ]:
        axes.hlines(100 * table[column], 365 * table["start"], 365 * table["end"], colour, linewidth=2, label=label)
    label_axes(axes, "Vol between expiries", "Days", "At the money, %", legend=True)
    _log_days(axes.set_xscale, axes.xaxis)
    return figure


def variance_swaps(fit: "Fit") -> Figure:
    """The model's variance swap, as the log contract replicates it, and the strip of quotes."""
    (figure, axes), table = panel(), variance.variance_swaps(fit)
    days = 365 * table["expiry"]
    axes.plot(days, 100 * table["strip"], "o", color=MARKET_COLOUR, markersize=4, label="Strip of quotes")
    axes.plot(days, 100 * table["model"], ".-", color=MODEL_COLOUR, markersize=4, label="Model")
    label_axes(axes, "Variance swap", "Days to expiry", "Vol, %", legend=True)
    _log_days(axes.set_xscale, axes.xaxis)
    return figure


def forwards(fit: "Fit") -> Figure:
    """Each expiry's forward and zero rate."""
    figure = Figure(_SIZE, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    table = pd.DataFrame(fit.expiries)
    style = {"color": MARKET_COLOUR, "marker": "o", "markersize": 3}
    top.plot(365 * table["expiry"], table["forward"], **style)
    top.axhline(fit.market.spot, color="grey", linestyle=":", label="Spot")
    rates = -100 * np.log(table["discount"]) / table["expiry"]
    bottom.plot(365 * table["expiry"], rates, **style)
    bottom.set_ylim(rates.min() - 0.25, rates.max() + 0.25)
    label_axes(top, "Forwards and rates", "", "Forward", legend=True)
    label_axes(bottom, "", "Days to expiry", "Rate, %")
    return figure


def density(fit: "Fit") -> Figure:
    """The model's risk-neutral density of the underlying, at up to three expiries."""
    figure, axes = panel()
    rows = [fit.expiries[round(share * (len(fit.expiries) - 1))] for share in (0.25, 0.6, 1.0)]
    horizons = np.array([[row["expiry"]] for row in rows])
    used = _used(fit)
    width = used["vol"][used["expiry"] == horizons[-1, 0]].median() * np.sqrt(horizons[-1, 0])
    levels, curves = densities(fit.model, horizons, width)
    for horizon, curve in dict(zip(horizons[:, 0], curves, strict=True)).items():
        axes.plot(levels, curve, label=f"{365 * horizon:.0f} days")
    axes.set_ylim(bottom=0)
    label_axes(axes, "Implied density", "Underlying over its forward", "Density", legend=True)
    return figure


def densities(model: jp.Model, horizons: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Levels of the underlying over its forward, a few `width`s either side, and their density at each horizon."""
    levels = np.linspace(np.exp(-3.5 * width), np.exp(min(2.2 * width, 1.2)), 300)
    return levels, np.asarray(jp.density(np.log(levels), jp.Market(1.0, 0.0), model, horizons)) / levels


def history(found: History) -> Figure:
    """Each parameter or its median, with two standard errors, the 30-day vol and the fit's error, over the dates."""
    fits = list(found.fits.values())
    days = pd.to_datetime([fit.quote_time for fit in fits], format="ISO8601")
    series = pd.DataFrame([fit._trends for fit in fits]).drop(columns="vol_1m", errors="ignore").to_dict("list")
    series["RMS error, vol points"] = [100 * fit.rmse_vol for fit in fits]
    figure, grid = _grid(len(series))
    for axes, (name, values) in zip(grid, series.items(), strict=True):
        x = np.arange(len(fits)) + 1 if days.hasnans else days
        axes.plot(x, values, color=MARKET_COLOUR, marker="o", markersize=3)
        # An undetermined parameter's band would flatten its line, so the line alone sets the scale.
        axes.margins(y=0.5)
        axes.set_ylim(axes.get_ylim())
        spread = 2 * np.array([fit.errors.get(name) for fit in fits], dtype=float)
        axes.fill_between(x, values - spread, values + spread, color=BAND_COLOUR, linewidth=0)
        if not days.hasnans:
            locator = dates.AutoDateLocator(minticks=1, maxticks=6)
            axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        label_axes(axes, name, "", "")
    return figure


def error_against_time(table: pd.DataFrame) -> Figure:
    """Each method of `jaxopt-pricing compare` as a numbered dot. Lower and further left is better."""
    figure = Figure((9.5, 5.8), layout="constrained")
    axes, shown = figure.subplots(), table.dropna(subset="rms_error").reset_index(drop=True)
    colours = dict(zip(sorted(set(table["family"])), [MODEL_COLOUR, MARKET_COLOUR, "#2e7d5b", "#8a5a9e"], strict=False))
    for number, row in enumerate(shown.itertuples(), 1):
        place = 1e6 * row.seconds_each, max(row.rms_error, 1e-9)
        axes.plot(*place, "o", color=colours[row.family], markersize=13, alpha=0.85, label=f"{number}  {row.method}")
        axes.annotate(str(number), place, color="white", ha="center", va="center_baseline", fontsize=7.5)
    axes.set(xscale="log", yscale="log")
    axes.grid(alpha=0.25)
    label_axes(axes, "Error against time", "Microseconds for each option", "RMS error in the price")
    if len(shown):
        figure.legend(loc="outside right center", frameon=False, fontsize=9, markerscale=0.6)
    return figure


def _draw_smile(axes: Any, used: pd.DataFrame, row: dict[str, Any], legend: bool = True) -> None:
    is_own = used["expiry"].to_numpy() == row["expiry"]
    strikes = used["strike"].to_numpy()[is_own]
    bid, ask, market, model = (100 * used[f"{side}vol"].to_numpy()[is_own] for side in ("bid_", "ask_", "", "model_"))
    if not np.isnan(bid).all():
        axes.fill_between(strikes, bid, ask, color=BAND_COLOUR, linewidth=0, label="Bid to ask")
    size = 4 if len(strikes) < 40 else 2
    axes.plot(strikes, market, "o", color=MARKET_COLOUR, markersize=size, markeredgewidth=0, label="Market")
    axes.plot(strikes, model, color=MODEL_COLOUR, linewidth=1.3, label="Model")
    axes.axvline(row["forward"], color="grey", linestyle=":", linewidth=1, label="Forward")
    when = f"{row['settlement'][:10]}, " if row["settlement"] else ""
    error = 100 * (row["rmse_vol"] or 0.0)
    title = f"{when}{365 * row['expiry']:.4g} days: error {error:.2f}"
    label_axes(axes, title, "Strike", "Implied vol, %", legend=legend)
    axes.locator_params(nbins=5)


def _draw_residuals(smile: Any, axes: Any, quotes: pd.DataFrame) -> None:
    """Under a smile, on whose scale a miss near the money is too small to see."""
    half_spread, misses = (quotes["ask"] - quotes["bid"]) / 2, 100 * (quotes["vol"] - quotes["model_vol"])
    if has_spreads := half_spread.notna().any():
        misses = ((quotes["mid"] - quotes["model_price"]) / half_spread.where(half_spread > 0)).clip(
            -_MOST_MISS, _MOST_MISS
        )
        axes.fill_between([quotes["strike"].min(), quotes["strike"].max()], -1, 1, color=BAND_COLOUR, linewidth=0)
        axes.set(ylim=(-1.1 * _MOST_MISS, 1.1 * _MOST_MISS), yticks=[-3, 0, 3])
    axes.plot(quotes["strike"], misses, "o", color=MARKET_COLOUR, markersize=2.5, markeredgewidth=0)
    label_axes(axes, "", "Strike", "Half-spreads" if has_spreads else "Vol points")
    smile.set_xlabel("")


def _two_panels() -> tuple[Figure, Any, Any]:
    figure = Figure((_SIZE[0], 1.25 * _SIZE[1]))
    margins = {"left": 0.16, "right": 0.96, "bottom": 0.13, "top": 0.92, "hspace": 0.08}
    return figure, *figure.subplots(2, sharex=True, height_ratios=[2.5, 1], gridspec_kw=margins)


def _richness(fit: "Fit", used: pd.DataFrame) -> pd.Series:
    return fit.to_frame()["half_spreads_rich"][used.index]


def _used(fit: "Fit") -> pd.DataFrame:
    return fit._frame[fit._frame["reason"] == ""].sort_values("strike")


def panel() -> tuple[Figure, Any]:
    figure = Figure(_SIZE, layout="constrained")
    return figure, figure.subplots()


def _grid(count: int) -> tuple[Figure, list[Any]]:
    across = min(count, 3)
    down = -(-count // across)
    figure = Figure((_SIZE[0] * across, _SIZE[1] * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(count)]


def label_axes(axes: Any, title: str, x: str, y: str, legend: bool = False) -> None:
    axes.set_title(title, loc="left", fontsize=11, y=1.0)
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        axes.legend(frameon=False, fontsize=8)


def _log_days(set_scale: Any, axis: Any) -> None:
    set_scale("log")
    axis.set(
        major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=ticker.NullFormatter()
    )
