"""How good forecasts were, beside the forecast hubs' flat baseline."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.interface.tables import NONE, Table

LEVELS = np.array([0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99])
"""The forecast hubs' quantiles."""
REGION = "region"
DEFEAT = "This forecast lost to the flat baseline in its backtest"

_PATHS = 10_000  # of the flat baseline
_BANDS = {"50": (0.25, 0.75), "90": (0.05, 0.95), "95": (0.025, 0.975)}
_MOST_NAMED = 5


def weighted_interval_score(
    quantiles: np.ndarray, observed: np.ndarray, levels: np.ndarray = LEVELS
) -> np.ndarray:
    """Twice the mean pinball loss, over the last dimension. Less is better."""
    excess = np.asarray(observed)[..., None] - quantiles
    return 2 * np.maximum(levels * excess, (levels - 1) * excess).mean(axis=-1)


def flat_baseline(
    past: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    lengths: np.ndarray | None = None,
    is_total: bool = False,
) -> np.ndarray:
    """The hubs' baseline: the last value, plus for each step one past change, up or down alike.

    Of a running total it continues the rises so. Counts are first brought to periods of one
    length, by the `lengths` of the past ones and those to come.
    """
    shares = np.ones(len(past) + steps) if lengths is None else lengths / lengths[-1]
    counts = np.diff(past) / shares[1 : len(past)] if is_total else past / shares[: len(past)]
    changes = np.diff(counts) if len(counts) > 1 else np.zeros(1)
    walks = rng.choice(np.append(changes, -changes), (steps, _PATHS // 2)).cumsum(axis=0)
    paths = (counts[-1] + np.hstack([walks, -walks])) * shares[-steps:, None]
    if is_total:
        paths = past[-1] + paths.clip(0).cumsum(axis=0)
    quantiles = np.quantile(paths, LEVELS, axis=1).T
    return quantiles.clip(0) if past.min() >= 0 else quantiles


def backtest_of(
    names: list[str], origins: Any, observed: np.ndarray, model: np.ndarray, baseline: np.ndarray
) -> xr.Dataset:
    """The arrays are by series, origin and horizon, and the two forecasts by quantile too."""
    dims = ("series", "origin", "horizon")
    arrays: dict[str, Any] = {
        "observed": (dims, observed),
        "forecast": ((*dims, "quantile"), model),
    }
    for prefix, each in (("", model), ("baseline_", baseline)):
        arrays[f"{prefix}wis"] = dims, weighted_interval_score(each, observed)
        for name, ends in _BANDS.items():
            low, high = (each[..., LEVELS.tolist().index(end)] for end in ends)
            inside = np.where(np.isnan(observed), np.nan, (low <= observed) & (observed <= high))
            arrays[f"{prefix}inside_{name}"] = dims, inside
    horizons = np.arange(1, observed.shape[-1] + 1)
    return xr.Dataset(
        arrays, dict(zip(dims, (names, origins, horizons), strict=True))
    ).assign_coords(quantile=LEVELS)


def reports_in(
    values: np.ndarray,
    periods: tuple[np.ndarray, np.ndarray],
    wanted: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The values of the periods with these ends and lengths, or NaN.

    A count that covers a gap too is not what was forecast.
    """
    places = periods[0].round(9).searchsorted(wanted[0].round(9)).clip(max=len(values) - 1)
    is_same = np.isclose(np.array(periods)[:, places], wanted, rtol=0, atol=1e-9).all(axis=0)
    return np.where(is_same, values[places], np.nan)


def mean_scores(backtest: xr.Dataset, over: list[str]) -> pd.DataFrame:
    """With `relative_wis`, the model's WIS over the baseline's, and the number `scored`."""
    scores = backtest.drop_vars(["observed", "forecast", "quantile"])
    means = scores.mean(over).assign(scored=scores["wis"].count(over))
    order = [name for name in (REGION, "series", "horizon") if name in means.dims]
    table = means.to_dataframe(order)
    return table.assign(relative_wis=table["wis"] / table["baseline_wis"].replace(0, np.nan))


def defeats(backtest: xr.Dataset) -> list[str]:
    """A warning, if any series lost to the baseline."""
    relative = mean_scores(backtest, ["origin", "horizon"])["relative_wis"]
    if (lost := relative[relative > 1].sort_values(ascending=False)).empty:
        return []
    named = [f"{ratio:.2f} for {_name(key)}" for key, ratio in lost.items()]
    more = f", and above 1 in {len(named) - _MOST_NAMED} more" if named[_MOST_NAMED:] else ""
    share = f", in {len(lost)} of {len(relative)} series" if len(relative) > 1 else ""
    return [f"{DEFEAT}{share}. Its relative WIS is {', '.join(named[:_MOST_NAMED])}{more}."]


def score_tables(backtest: xr.Dataset) -> Iterator[Table]:
    """For each series, a row for each horizon and one for all."""
    by_horizon, overall = (mean_scores(backtest, ["origin", *more]) for more in ([], ["horizon"]))
    bands = [band for band in _BANDS if f"inside_{band}" in backtest]  # older files lack one
    for key, last in overall.iterrows():
        rows: Any = pd.concat([by_horizon.loc[key], last.to_frame("all").T])

        def cells(name: str, form: str, rows: pd.DataFrame = rows) -> list[str]:
            return [NONE if np.isnan(value) else format(value, form) for value in rows[name]]

        figures = {
            "Scored": cells("scored", ",.0f"),
            "Mean WIS": cells("wis", ",.1f"),
            "Baseline's": cells("baseline_wis", ",.1f"),
            "Relative": cells("relative_wis", ".2f"),
            **{f"In {band}%": cells(f"inside_{band}", ".0%") for band in bands},
        }
        yield Table(_name(key), {"Horizon": list(map(str, rows.index))}, figures)


def _name(key: Any) -> str:
    return f"{key[1]} in {key[0]}" if isinstance(key, tuple) else key
