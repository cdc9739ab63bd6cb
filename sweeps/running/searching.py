"""Runs a sweep's search: each round grows the cube, and the conclusion is stored beside it."""

import json
import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.sweeps.definitions.plan import Plan, plan_for_layout
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.searches.rounds import Round, SweepSearch, in_rounds
from episweep.tracking import storage
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.cubes.joining import positions
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.cubes.reading import conclusion_path, open_cube
from episweep.tracking.exports.tables import csv_of

log = logging.getLogger("episweep")


class _ReplicasFailed(Exception):
    """No decision may rest on a round that is not whole."""


def run_search(plan: Plan, builder: CubeBuilder) -> list[dict[str, Any]]:
    """After the first round. Gives the search's conclusion, unless replicas failed."""

    def carry_out(work: Round) -> xr.Dataset:
        if work.layout.axes != plan.layout.axes:
            plan_for_layout(plan, work.layout)  # refuses impossible values
        log.info(f"Up to {work.layout.replicas:,} replicas at {work.points.sum():,} of the points.")
        builder.prepare(work.layout, work.points)
        builder.build()
        if builder.failures.count:
            raise _ReplicasFailed
        return _part_of(builder, work.layout)

    assert plan.sweep.search
    search: SweepSearch = plan.sweep.search.begin(plan.sweep, plan.layout)
    storage.delete(file := conclusion_path(builder.path, plan.sweep.search_key))
    try:
        rows = in_rounds(search, _part_of(builder, plan.layout), carry_out)
    except _ReplicasFailed:
        return []
    if rows:
        points, table = pd.DataFrame([row["point"] for row in rows]), pd.DataFrame(rows)
        table = pd.concat([points, table.drop(columns="point")], axis="columns")
        storage.write_bytes(file, csv_of(table))
    if plan.sweep.search.is_analysed:
        _keep_in_cube(rows, plan, builder)
    return rows


def _keep_in_cube(rows: list[dict[str, Any]], plan: Plan, builder: CubeBuilder) -> None:
    """With the definition that it answers, since a later run may give the cube another."""
    attrs = storage.stored_attributes(builder.path) or {}
    kept = {"definition": attrs["definition"], "parameters": plan.layout.identity.parameters}
    conclusion = json.dumps(kept | {"rows": rows})
    if attrs.get("conclusion") != conclusion:
        Cube(builder.path, builder.layout).set_attributes(attrs | {"conclusion": conclusion})


def _part_of(builder: CubeBuilder, wanted: Layout) -> xr.Dataset:
    """The part of the cube that a layout asks for, with its dimensions."""
    selection: dict[str, Any] = {}
    for dim, at in zip(builder.layout.dims, positions(builder.layout, wanted), strict=True):
        places = np.flatnonzero(at >= 0)[np.argsort(at[at >= 0])]
        selection[dim] = _compact(places) if dim in wanted.dims else places[0]
    part = open_cube(builder.path).isel(selection)
    return part if part["status"].dims == wanted.dims else part.transpose(*wanted.dims, ...)


def _compact(places: np.ndarray) -> slice | np.ndarray:
    """zarr reads a slice much faster than a list."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
