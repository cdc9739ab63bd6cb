"""A forecast as the table that the forecast hubs take."""

import json

import pandas as pd
import xarray as xr

from episweep.errors import EpisweepError


def hub_table(forecast: xr.Dataset, location: str, targets: dict[str, str]) -> pd.DataFrame:
    """Horizon 0 is the first interval that was not observed, and it ends on the reference date."""
    if forecast["time"].dtype.kind != "M":
        raise EpisweepError("The hubs' table needs dates, and these observations have none.")
    parts = []
    for name in json.loads(forecast.attrs["observed"]):
        rows = forecast[name].dropna("time").to_dataframe("value").reset_index()
        dates = rows["time"].dt.strftime("%Y-%m-%d")
        columns = {
            "reference_date": dates.min(),
            "horizon": dates.rank(method="dense").astype(int) - 1,
        }
        columns |= {
            "target": targets.get(name, name),
            "target_end_date": dates,
            "location": location,
        }
        columns |= {
            "output_type": "quantile",
            "output_type_id": rows["quantile"],
            "value": rows["value"],
        }
        if "scenario" in rows:
            columns["scenario_id"] = rows["scenario"]
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)
