"""The answer of a forecast or a backtest."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.result import R
from episweep.analysis.forecasts.scores import DEFEAT, REGION, mean_scores
from episweep.analysis.interface.answers import MOST_LISTED, Answer, Intervals, listing, number
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.readers.cases.series import plain
from episweep.common.numbers import plural
from episweep.errors import EpisweepError
from episweep.kernels.changes.schedule import SCENARIO

_BAND = (0.5, 0.025, 0.975)
_FEW_ORIGINS = 20
_TOO_FEW_INSIDE = 0.1  # below the share that a band should hold


def answer_of_forecast(forecast: xr.Dataset) -> Answer:
    """Of a forecast from cases or from a fit, or of a backtest. It needs nothing else."""
    if "quantile" not in forecast.dims:
        raise EpisweepError("This is no forecast or backtest: it has no quantiles.")
    found = _of_backtest(forecast) if "origin" in forecast.coords else _of_forecast(forecast)
    notes = json.loads(forecast.attrs.get("notes", "[]"))
    # A backtest's answer says itself if it lost.
    return Answer(found.text, [*(n for n in notes if not n.startswith(DEFEAT)), *found.trust])


def _of_forecast(forecast: xr.Dataset) -> Answer:
    name, *others = [str(n) for n, each in forecast.items() if "quantile" in each.dims]
    series, subject = forecast[name], name
    trust = [f"The forecast also holds {listing(others)}."] if others else []
    if REGION in series.dims:
        medians = series.sel(quantile=0.5).transpose(REGION, ...)
        series = series.isel({REGION: np.argmax([_ahead(each)[0].item() for each in medians])})
    if REGION in series.coords:
        subject += f" in {series[REGION].item()}"
    if (regions := forecast.sizes.get(REGION, 1)) > 1:
        subject += f" (the highest of {regions:,} regions)"
    series = _ahead(series)
    if series.sizes.get(SCENARIO, 1) > 1:
        text = _of_scenarios(series, subject)
        trust.append(
            "The scenarios share their uncertainty, so bands that overlap can still differ."
        )
    else:
        series = series.squeeze(SCENARIO) if SCENARIO in series.dims else series
        ends = [series.isel(time=k) for k in sorted({0, series.sizes["time"] - 1})]
        said = [f"{_band(each, not k)} for {_when(each['time'])}" for k, each in enumerate(ends)]
        text = f"The median forecast of {subject} is {', and '.join(said)}"
        text += f"{_after_last_report(forecast, name, series)}."
    settings = json.loads(forecast.attrs.get("settings", "{}"))
    if R in forecast and "date" in forecast.dims:
        text += _of_reproduction(forecast)
        trust.append(
            "The forecast goes by the recent counts alone, and cannot foresee anything new."
        )
        trust.append(
            f"R rests on a generation time of {settings['generation_time']:g} days, and lags the "
            "infections by the delay of the reports."
        )
    else:
        but = f" but {settings['changes']}" if settings.get("changes") else ""
        trust.append(f"It holds if the fitted model is right, and nothing new happens{but}.")
    return Answer(text, [*trust, "A backtest shows how well such forecasts did on these data."])


def _ahead(series: xr.DataArray) -> xr.DataArray:
    """Without the times that only other series or regions have."""
    return series.dropna("time") if "time" in series.dims else series.expand_dims("time")


def _after_last_report(forecast: xr.Dataset, name: str, series: xr.DataArray) -> str:
    reports = json.loads(forecast.attrs.get("observed", "{}")).get(name, {})
    reports = reports.get(series[REGION].item(), {}) if REGION in series.coords else reports
    known = [each for each in reports.get("values", ()) if each is not None and each >= 0]
    return f", after a last report of {number(known[-1])}" if known else ""


def _when(time: xr.DataArray) -> str:
    if time.dtype.kind in "iuf":
        return f"time {time.item():g}"
    return str(plain(pd.Timestamp(time.values[()])))


def _band(quantiles: xr.DataArray, is_first: bool) -> str:
    """These are reports to come, so they are given as they are and not rounded to their width."""
    median, low, high = (number(quantiles.sel(quantile=level).item()) for level in _BAND)
    return f"{median} ({'95% prediction interval ' if is_first else ''}{low} to {high})"


def _of_scenarios(series: xr.DataArray, subject: str) -> str:
    last = series.isel(time=-1)
    each = list(last.transpose(SCENARIO, ...))
    if is_range := len(each) > MOST_LISTED:
        each.sort(key=lambda one: one.sel(quantile=0.5).item())
        each = [each[0], each[-1]]
    said = [f"{_band(one, not k)} under “{one[SCENARIO].item()}”" for k, one in enumerate(each)]
    what = f"ranges from {' to '.join(said)}" if is_range else f"is {listing(said)}"
    return f"The median forecast of {subject} for {_when(last['time'])} {what}."


def _of_reproduction(forecast: xr.Dataset) -> str:
    """A sentence on the latest R, with a space before it."""
    past = forecast[[R + end for end in BOUNDS]]
    regions = [past.isel({REGION: k}) for k in range(past.sizes.get(REGION, 0))] or [past]
    latest = [known.isel(date=-1) for each in regions if (known := each.dropna("date"))[R].size]
    if not latest:
        return ""
    found = [Estimate.of(each, R) for each in latest]
    if len(regions) > 1:
        above, below = sum(each.low > 1 for each in found), sum(each.high < 1 for each in found)
        return (
            f" The latest R is clearly above 1 in {above:,} of the {len(regions):,} regions, and "
            f"clearly below 1 in {below:,}."
        )
    trend = "it is open whether the epidemic was growing"
    if found[0].low > 1 or found[0].high < 1:
        trend = f"the epidemic was {'growing' if found[0].low > 1 else 'shrinking'}"
    value = Intervals()(found[0], apart_from=[1])
    return f" At {_when(latest[0]['date'])} the reproduction number R was {value}, so {trend}."


def _of_backtest(backtest: xr.Dataset) -> Answer:
    selected = [name for name in ("series", "origin", "horizon") if name not in backtest.dims]
    backtest = backtest.expand_dims(selected)
    scores = mean_scores(backtest, ["origin", "horizon"]).dropna(subset="wis")
    if scores.empty:
        return Answer("No forecast of this backtest could be scored.")
    has_score = backtest["wis"].notnull().any([d for d in backtest["wis"].dims if d != "origin"])
    origins = int(has_score.sum())
    made = f"made at {plural(origins, 'date')}"
    if len(scores) == 1:
        first = _of_one_series(scores.iloc[0].to_dict(), made)
    else:
        wins, ratios = (scores["wis"] < scores["baseline_wis"]).sum(), scores["relative_wis"]
        first = f"The forecasts {made} beat the flat baseline in {wins:,} of {len(scores):,} series"
        if ratios.notna().all():
            first += f": their error (WIS) was {ratios.min():.2f} to {ratios.max():.2f} times that"
            first += " of the baseline"
    band = 95 if "inside_95" in backtest else 90  # older files lack the first
    inside, scored = backtest[f"inside_{band}"].mean().item(), int(scores["scored"].sum())
    second = f"Their {band}% bands held {inside:.0%} of the {plural(scored, 'later report')}."
    trust = []
    if inside < band / 100 - _TOO_FEW_INSIDE:
        trust.append("The bands held fewer reports than they should, so they may be too narrow.")
    if origins < _FEW_ORIGINS:
        trust.append("So few dates say little of how later forecasts will do.")
    trust.append(
        "The scores have no interval, since forecasts from nearby dates share their errors."
    )
    return Answer(f"{first}. {second}", trust)


def _of_one_series(scores: Mapping[Any, float], made: str) -> str:
    ours, theirs = scores["wis"], scores["baseline_wis"]
    verb = "beat" if ours < theirs else "lost to" if ours > theirs else "tied with"
    first = f"The forecasts {made} {verb} the flat baseline, which repeats the last report"
    if not theirs:
        return first
    return f"{first}: their error (WIS) was {ours / theirs:.2f} times that of the baseline"
