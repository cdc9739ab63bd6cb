"""Which replica and times to show, where the user has not said."""

import numpy as np
import xarray as xr

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.viewer.replay import recorded_times

_MOST_SEARCHED = 2000  # replicas


def one_replica(point: xr.Dataset, index: int | None = None) -> tuple[xr.Dataset, str]:
    """The replica asked for, or else the first that took off, with words that say which."""
    held = point["replica"].values
    if index is not None and index not in held:
        span = f"{held.min()} to {held.max()}" if len(held) > 1 else f"only {held[0]}"
        raise EpisweepError(f"There is no replica {index}. The cube has {span}.")
    point = point if index is None else point.sel(replica=[index])
    finished = np.flatnonzero(point["status"].values == Status.DONE)[:_MOST_SEARCHED]
    if not len(finished):
        what = "No replica of this point has" if index is None else f"Replica {index} has not"
        raise EpisweepError(f"{what} finished. Run the sweep again to complete it.")
    point = point.isel(replica=finished)
    row, why = _first_to_take_off(point) if len(finished) > 1 and "C" in point else (0, "")
    return point.isel(replica=row).load(), f"replica {point['replica'].values[row]}{why}"


def _first_to_take_off(point: xr.Dataset) -> tuple[int, str]:
    first, last = point["C"].isel(time=[0, -1]).transpose("time", "replica").values
    everyone = first + point["S"].isel(time=0).values if "S" in point else np.inf
    grew = (last > first) & ((last >= 10 * first) | (2 * last >= everyone + first))
    if (took_off := grew & (2 * last >= last.max())).any():
        return int(took_off.argmax()), ", the first that took off"
    return int(last.argmax()), ", the largest outbreak, since none took off"


def frame_times(replica: xr.Dataset, count: int, step: float) -> np.ndarray:
    """Up to `count` times, evenly from the start until the counts no longer change."""
    times = recorded_times(replica)
    curves = np.array([each.values for each in replica.values() if each.dims == ("time",)])
    changes = np.flatnonzero(np.diff(curves.reshape(-1, len(times))).any(axis=0))
    last = changes[-1] + 1 if len(changes) else len(times) - 1
    if count == 1:
        return times[[int(replica["I"].values.argmax() if "I" in replica else last)]]
    # Recorded times are round, and the cube vouches for their counts.
    if count <= last + 1 and replica.attrs.get("record_every", 1):
        return times[np.linspace(0, last, count).round().astype(int)]
    steps = np.unique(np.linspace(0, times[last] / step, count).round())
    return np.unique(np.minimum(steps * step, times[last]))
