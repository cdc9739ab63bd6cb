"""The tables of a forecast and of a backtest."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from episweep.analysis.calibration.result import R
from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION, score_tables
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import Table
from episweep.analysis.readers.cases.series import plain
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError

_LABELS = (REGION, "scenario", "time", "series", "origin", "horizon")
_BANDS = {"50% band": (0.25, 0.75), "90% band": (0.05, 0.95)}


def tables_of(forecast: xr.Dataset) -> list[Table]:
    """For each series its median and bands, or a backtest's scores. The last has the notes."""
    # A selection of one value keeps its label.
    forecast = forecast.expand_dims(
        [n for n in _LABELS if n in forecast.coords and not forecast[n].dims]
    )
    try:
        if "origin" in forecast.dims:
            tables, notes = list(score_tables(forecast)), [_about_scores(forecast)]
        else:
            tables, notes = _quantile_tables(forecast), _latest_reproduction_numbers(forecast)
        return [*tables[:-1], replace(tables[-1], notes=notes)]
    except (LookupError, TypeError, ValueError):
        raise EpisweepError(
            "This forecast has lost values that its table needs. Select regions, scenarios or "
            "dates, but keep its variables and quantiles."
        ) from None


def records_of(found: xr.Dataset) -> list[dict[Any, Any]]:
    """A row for each combination of its dimensions, with dates as text."""
    table = found.to_dataframe().reset_index()
    for name in table.select_dtypes("datetime"):
        table[name] = table[name].dt.strftime("%Y-%m-%d")
    return table.to_dict("records")


def _quantile_tables(forecast: xr.Dataset) -> list[Table]:
    dims = [name for name in (REGION, "scenario", "time") if name in forecast.dims]
    series: dict[str, list[dict[Any, Any]]] = {}
    for name, quantiles, _ in series_in(forecast):
        series.setdefault(name, []).extend(records_of(quantiles.to_dataset("quantile")))
    tables = []
    for name, rows in series.items():
        labels = {dim: [str(row[dim]) for row in rows] for dim in dims}
        figures = {"median": [_count(row[0.5]) for row in rows]}
        for band, (low, high) in _BANDS.items():
            figures[band] = [f"{_count(row[low])} to {_count(row[high])}" for row in rows]
        tables.append(Table(name, labels, figures))
    return tables


def _count(value: float) -> str:
    return f"{value:,.6g}" if value % 1 and abs(value) < 1e5 else f"{value:,.0f}"


def _latest_reproduction_numbers(forecast: xr.Dataset) -> list[str]:
    """Of each region. Only a forecast from counts has them."""
    if "date" not in forecast.dims:
        return []
    past, notes = records_of(forecast[[R + end for end in BOUNDS]]), []
    for label, row in {row.get(REGION): row for row in past if row[R] >= 0}.items():
        where = f" in {label}" if label else ""
        value, ends = value_and_interval(row[R], row[f"{R}_low"], row[f"{R}_high"], [1])
        notes.append(f"R{where} at {row['date']}: {value} (95%: {ends})")
    days = json.loads(forecast.attrs["settings"])["generation_time"]
    return [*notes, f"R rests on a generation time of {days:g} days; the forecast does not."]


def _about_scores(backtest: xr.Dataset) -> str:
    first, last = map(plain, backtest["origin"].to_index()[[0, -1]])
    count = backtest.sizes["origin"]
    dates = f"{count:,} dates, from {first} to {last}" if count > 1 else str(first)
    return (
        f"Forecasts were made at {dates}. WIS is the weighted interval score, of which less is "
        "better. Below 1, the relative WIS beats the flat baseline."
    )
