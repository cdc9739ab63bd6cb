"""Opens a stored cube, and reports how whole it is."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.cube import Cube, DamagedResults
from episweep.tracking.cubes.guarded import GuardedStore
from episweep.tracking.storage.backend import SEAL


def open_cube(path: str | os.PathLike[str]) -> xr.Dataset:
    """A sweep's results with dimensions (*axes, replica, time), read as they are used.

    Replicas that are not finished are NaN, and `status` says why. Reading a damaged part raises.
    """
    cube, attrs = _open(path)
    layout = cube.layout
    store = GuardedStore(storage.zarr_store(cube.path), cube, attrs)
    dataset = xr.open_zarr(store, consolidated=False, chunks=None, zarr_format=3)
    # In the sweep's order, where zarr lists them in any.
    swept = [name for axis in layout.axes for name in axis.names]
    return dataset[[*swept, *layout.curves, *layout.summaries, "status"]].assign_attrs(attrs)


def count_replicas(path: str | os.PathLike[str]) -> dict[str, Any]:
    """How many replicas are done, pending, failed, skipped and damaged. Reads every chunk."""
    cube, attrs = _open(path)
    counts: Counter[str] = Counter()
    for region in cube.layout.regions():
        block, damaged = cube.inspect(region)
        for status in Status:
            counts[status.name.lower()] += int(np.sum((block.status == status) & ~damaged))
        counts["damaged"] += int(damaged.sum())
    return {
        "cube": os.fspath(path),
        "model": attrs["model"],
        "seed": attrs["seed"],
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
    place = storage.current_place(storage.normalised(path))
    attrs = storage.stored_attributes(place)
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
