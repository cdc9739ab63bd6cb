"""The pages of what is made from cases: a fit, a forecast and a backtest."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.answers import answer_of_fit, answer_of_forecast
from episweep.analysis.calibration.result import Fit, R, parameter_table
from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION
from episweep.analysis.forecasts.tables import tables_of
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.reports.parts import Chart, Key, Page, Series
from episweep.analysis.reports.pictures import add_picture, kinds_of
from episweep.common.numbers import plural
from episweep.kernels.changes.schedule import SCENARIO

_BANDS = {"95% band": (0.025, 0.975), "80% band": (0.1, 0.9), "50% band": (0.25, 0.75)}
_FAN = "The median, and the bands that hold 50%, 80% and 95% of the forecast."
_MOST_REPORTS = 12  # that are drawn, for each step ahead
_OF_THE_SEARCH = ("history", "importance")


def page_of_fit(fit: Fit) -> Page:
    page = Page(f"A fit of {fit.attrs['model']} in {plural(fit.trials.sizes['trial'], 'trial')}")
    page.facts["intervals"] = fit.explanation
    with page.attempt("answer"):
        page.answer = answer_of_fit(fit)
    said = " ".join([page.answer.text, *page.answer.trust])
    page.setting = [note for note in fit.notes if note not in said]
    with page.attempt("table of the parameters"):
        page.add("Result", parameter_table(fit, 6))
    searched = fit.trials.data_vars.keys() & fit.best.keys()
    for kind in kinds_of(fit):
        if kind != "importance" or len(searched) > 1:  # one parameter alone decides it all
            add_picture(page, "The search" if kind in _OF_THE_SEARCH else "Result", fit, kind)
    return page


def page_of_forecast(forecast: xr.Dataset) -> Page:
    is_backtest = "origin" in forecast.dims
    page = Page(f"A {'backtest' if is_backtest else 'forecast'} by {forecast.attrs['model']}")
    with page.attempt("answer"):
        page.answer = answer_of_forecast(forecast)
    with page.attempt("chart"):
        page.add("Explore", _backtest_chart(forecast) if is_backtest else _fan_chart(forecast))
    with page.attempt("tables"):
        page.add("Tables", *tables_of(forecast))
    return page


def _fan_chart(forecast: xr.Dataset) -> Chart:
    sizes = {dim: forecast.sizes[dim] for dim in (REGION, SCENARIO) if dim in forecast.dims}
    form = "datetime64[D]" if forecast["time"].dtype.kind == "M" else float
    series = []
    for name, of_regions in itertools.groupby(series_in(forecast), key=lambda each: each[0]):
        recent = slice(
            -_MOST_REPORTS * forecast[name].dropna("time", how="all").sizes["time"], None
        )
        reports = [
            (np.array(each["times"][recent], form), np.array(each["values"][recent], float))
            for _, _, each in of_regions
        ]
        ahead = forecast["time"].values.astype(form)
        times = np.unique(np.concatenate([ahead, *(when for when, _ in reports)]))
        observed = np.full((len(reports), len(times)), np.nan)
        for row, (when, values) in zip(observed, reports, strict=True):
            row[times.searchsorted(when)] = values
        quantiles = _by_row(forecast[name], sizes, "quantile", "time")
        padded = np.full((*quantiles.shape[:-1], len(times)), np.nan)
        padded[..., times.searchsorted(ahead)] = quantiles
        observed = observed.repeat(sizes.get(SCENARIO, 1), axis=0)
        series.append(_fan(name, _FAN, _levels(forecast, padded), times, observed))
    if R in forecast and "date" in forecast.dims:
        median, low, high = (_by_row(forecast[R + end], sizes, "date") for end in BOUNDS)
        about, dates = "The median, and the band that holds 95%.", _listed(forecast["date"].values)
        label, bands = "R(t): the reproduction number", [("95% band", low, high)]
        series.append(Series("R(t)", label, about, median, bands, dates, level=1))
    return Chart(
        "forecast",
        "The forecast",
        "curves",
        _keys(forecast, sizes),
        series,
        compare=SCENARIO,
        time_label="time" if form is float else "date",
    )


def _backtest_chart(backtest: xr.Dataset) -> Chart:
    sizes = {dim: backtest.sizes[dim] for dim in (REGION, "horizon") if dim in backtest.dims}
    about = f"{_FAN} The dots are what was then reported, so many steps later as the horizon says."
    series = []
    for name in backtest["series"].values.tolist():
        one = backtest.sel(series=name)
        quantiles = _levels(backtest, _by_row(one["forecast"], sizes, "quantile", "origin"))
        observed = _by_row(one["observed"], sizes, "origin")
        series.append(_fan(name, about, quantiles, one["origin"].values, observed))
    title, keys = "Each forecast beside what came", _keys(backtest, sizes)
    return Chart("backtest", title, "curves", keys, series, time_label="when the forecast was made")


def _fan(
    name: str, about: str, at: Callable[[float], np.ndarray], times: np.ndarray, seen: np.ndarray
) -> Series:
    bands = [(band, at(low), at(high)) for band, (low, high) in _BANDS.items()]
    return Series(name, name, about, at(0.5), bands, _listed(times), seen)


def _levels(result: xr.Dataset, quantiles: np.ndarray) -> Callable[[float], np.ndarray]:
    """One quantile of an array by row, quantile and time."""
    return lambda level: quantiles[:, result["quantile"].values.tolist().index(level)]


def _by_row(array: xr.DataArray, sizes: dict[str, int], *inner: str) -> np.ndarray:
    within = {dim: array.sizes[dim] for dim in inner}
    return array.variable.set_dims(sizes | within).values.reshape(-1, *within.values())


def _keys(result: xr.Dataset, sizes: dict[str, int]) -> list[Key]:
    keys = (
        Key.of(result[dim], result[dim].variable.set_dims(sizes).values.ravel()) for dim in sizes
    )
    return [key for key in keys if len(key.texts) > 1]


def _listed(times: np.ndarray) -> list[Any]:
    return (np.datetime_as_string(times, "D") if times.dtype.kind == "M" else times).tolist()
