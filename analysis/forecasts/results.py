"""A forecast or a backtest of counts by the built-in model, and what any forecast holds."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import R
from episweep.analysis.forecasts.counts import FEWEST, Counts
from episweep.analysis.forecasts.model import SEED, Filter
from episweep.analysis.forecasts.reproduction import Generation, Smoother
from episweep.analysis.forecasts.scores import (
    LEVELS,
    REGION,
    backtest_of,
    flat_baseline,
    reports_in,
)
from episweep.analysis.interface.estimates import BOUNDS

OWN_NAMES = {"time", "quantile", "date", REGION, *(R + bound for bound in BOUNDS)}
_HINDSIGHT, _FEWEST_LATER = 21, 3  # the days, and at least the counts, that R(t) waits for


def forecast_counts(counts: Counts, name: str, steps: int, generation: Generation) -> xr.Dataset:
    """The quantiles over `time`, and R(t) over `date`."""
    usual = np.median(counts.lengths) * counts.unit
    lag = int(np.clip(_HINDSIGHT / usual, _FEWEST_LATER, _HINDSIGHT))
    smoother = Smoother(generation, lag, (state := _filter_for(counts)).particles)
    for _ in _filtered(counts, state, smoother):
        pass
    ends, quantiles = _quantiles(counts, state, len(counts.values) - 1, steps)
    arrays: dict[str, Any] = {name: (("time", "quantile"), quantiles)}
    arrays |= {
        R + end: (("date",), each) for end, each in zip(BOUNDS, smoother.bands(), strict=True)
    }
    times, dates = counts.label_of(ends), counts.label_of(counts.ends[list(counts.reports)])
    return xr.Dataset(arrays, {"time": times, "quantile": LEVELS, "date": dates})


def backtest_counts(counts: Counts, name: str, steps: int) -> xr.Dataset:
    """Each forecast is the one that the counts up to its origin would give."""
    state, rng = _filter_for(counts), np.random.default_rng(SEED)
    periods, is_usable = (counts.ends, counts.lengths), counts.values >= 0
    reports, rows = np.where(is_usable, counts.values, np.nan), []
    for last in _filtered(counts, state):
        known = np.flatnonzero(is_usable[: last + 1])
        if len(known) >= FEWEST and last < len(reports) - 1:
            ahead = counts.ahead(last, steps)
            lengths = np.append(counts.lengths[known], ahead[1])
            baseline = flat_baseline(reports[known], steps, rng, lengths)
            if counts.looks_ahead(last):
                model = forecast_counts(counts.until(last), name, steps, Generation(1, 0))[
                    name
                ].values
            else:
                model = _quantiles(counts, state, last, steps)[1]
            rows.append((counts.ends[last], reports_in(reports, periods, ahead), model, baseline))
    origins, *arrays = map(np.array, zip(*rows, strict=True))
    return backtest_of([name], counts.label_of(origins), *(each[None] for each in arrays))


def _filter_for(counts: Counts) -> Filter:
    first, period = next(iter(counts.reports.items()))
    return Filter(period, counts.values[first] / counts.worth)


def _filtered(counts: Counts, state: Filter, smoother: Smoother | None = None) -> Iterator[int]:
    """Gives the filter one count after another, and yields its index."""
    for k in np.flatnonzero(counts.values >= 0).tolist():
        if period := counts.reports.get(k):
            for step in state.steps_to(period):
                if smoother:
                    smoother.step(step, state.particles)
            update = state.take(period, counts.values[k] / counts.worth)
            if smoother:
                smoother.update(update)
        yield k


def _quantiles(
    counts: Counts, state: Filter, last: int, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the next periods, and their quantiles."""
    ends, lengths = counts.ahead(last, steps)
    periods = [counts.period(*each, last) for each in zip(ends, lengths, strict=True)]
    found = [np.quantile(each, LEVELS, method="inverted_cdf") for each in state.forecast(periods)]
    return ends, np.array(found, float) * counts.worth


def series_in(forecast: xr.Dataset) -> Iterator[tuple[str, xr.DataArray, dict[str, Any]]]:
    """Each series of any forecast, region by region: its name, its quantiles and its reports."""
    for name, reports in json.loads(forecast.attrs.get("observed", "{}")).items():
        if name not in forecast:
            continue
        series = forecast[name]
        for one in series.transpose(REGION, ...) if REGION in series.dims else [series]:
            own = reports[one[REGION].item()] if REGION in one.coords else reports
            yield name, one.dropna("time"), own


def quantiles_in(forecast: xr.Dataset) -> xr.Dataset:
    """Without any R(t)."""
    return forecast.drop_dims("date", errors="ignore")
