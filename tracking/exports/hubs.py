"""A forecast as the table that the forecast hubs take."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from episweep.errors import EpisweepError, unknown, warn


def hub_table(forecast: xr.Dataset, location: str, targets: dict[str, str]) -> pd.DataFrame:
    """Horizon 0 is the first interval that no series has observed. Its end is the reference."""
    if strange := targets.keys() - forecast.keys():
        raise unknown("series", min(strange), map(str, forecast))
    if forecast["time"].dtype.kind != "M":
        raise EpisweepError("The hubs' table needs dates, and these observations have none.")
    observed = json.loads(forecast.attrs["observed"])
    series = {
        name: forecast[name].dropna("time").to_dataframe("value").reset_index() for name in observed
    }
    reference, parts = max(rows["time"].min() for rows in series.values()), []
    for name, rows in series.items():
        if (rows["value"] < 0).any():
            warn(f"The hubs take no negative values, so those of {name} are written as 0.")
        columns = {
            "reference_date": f"{reference:%Y-%m-%d}",
            "horizon": _horizons(name, rows["time"], observed[name]["times"][-1], reference),
            "target": targets.get(name, name),
            "target_end_date": rows["time"].dt.strftime("%Y-%m-%d"),
            "location": location,
            "output_type": "quantile",
            "output_type_id": rows["quantile"],
            "value": rows["value"].clip(lower=0),
        }
        if "scenario" in rows:
            columns["scenario_id"] = rows["scenario"]
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)


def _horizons(name: str, dates: pd.Series, last_report: str, reference: pd.Timestamp) -> pd.Series:
    """The series' own steps from the reference to each date, or days if those are not whole."""
    known = pd.DatetimeIndex([last_report, *dates.unique()])
    days = (dates - reference).dt.days
    horizons = days / np.gcd.reduce(np.diff((known - reference).days))
    if (
        every := known.append(pd.DatetimeIndex([reference]))
    ).is_month_end.all() or every.day.nunique() == 1:
        months = 12 * (dates.dt.year - reference.year) + dates.dt.month - reference.month
        horizons = months / np.gcd.reduce(np.diff(12 * known.year + known.month))
    if (horizons % 1).any():
        warn(
            f"The horizons of {name} count days, since its dates lie no whole number of its steps "
            f"from the reference date, {reference:%Y-%m-%d}."
        )
        horizons = days
    if horizons.max() < 0:
        warn(f"{name} is so far behind that all its horizons are below 0. Forecast more steps.")
    return horizons.astype(int)
