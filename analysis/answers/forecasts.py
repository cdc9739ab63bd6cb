"""The answer of a forecast or a backtest."""

import xarray as xr

from episweep.analysis.interface.answers import Answer


def answer_of_forecast(forecast: xr.Dataset) -> Answer:
    return Answer(f"A {'backtest' if 'origin' in forecast.dims else 'forecast'}.")
