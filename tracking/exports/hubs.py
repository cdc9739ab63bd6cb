"""A forecast as the table that the forecast hubs take."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.forecasts.results import series_in
from episweep.analysis.forecasts.scores import REGION
from episweep.errors import EpisweepError, unknown, warn


def hub_table(
    forecast: xr.Dataset, location: str | Mapping[str, str], targets: dict[str, str]
) -> pd.DataFrame:
    """Horizon 0 is the first interval that no series has observed. Its end is the reference.

    With regions, `location` has the codes of those that are not to go by their labels.
    """
    series = list(series_in(forecast))
    if strange := targets.keys() - (names := dict.fromkeys(name for name, *_ in series)):
        raise unknown("series", min(strange), names)
    if forecast["time"].dtype.kind != "M":
        raise EpisweepError("The hubs' table needs dates, and these observations have none.")
    reference, parts = max(each["time"].to_index().min() for _, each, _ in series), []
    for name, quantiles, reports in series:
        rows = quantiles.to_dataframe("value").reset_index()
        if (rows["value"] < 0).any():
            warn(f"The hubs take no negative values, so those of {name} are written as 0.")
        label = quantiles[REGION].item() if REGION in quantiles.coords else ""
        subject = f"{name} in {label}" if label else name
        columns = {
            "reference_date": f"{reference:%Y-%m-%d}",
            "horizon": _horizons(subject, rows["time"], reports["times"][-1], reference),
            "target": targets.get(name, name),
            "target_end_date": rows["time"].dt.strftime("%Y-%m-%d"),
            "location": location if isinstance(location, str) else location.get(label, label),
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
