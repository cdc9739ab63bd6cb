"""The whole figures of what is made from cases: a growth curve, a forecast and a fit."""

from collections.abc import Iterable
from itertools import combinations_with_replacement

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION
from episweep.analysis.growth.fitting import Growth
from episweep.analysis.indexing.selection import condition, values_in
from episweep.analysis.interface.tables import estimated_in
from episweep.analysis.plots.grids import Page, keyed, panel, panels
from episweep.analysis.plots.kinds import Kind
from episweep.analysis.plots.layout import finished
from episweep.analysis.plots.panels import fits, forecasts
from episweep.errors import EpisweepError, unknown
from episweep.kernels.changes.schedule import SCENARIO

_MOST_REGIONS = 12


def growth_figure(fit: Growth, slowdown: float | None) -> Figure:
    figure, [left, right] = panels(2, Page())
    fits.growth(fit, slowdown=slowdown, ax=left).get_legend().remove()  # type: ignore[union-attr]
    fits.growth(fit, slowdown=slowdown, daily=True, ax=right)
    return finished(figure, Page())


def forecast_figure(forecast: xr.Dataset, page: Page | None = None) -> Figure:
    page = page or Page()
    return finished(_fans(forecast, page), page)


def selected_in(forecast: xr.Dataset, conditions: Iterable[str]) -> xr.Dataset:
    """Some of its regions or scenarios. Each condition is NAME=VALUE, or NAME=VALUE,VALUE."""
    axes = [name for name in (REGION, SCENARIO) if name in forecast.dims]
    for name, text in (condition(each, "--select") for each in conditions):
        if not axes:
            raise EpisweepError("This forecast has no regions or scenarios for --select to choose.")
        if name not in axes:
            raise unknown("axis", name, axes)
        held = forecast[name].values.tolist()
        wanted = values_in(text, held)
        if strange := [each for each in wanted if each not in held]:
            raise unknown(name, strange[0], held)
        forecast = forecast.sel({name: list(dict.fromkeys(wanted))})
    return forecast


def _fans(forecast: xr.Dataset, page: Page) -> Figure:
    """Each series, and any R(t). Of many regions, the first few."""
    forecast = _squeezed(forecast)
    if REGION in forecast.dims:
        count = forecast.sizes[REGION]
        figure, axes = panels(min(count, _MOST_REGIONS), page)
        for place, ax in enumerate(axes):
            forecasts.fan(forecast.isel({REGION: place}), ax=ax)
            if ax is not keyed(axes):
                ax.get_legend().remove()
        if count > len(axes):
            figure.suptitle(f"The first {len(axes)} of {count} regions")
        return figure
    names = [name for name, *_ in series_in(forecast)]
    figure, axes = panels(len(names) + ("date" in forecast.dims), page)
    for name, ax in zip(names, axes, strict=False):
        forecasts.fan(forecast, name, ax=ax)
    if "date" in forecast.dims:
        forecasts.drift(forecast, ax=axes[-1])
    return figure


def _squeezed(forecast: xr.Dataset) -> xr.Dataset:
    return forecast.squeeze(REGION) if forecast.sizes.get(REGION) == 1 else forecast


def _fitted(fit: Fit, page: Page) -> Figure | Axes:
    if fit.curve is None or "series" not in fit.curve.dims:
        return fits.fitted(fit, ax=panel(page))
    figure, axes = panels(fit.curve.sizes["series"], page)
    for name, ax in zip(fit.curve["series"].values, axes, strict=True):
        fits.fitted(fit.curve.sel(series=name), ax=ax)
        if ax is not keyed(axes):
            ax.get_legend().remove()
    return figure


def _drift(result: Fit | xr.Dataset, page: Page) -> Figure | Axes:
    result = result if isinstance(result, Fit) else _squeezed(result)
    courses = result.drift if isinstance(result, Fit) else result
    if courses is None or "date" not in courses.coords:
        return forecasts.drift(result)  # which says why not
    figure, axes = panels(len(names := estimated_in(courses)), page)
    for name, ax in zip(names, axes, strict=True):
        forecasts.drift(result, name, ax=ax)
    return figure


def _pairs(fit: Fit, page: Page) -> Figure:
    """A triangle of panels, or where the page has too few columns for that, one after another."""
    if fit.samples is None:
        raise EpisweepError("This fit has no samples: it has a profile, or has not converged.")
    names = [str(name) for name in fit.samples.data_vars]
    if len(names) <= page.most_columns:
        side = page.size_for(1, 1, (fits.pairs_size(fit.samples),) * 2)[0]
        fits.pairs(fit, figure=(figure := Figure((side, side), layout="constrained")))
        return figure
    both = sorted(combinations_with_replacement(names, 2), key=lambda pair: pair[0] != pair[1])
    figure, axes = panels(len(both), page, page.columns)
    for (x, y), ax in zip(both, axes, strict=True):
        fits.draw_pair(fit, x, y, ax)
    return figure


FIT_KINDS = {
    "fit": Kind(_fitted),
    "drift": Kind(_drift),
    "history": Kind(lambda fit, page: fits.history(fit, ax=panel(page))),
    "importance": Kind(lambda fit, page: fits.importance(fit, ax=panel(page))),
    "pairs": Kind(_pairs),
}
FORECAST_KINDS = {"fan": Kind(_fans), "drift": Kind(_drift)}
