"""Writes a cube as a tidy table or as netCDF, a chunk at a time; or its estimates."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.indexing.chunks import grouped_in
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.selection import selected, within_and_among
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import BY_GROUP
from episweep.tracking.exports.tables import csv_of, table_of, write_table

FORMATS = {"csv": ".csv", "parquet": ".parquet", "netcdf": ".nc"}
_AT_A_TIME = 16  # chunks


def export(
    cube: xr.Dataset,
    file: Path,
    summaries: bool = False,
    estimates: bool = False,
    select: Sequence[str] = (),
) -> None:
    """A row for each finished replica and time; for each replica; or for each point."""
    suffix = file.suffix.lower()
    if suffix not in FORMATS.values():
        raise EpisweepError(f"Cannot tell the format of {file}: end it in .csv, .parquet or .nc.")
    draft = file.with_name(f".{file.stem}.part{suffix}")
    try:
        draft.touch()  # so that a wrong folder is told before the work
        if estimates:
            _write_estimates(cube, draft, select)
        else:
            _write_replicas(selected(cube, select), draft, summaries)
        draft.replace(file)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _write_estimates(cube: xr.Dataset, file: Path, select: Sequence[str]) -> None:
    from episweep.analysis.overview import all_estimates

    before, after = within_and_among(cube, select)
    found = selected(all_estimates(selected(cube, before)), after).assign_attrs(cube.attrs)
    if file.suffix == ".nc":
        found.to_netcdf(file, engine="h5netcdf")
    else:
        write_table([table_of(found)], file, cube.attrs)


def _write_replicas(cube: xr.Dataset, file: Path, summaries: bool) -> None:
    curves = [name for name in cube.data_vars if "time" in cube[name].dims]
    if summaries or not curves:
        cube = cube.drop_dims(["time", "group"] if grouped_in(cube) else "time", errors="ignore")
    elif file.suffix != ".nc":
        cube = cube[[*curves, "status"]]
    parts = (cube.isel(chunk) for chunk in _chunks(cube))
    if file.suffix == ".nc":
        _write_netcdf(cube, file)
    elif file.suffix == ".parquet":
        write_table(_few_at_a_time(partial(_tidy, part) for part in parts), file, cube.attrs)
    else:
        jobs = (partial(_as_csv, part, number == 0) for number, part in enumerate(parts))
        with file.open("wb") as stream:
            stream.writelines(_few_at_a_time(jobs))


def _few_at_a_time(jobs: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    """Their results are large, and wait in memory until they are written."""
    while some := list(itertools.islice(jobs, _AT_A_TIME)):
        yield from results_of(some)


def _as_csv(chunk: xr.Dataset, header: bool) -> bytes:
    return csv_of(_tidy(chunk), header)


def _chunks(cube: xr.Dataset) -> Iterator[dict[str, slice]]:
    status = cube["status"]
    cuts = [
        [slice(k * size, (k + 1) * size) for k in range(math.ceil(length / size))]
        for length, size in zip(status.shape, _chunk_shape(cube, status), strict=True)
    ]
    return (
        dict(zip(map(str, status.dims), chunk, strict=True)) for chunk in itertools.product(*cuts)
    )


def _chunk_shape(cube: xr.Dataset, array: xr.DataArray) -> tuple[int, ...]:
    """As the cube is stored. That goes by name, so it holds after a selection too."""
    stored: dict[Any, int] = {}
    for each in cube.data_vars.values():
        stored |= each.encoding.get("preferred_chunks", {})
    return tuple(min(stored.get(dim, size), size) for dim, size in array.sizes.items())


def _tidy(chunk: xr.Dataset) -> pd.DataFrame:
    for name in grouped_in(chunk):  # a column for each group
        stem, curve = name.removesuffix(BY_GROUP), chunk[name]
        each = {
            f"{stem}[{group}]": curve.sel(group=group, drop=True) for group in curve["group"].values
        }
        chunk = chunk.drop_vars(name).assign(each)
    chunk = chunk if "group" in chunk["status"].dims else chunk.drop_vars("group", errors="ignore")
    dims = [*chunk["status"].dims, *(["time"] if "time" in chunk.dims else [])]
    table = chunk.to_dataframe(dim_order=dims).reset_index()
    outputs = [name for name in chunk.data_vars if name != "status"]
    labels = [
        name for name in table if name not in chunk.data_vars and name not in ("replica", "time")
    ]
    table = table.loc[
        table["status"] == Status.DONE, [*labels, *dims[len(chunk["status"].dims) - 1 :], *outputs]
    ]
    counts = [name for name in outputs if np.dtype(chunk[name].encoding.get("dtype")).kind == "i"]
    return table.astype(dict.fromkeys(counts, "Int64"))


def _write_netcdf(cube: xr.Dataset, file: Path) -> None:
    import h5netcdf

    names = [str(name) for name in cube.data_vars]
    cube.drop_vars(names).drop_encoding().to_netcdf(file, engine="h5netcdf")
    extra = " ".join(str(name) for name in cube.coords if name not in cube.dims)
    with h5netcdf.File(file, "a") as target:
        for name in names:
            source = cube[name]
            variable = target.create_variable(
                name,
                source.dims,
                source.dtype,
                chunks=_chunk_shape(cube, source),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
                fillvalue=np.nan if source.dtype.kind == "f" else None,
            )
            variable.attrs.update(source.attrs | ({"coordinates": extra} if extra else {}))
            for chunk in _chunks(cube):
                place = tuple(chunk.get(str(dim), slice(None)) for dim in source.dims)
                variable[place] = source.isel(chunk).values
