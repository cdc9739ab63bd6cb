"""Opens a stored cube, and reports how whole it is."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.cubes.damage import damaged_among
from episweep.tracking.cubes.guarded import DamagedResults, GuardedStore, Pinned, pin_of
from episweep.tracking.storage.backend import SEAL


def open_cube(path: str | os.PathLike[str]) -> xr.Dataset:
    """A sweep's results with dimensions (*axes, replica, time), read as they are used.

    Replicas that are not finished are NaN, and `status` says why. Reading a damaged part raises.
    """
    return cube_and_dataset(path)[1]


def cube_and_dataset(path: str | os.PathLike[str]) -> tuple[Cube, xr.Dataset]:
    """A cube that grows while it is being opened is opened again."""
    while True:
        before = _attributes(path)
        try:
            return _with_dataset(*_open(path))
        except (EpisweepError, ValueError, FileNotFoundError):
            if _attributes(path) == before:
                raise


def _attributes(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any] | None]:
    place = storage.current_place(storage.normalised(path))
    return place, storage.stored_attributes(place)


def _with_dataset(cube: Cube, attrs: dict[str, Any]) -> tuple[Cube, xr.Dataset]:
    layout = cube.layout
    opened = Pinned(cube.chunks, layout.arrays, pin_of(attrs), storage.unsettled_growth(cube.path))
    store = GuardedStore(storage.zarr_store(cube.path), opened)
    dataset = xr.open_zarr(store, consolidated=False, chunks=None, zarr_format=3)
    # In the sweep's order, where zarr lists them in any.
    swept = [name for axis in layout.axes for name in axis.names]
    dataset = dataset[[*swept, *layout.curves, *layout.summaries, "status"]]
    dataset.attrs = {key: value for key, value in attrs.items() if key != "chunks"}
    dataset.encoding["source"] = cube.path
    return cube, dataset


def count_replicas(path: str | os.PathLike[str]) -> dict[str, Any]:
    """How many replicas are done, pending, failed, skipped and damaged. Reads every chunk."""
    cube, attrs = _open(path)
    counts = dict.fromkeys([*(status.name.lower() for status in Status), "damaged"], 0)
    regions = list(cube.layout.regions())
    for _, found in cube.chunks.statuses(regions):
        for status in Status if found is not None else ():
            counts[status.name.lower()] += int(np.sum(found == status))
    for region, damaged in damaged_among(cube.chunks, regions):
        counts["damaged"] += int(damaged.sum())
        counts["done"] -= int((damaged & cube.chunks.marked_done(region)).sum())
    return {
        "cube": os.fspath(path),
        "model": attrs["model"],
        "seed": attrs["seed"],
        "t_max": cube.layout.identity.t_max,
        "points": cube.layout.points,
        "replicas": cube.layout.replicas,
        **counts,
    }


def refuse_damaged(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The counts of a cube's replicas, if none is damaged."""
    counts = count_replicas(path)
    if counts["damaged"]:
        raise DamagedResults(
            f"{counts['damaged']:,} replicas of {path} are damaged. Run its sweep again to repair "
            "them, or copy the cube again."
        )
    return counts


def _open(path: str | os.PathLike[str]) -> tuple[Cube, dict[str, Any]]:
    place, attrs = _attributes(path)
    if attrs is None and storage.read_bytes(f"{place}/status/{SEAL}"):
        raise EpisweepError(
            f"{path} is damaged: its {SEAL} is missing or has lost the cube's attributes. Copy "
            "that file again. Plain xarray can still read the arrays."
        )
    if attrs is None:
        raise EpisweepError(f"There is no cube at {path}. {_advice(Path(path))}")
    return Cube.open(place, attrs), attrs


def _advice(path: Path) -> str:
    name = f"{path.name.removesuffix('.toml').removesuffix('.zarr')}.zarr"
    for guess in (path.parent / name, Path("results", name)):
        if guess != path and guess.is_dir():
            return f"Did you mean {guess}?"
    return "Cubes are named like results/NAME.zarr."
