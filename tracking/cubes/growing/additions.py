"""What a user has added to a cube, carried over to the cube that takes its place."""

import itertools
import json
from typing import Any

import numpy as np

from episweep.tracking import storage
from episweep.tracking.cubes.chunks import Files
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.storage.backend import SEAL

_OWN_ATTRIBUTES = ("_FillValue", "coordinates")
_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()


def carry_over(path: str, old: Layout, draft: str, new: Layout) -> str:
    """Copy files, arrays and the arrays' attributes. Returns a note if any had to move.

    An array that no longer fits the cube goes to a group, with the coordinates that it had.
    """
    own, files = set(old.arrays), storage.files_in(path)
    added = [file for file in files if not _is_own(file, own)]
    entries = {_entry(file) for file in added} - own
    misfits = _misfits(path, entries, old, new)
    group = next(name for k in itertools.count(1) if (name := f"earlier-{k}") not in entries)
    moves = {file: f"{group}/{file}" if _entry(file) in misfits else file for file in added}
    storage.copy_files(path, draft, moves)
    keys = [f"{name}/{SEAL}" for name in own.intersection(new.arrays)]
    fresh = {k: v for k, v in zip(keys, storage.read_files(draft, keys), strict=True) if v}
    merged = with_attributes_of(path, fresh)
    storage.write_files(draft, {key: merged[key] for key in fresh if merged[key] != fresh[key]})
    if not misfits:
        return ""
    coordinates = {file: f"{group}/{file}" for file in files if _entry(file) in old.coordinates()}
    storage.copy_files(path, draft, coordinates)
    storage.write_bytes(f"{draft}/{group}/{SEAL}", _GROUP)
    return (
        f"What you added to the cube no longer fits it: {', '.join(sorted(misfits))}. It is kept "
        f"in a group: xarray.open_zarr({path!r}, group={group!r}, consolidated=False)."
    )


def has_misfits(path: str, old: Layout, new: Layout) -> bool:
    return bool(_misfits(path, set(storage.names_in(path)) - {*old.arrays, SEAL}, old, new))


def with_attributes_of(path: str, files: Files) -> Files:
    """New descriptions, with the attributes that a user has given the arrays of this cube."""
    keys, merged = [key for key in files if key.endswith(SEAL)], dict(files)
    for key, content in zip(keys, storage.read_files(path, keys), strict=True):
        old, new = _parsed(content).get("attributes", {}), _parsed(files[key])
        kept = new["attributes"] | {k: v for k, v in old.items() if k not in _OWN_ATTRIBUTES}
        if kept != new["attributes"]:
            merged[key] = json.dumps(new | {"attributes": kept}).encode()
    return merged


def _misfits(path: str, entries: set[str], old: Layout, new: Layout) -> set[str]:
    changed = _changed_dimensions(old, new) if entries else set()
    return {e for e in entries if e in new.arrays or changed & set(_dimensions(f"{path}/{e}"))}


def _entry(file: str) -> str:
    return file.partition("/")[0]


def _is_own(file: str, arrays: set[str]) -> bool:
    entry, _, rest = file.partition("/")
    if entry in arrays:
        return rest.startswith(("c/", "zarr."))  # also what a crash left half written
    return file.startswith("zarr.") and file.endswith((".json", ".part", ".partial"))


def _changed_dimensions(old: Layout, new: Layout) -> set[str]:
    """All of them, if the results are others."""
    now = new.coordinates() if old.identity == new.identity else {}
    return {
        dim
        for name, (dim, values) in old.coordinates().items()
        if name not in now or not np.array_equal(values, now[name][1])
    }


def _parsed(description: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(description or b"{}"))
    except (ValueError, TypeError):
        return {}


def _dimensions(array: str) -> list[str]:
    return _parsed(storage.read_bytes(f"{array}/{SEAL}")).get("dimension_names") or []
