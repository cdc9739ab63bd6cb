"""A forecast as the table that the forecast hubs take."""

import json

import pandas as pd
import xarray as xr

from episweep.errors import EpisweepError, unknown


def hub_table(forecast: xr.Dataset, location: str, targets: dict[str, str]) -> pd.DataFrame:
    """Horizon 0 is the first interval that no series has observed. Its end is the reference."""
    if strange := targets.keys() - forecast.keys():
        raise unknown("series", min(strange), map(str, forecast))
    if forecast["time"].dtype.kind != "M":
        raise EpisweepError("The hubs' table needs dates, and these observations have none.")
    series = {
        name: forecast[name].dropna("time").to_dataframe("value").reset_index()
        for name in json.loads(forecast.attrs["observed"])
    }
    reference, parts = max(rows["time"].min() for rows in series.values()), []
    for name, rows in series.items():
        dates, earlier = rows["time"].dt.strftime("%Y-%m-%d"), rows["time"] < reference
        columns = {
            "reference_date": f"{reference:%Y-%m-%d}",
            "horizon": dates.rank(method="dense").astype(int) - 1 - dates[earlier].nunique(),
            "target": targets.get(name, name),
            "target_end_date": dates,
            "location": location,
            "output_type": "quantile",
            "output_type_id": rows["quantile"],
            "value": rows["value"],
        }
        if "scenario" in rows:
            columns["scenario_id"] = rows["scenario"]
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)
