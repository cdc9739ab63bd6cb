"""The chart of a cube's mean curves and their bands, for as many points as there is room for."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.curves import mean_and_band
from episweep.analysis.indexing.batches import Arrays
from episweep.analysis.indexing.chunks import (
    Block,
    Index,
    finished_batches,
    grouped_in,
    held,
    in_blocks,
)
from episweep.analysis.indexing.draws import has_draws, middle_of_draws
from episweep.analysis.indexing.groups import GROUP
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.selection import timings_at
from episweep.analysis.reports.parts import Chart, Series, explained, labelled
from episweep.analysis.reports.points import EVERYONE, Points, left_out
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.model import BY_GROUP

_FEWEST_TIMES = 100  # down to which times are left out before any point is
_MOST_IN_A_BAND, _BAND = 2000, (0.05, 0.95)  # as in the figures
_MOST_SPANS = 30
_MOST_EXTREMES = 16

Curve = tuple[str, int | None]
"""The name of an array, and the place of a group in it."""
Found = dict[Curve, np.ndarray]
"""At one point, the mean and the two bounds by time."""


def curve_chart(
    cube: xr.Dataset,
    asked: np.ndarray,
    telling: Sequence[np.ndarray],
    best: int | None,
    room: int,
) -> Chart | None:
    """Of at most `room` numbers. It keeps the `best` place, and the extremes of what is telling."""
    points, grouped = Points(cube), grouped_in(cube)
    arrays = [str(name) for name in cube.data_vars if "time" in cube[name].dims]
    names = {name.removesuffix(BY_GROUP) if name in grouped else name: name for name in arrays}
    if not names or not len(asked):
        return None
    layers: dict[int | None, str] = {None: EVERYONE} if len(grouped) < len(arrays) else {}
    layers |= dict(enumerate(map(str, cube[GROUP].values))) if grouped else {}
    has_band = cube.sizes.get("replica", 1) > 1 or has_draws(cube)

    a_time = len(names) * len(layers) * (3 if has_band else 1)  # numbers, at one point
    times = _times(cube.sizes["time"], room // a_time, len(asked))
    places, grid = points.kept(asked, telling, max(room // (a_time * len(times)), 1))
    first = best if best is not None and len(grid) == len(asked) else points.middle(grid)
    places = np.union1d(places, [first if best is None else best])

    curves = [(n, g) for n in arrays for g in layers if (g is not None) == (n in grouped)]
    stacks = {
        name: np.full((3, len(layers), len(places), len(times)), np.nan, "f4") for name in names
    }
    for row, found in _measured(cube, points, places, curves, times):
        for (name, group), values in found.items():
            own = name if group is None else name.removesuffix(BY_GROUP)
            stacks[own][:, list(layers).index(group), row] = values

    runs = "replicas of all draws" if has_draws(cube) else "replicas"
    about = f"The mean, and the band that holds 90% of the {runs}." if has_band else ""
    series = [
        Series(
            name,
            explained(name, cube[names[name]]),
            about,
            mean,
            [("90% of replicas", low, high)] if has_band else [],
            cube["time"].values[times].tolist(),
        )
        for name, (mean, low, high) in sorted(stacks.items(), key=lambda each: each[0] != "I")
        if np.isfinite(mean).any()
    ]
    keys = points.keys(places, list(layers.values()) if grouped else [])
    notes = left_out(len(places), len(asked), "each main quantity")
    if len(times) < cube.sizes["time"]:
        notes.append(f"{len(times):,} of the {cube.sizes['time']:,} recorded times are drawn.")
    by_choice = sorted(keys, key=lambda key: (key.name != SCENARIO, len(key.texts)))
    chart = Chart(
        "curves",
        "Curves",
        "curves",
        keys,
        series,
        row=int(places.searchsorted(first)),
        compare=next((key.name for key in by_choice if key.dim != "point"), ""),
        time_label=labelled("time", cube["time"].attrs.get("unit", "")),
        together=[name for name in "SEIR" if name in names],
        spans=_spans(cube, points, places) * len(layers),
        names_peaks=True,
        notes=notes,
    )
    return chart if series else None


def _times(count: int, room: int, points: int) -> np.ndarray:
    """The places of those that are drawn. `room` is for all the points' times together."""
    fewest = min(_FEWEST_TIMES, max(room // min(points, _MOST_EXTREMES), 2))
    needed = 1 if count * points <= room else math.ceil(count / max(room // points - 1, 1))
    step = min(needed, max(count // fewest, 1))
    return np.union1d(np.arange(0, count, step), [count - 1])


def _measured(
    cube: xr.Dataset, points: Points, places: np.ndarray, curves: list[Curve], times: np.ndarray
) -> Iterator[tuple[int, Found]]:
    """For each row. Blocks of points are jobs, and so is each point that pools draws."""
    along = points.indices(places)
    indices = [tuple(int(each[row]) for each in along.values()) for row in range(len(places))]
    names = list(dict.fromkeys(name for name, _ in curves))
    if has_draws(cube):
        wanted = cube[[*names, "status"]]
        each = (wanted.isel(dict(zip(along, index, strict=True))) for index in indices)
        yield from enumerate(results_of(partial(_pooled, one, curves, times) for one in each))
        return
    rows = {index: row for row, index in enumerate(indices)}
    for found in in_blocks(partial(_in_block, rows, curves, times), cube, names):
        yield from found.items()


def _pooled(point: xr.Dataset, curves: list[Curve], times: np.ndarray) -> Found:
    point, found = held(point), {}
    for name, group in curves:
        if drawn := mean_and_band(_of_group(point, [name], group), name, has_band=True):
            found[name, group] = np.vstack(drawn)[:, times]  # type: ignore[arg-type]
    return found


def _in_block(
    rows: dict[Index, int], curves: list[Curve], times: np.ndarray, block: Block, arrays: xr.Dataset
) -> dict[int, Found]:
    cuts = list(block.values())
    within = {
        tuple(k - cut.start for k, cut in zip(index, cuts, strict=True)): row
        for index, row in rows.items()
        if all(cut.start <= k < cut.stop for k, cut in zip(index, cuts, strict=True))
    }
    if not within:
        return {}
    arrays, found = held(arrays), {row: Found() for row in within.values()}
    for group in dict.fromkeys(group for _, group in curves):
        names = [name for name, own in curves if own == group]
        for index, batches in finished_batches(_of_group(arrays, names, group), names):
            if index in within:
                bands = _bands(batches, times)
                found[within[index]] |= {(name, group): each for name, each in bands.items()}
    return found


def _of_group(arrays: xr.Dataset, names: list[str], group: int | None) -> xr.Dataset:
    arrays = arrays[[*names, "status"] if "status" in arrays else names]
    return arrays if group is None else arrays.isel({GROUP: group}, drop=True)


def _bands(batches: Iterable[Arrays], times: np.ndarray) -> Arrays:
    """Of all the curves of one point, in one pass. Empty if no replica has finished."""
    total, count, kept, names = 0.0, 0, [], []
    for batch in batches:
        names, values = list(batch), np.stack([each[:, times] for each in batch.values()], axis=1)
        kept.append(values[: max(_MOST_IN_A_BAND - count, 0)].copy())
        total, count = total + values.sum(axis=0, dtype=float), count + len(values)
    if not count:
        return {}
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(np.concatenate(kept), _BAND, axis=0)
    return dict(zip(names, np.stack([total / count, low, high], axis=1).astype("f4"), strict=True))


def _spans(
    cube: xr.Dataset, points: Points, places: np.ndarray
) -> list[list[tuple[str, float, float]]]:
    """Of the changes that go by the clock. Too many to tell apart are left out."""
    if "changes" not in cube.attrs:
        return []
    fixed = json.loads(cube.attrs["parameters"]) | middle_of_draws(cube)
    swept, end = points.values(places), float(cube["time"][-1])
    found = []
    for row in range(len(places)):
        values = fixed | {name: each[row : row + 1].item() for name, each in swept.items()}
        spans = [
            (timing.change.name, float(max(start, 0)), float(min(stop, end)))
            for timing in timings_at(cube.attrs, values)
            for _, start, stop in timing.spans(end)
            if stop >= 0
        ]
        found.append(spans if len(spans) <= _MOST_SPANS else [])
    return found
