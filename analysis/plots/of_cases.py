"""The whole figures of what is made from cases: a growth curve, a forecast and a fit."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION
from episweep.analysis.growth.fitting import Growth
from episweep.analysis.interface.tables import estimated_in
from episweep.analysis.plots.grids import keyed, panel, panels
from episweep.analysis.plots.panels import (
    fits,
    forecasts,
)
from episweep.errors import EpisweepError

_MOST_REGIONS = 12


def growth_figure(fit: Growth, slowdown: float | None) -> Figure:
    figure, [left, right] = panels(2)
    fits.growth(fit, slowdown=slowdown, ax=left).get_legend().remove()  # type: ignore[union-attr]
    fits.growth(fit, slowdown=slowdown, daily=True, ax=right)
    return figure


def forecast_figure(forecast: xr.Dataset) -> Figure:
    """Each series, and any R(t). Of many regions, the first few."""
    if REGION in forecast.dims:
        count = forecast.sizes[REGION]
        figure, axes = panels(min(count, _MOST_REGIONS))
        for place, ax in enumerate(axes):
            forecasts.fan(forecast.isel({REGION: place}), ax=ax)
            if ax is not keyed(axes):
                ax.get_legend().remove()
        figure.suptitle(f"The first {len(axes)} of {count} regions" if count > len(axes) else "")
        return figure
    names = [name for name, *_ in series_in(forecast)]
    figure, axes = panels(len(names) + ("date" in forecast.dims))
    for name, ax in zip(names, axes, strict=False):
        forecasts.fan(forecast, name, ax=ax)
    if "date" in forecast.dims:
        forecasts.drift(forecast, ax=axes[-1])
    return figure


def fitted_figure(fit: Fit) -> Figure | Axes:
    if fit.curve is None or "series" not in fit.curve.dims:
        return fits.fitted(fit, ax=panel())
    figure, axes = panels(fit.curve.sizes["series"])
    for name, ax in zip(fit.curve["series"].values, axes, strict=True):
        fits.fitted(fit.curve.sel(series=name), ax=ax)
        if ax is not keyed(axes):
            ax.get_legend().remove()
    return figure


def drift_figure(fit: Fit) -> Figure | Axes:
    if fit.drift is None:
        return forecasts.drift(fit)  # which says why not
    figure, axes = panels(len(names := estimated_in(fit.drift)))
    for name, ax in zip(names, axes, strict=True):
        forecasts.drift(fit, name, ax=ax)
    return figure


def pairs_figure(fit: Fit) -> Figure:
    if fit.samples is None:
        raise EpisweepError("This fit has no samples: it has a profile, or has not converged.")
    figure = Figure((fits.pairs_size(fit.samples),) * 2, layout="constrained")
    fits.pairs(fit.samples, figure=figure)
    return figure
