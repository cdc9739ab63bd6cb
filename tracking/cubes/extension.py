"""Makes a cube ready for a sweep: new, as it stands, or grown to hold more points and replicas.

A cube grows in place, or by a copy whose chunks are cut anew. What a user has added to it is
carried over. Nothing changes for a reader until the growth is committed, and a crash at any moment
leaves either the old cube or the new one whole.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np

from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, option, warn
from episweep.tracking import storage
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.chunks import Chunks, Files, Marks
from episweep.tracking.cubes.cube import Cube, DamagedLayout, attribute_files, metadata_files
from episweep.tracking.cubes.joining import joined, kernel_has_changed, positions, widened
from episweep.tracking.cubes.layout import Layout, Region, shape_of
from episweep.tracking.storage.backend import ZARR_JSON

# Chunks are cut anew once they are this many times too small. The cube has then grown about as
# many times, so all copies together still cost in proportion to what was added.
_OUTGROWN = 4
_REGIONS_A_JOB = 2  # few, since the answers to many jobs may be waiting in memory
_OWN_ATTRIBUTES = ("_FillValue", "coordinates")
_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()

_Overlap = tuple[Region, tuple[np.ndarray, ...], tuple[np.ndarray, ...]]
"""An old region, some places in it, and their places in a new region."""


@dataclass(frozen=True)
class Staged:
    """A cube that can be read and written, though it may be a draft until it is committed."""

    cube: Cube
    path: str
    attrs: Mapping[str, Any]
    note: str = ""
    is_current: bool = False
    """Whether `attrs` are stored already."""
    is_blank: bool = False
    """Whether it is new, so that no status needs reading."""
    growth: Files = field(default_factory=dict)
    """Its new descriptions, if it grows in place."""
    marks: Marks = field(default_factory=dict)
    """The status of the regions that it gains in place, which a `Writer` may still alter."""

    def commit(self) -> Cube:
        if self.growth:
            self.cube.chunks.update_statuses([*self.marks.values()])  # where no reader looks yet
            storage.grow(self.path, self.growth | attribute_files(self.attrs))
        elif not self.is_current:
            self.cube.set_attributes(self.attrs)
        if self.cube.path != self.path:
            storage.settle_draft(self.path)
        if self.note:
            warn(self.note)
        return Cube(self.path, self.cube.layout)


def cube_for(
    path: str, wanted: Layout, attrs: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Staged:
    """The cube for the path, holding at least the wanted layout. Needs the lock."""
    storage.settle_draft(path)
    stored = storage.stored_attributes(path)
    if stored is None:
        if not storage.backend_of(path).is_vacant(path):
            raise EpisweepError(
                f"{path} exists and is not a cube. Choose another name or {option('out')}."
            )
        return Staged(Cube.create(storage.draft_of(path), wanted), path, attrs, is_blank=True)
    # A fit's cube holds its best parameters so far, and is derived from its study.
    is_outdated = "fit" in attrs and stored["identity"] != attrs["identity"]
    try:
        cube = Cube.open(path, stored)
    except DamagedLayout:
        is_same = stored["identity"] == attrs["identity"] or (
            wanted.identity.changes and provenance.identity_in(stored) == wanted.identity
        )
        if not is_outdated and not (is_same and stored["checksum"] == attrs["checksum"]):
            raise
        chunks = tuple(json.loads(stored.get("chunks", "[]"))) if not is_outdated else None
        cube = Cube.create(path, replace(wanted, stored_chunks=chunks))
    if is_outdated or is_superseded(cube, wanted):
        return _draft(cube, wanted, provenance.refreshed(stored, attrs) | dict(attrs))
    view = widened(cube.layout, wanted, defaults)
    layout = joined(cube.layout, wanted, defaults, path)
    attrs = provenance.refreshed(stored, attrs)
    if view is not cube.layout:
        layout = replace(layout, stored_chunks=None)
        return _grown(cube, view, layout, provenance.with_new_identity(attrs, layout))
    if layout.shape != cube.layout.shape:
        return _grown(cube, view, layout, attrs)
    attrs |= provenance.structure(layout)
    return Staged(cube, path, attrs, is_current=attrs == stored)


def stored_cube(path: str) -> Cube | None:
    """The cube as it stands, to be read. None if there is none."""
    place = storage.current_place(path)
    attrs = storage.stored_attributes(place)
    return Cube.open(place, attrs) if attrs else None


def stored_layout(path: str) -> Layout | None:
    """The cube's layout, or None. If its coordinates are damaged, it has only the identity."""
    try:
        return cube.layout if (cube := stored_cube(path)) else None
    except DamagedLayout:
        attrs = storage.stored_attributes(storage.current_place(path)) or {}
        identity, code_hash = provenance.identity_in(attrs), attrs.get("code_hash", "")
        return Layout(identity, (), 0, (), (), (), "", {}, code_hash=code_hash)


def is_superseded(cube: Cube, wanted: Layout) -> bool:
    """Whether the kernel has changed and the old code finished nothing, as after a typo."""
    return kernel_has_changed(cube.layout, wanted) and not cube.holds_results()


def _grown(cube: Cube, view: Layout, layout: Layout, attrs: Mapping[str, Any]) -> Staged:
    kept = _with_chunks_kept(cube.layout, layout)
    backend = storage.backend_of(cube.path)
    if kept and not _misfits(cube.path, backend.names_in(cube.path), cube.layout, kept):
        attrs, marks = {**attrs, **provenance.structure(kept)}, _new_statuses(cube, kept)
        files = _with_users_attributes(cube.path, metadata_files(kept))
        return Staged(Cube(cube.path, kept), cube.path, attrs, growth=files, marks=marks)
    staged = _draft(cube, layout, {**attrs, **provenance.structure(layout)})
    _copy_replicas(cube, view, staged.cube)
    return staged


def _draft(old: Cube, layout: Layout, attrs: Mapping[str, Any]) -> Staged:
    """A cube to take the old one's place. So far it holds only what the user added to that."""
    draft = Cube.create(storage.draft_of(old.path), layout)
    return Staged(draft, old.path, attrs, carry_over(old.path, old.layout, draft.path, layout))


def _with_chunks_kept(old: Layout, new: Layout) -> Layout | None:
    """The new layout, if the old one's chunks can stay as they are."""
    stays = old.dims == new.dims and all(
        before.names == now.names and before.rows == now.rows[: len(before)]
        for before, now in zip(old.axes, new.axes, strict=True)
    )
    ratio = max(math.prod(new.chunks) / math.prod(old.chunks), new.chunks[-1] / old.chunks[-1])
    return replace(new, stored_chunks=old.chunks) if stays and ratio <= _OUTGROWN else None


def _new_statuses(old: Cube, new: Layout) -> Marks:
    """The status of the regions that reach past the old bounds, with new replicas skipped."""
    found, edges = {}, []
    for region in new.regions():
        bounds = zip(region, old.layout.shape, strict=True)
        if (held := tuple(slice(cut.start, min(cut.stop, n)) for cut, n in bounds)) != region:
            status = np.full(shape_of(region), Status.SKIPPED, np.int8)
            found[old.chunks.key("status", region)] = region, status
            if min(shape_of(held)) > 0:
                edges.append(held)
    for held, stored in old.chunks.statuses(edges):
        _, status = found[old.chunks.key("status", held)]
        status[tuple(map(slice, shape_of(held)))] = Status.PENDING if stored is None else stored
    return found


def _copy_replicas(old: Cube, view: Layout, new: Cube) -> None:
    """Damaged replicas become pending. `view` is the old layout with the new one's dimensions."""
    sources, regions = positions(new.layout, view), new.layout.regions()
    is_stored = [dim in old.layout.dims for dim in view.dims]

    def overlaps(region: Region) -> Iterator[_Overlap]:
        needed = [source[cut] for source, cut in zip(sources, region, strict=True)]
        for seen in view.regions_touching([at[at >= 0] for at in needed]):
            pairs = list(zip(needed, seen, strict=True))
            here = [np.flatnonzero((cut.start <= at) & (at < cut.stop)) for at, cut in pairs]
            there = (at[k] - cut.start for (at, cut), k in zip(pairs, here, strict=True))
            stored = zip(seen, np.ix_(*there), is_stored, strict=True)
            cuts, places = zip(*((cut, at) for cut, at, kept in stored if kept), strict=True)
            yield cuts, places, np.ix_(*here)

    def jobs() -> Iterator[partial[Files]]:
        while some := [(each, list(overlaps(each))) for each in islice(regions, _REGIONS_A_JOB)]:
            yield partial(_gathered, old.chunks, new.chunks, some)

    for files in results_of(jobs()):
        storage.write_files(new.path, files)


def _gathered(old: Chunks, new: Chunks, regions: list[tuple[Region, list[_Overlap]]]) -> Files:
    files: Files = {}
    found = None
    for region, overlaps in regions:
        block = new.blank(region, Status.SKIPPED)
        for source, there, here in overlaps:
            found = found if found and found.region == source else old.read(source)
            block.status[here] = found.status[there]
            for name, values in found.outputs.items():
                block.outputs[name][here] = values[there]
        files |= new.packed(block) if Status.DONE in block.status else {}
        files |= new.packed_status(region, block.status)
    return files


def carry_over(path: str, old: Layout, draft: str, new: Layout) -> str:
    """Copy what a user has added: files, arrays and attributes. Returns a note if any had to move.

    An array that no longer fits the cube goes to a group, with the coordinates that it had.
    """
    backend = storage.backend_of(path)
    own, files = set(old.arrays), backend.files_in(path)
    added = [file for file in files if not _is_own(file, own)]
    entries = {_entry(file) for file in added} - own
    misfits = _misfits(path, entries, old, new)
    group = next(name for k in count(1) if (name := f"earlier-{k}") not in entries)
    moves = {file: f"{group}/{file}" if _entry(file) in misfits else file for file in added}
    backend.copy(path, draft, moves)
    keys = [f"{name}/{ZARR_JSON}" for name in own.intersection(new.arrays)]
    fresh = {key: content for key, content in storage.read_files(draft, keys).items() if content}
    merged = _with_users_attributes(path, fresh)
    storage.write_files(draft, {key: merged[key] for key in fresh if merged[key] != fresh[key]})
    if not misfits:
        return ""
    coordinates = {file: f"{group}/{file}" for file in files if _entry(file) in old.coordinates()}
    backend.copy(path, draft, coordinates)
    storage.write_bytes(f"{draft}/{group}/{ZARR_JSON}", _GROUP)
    return (
        f"What you added to the cube no longer fits it: {', '.join(sorted(misfits))}. It is kept "
        f"in a group: xarray.open_zarr({path!r}, group={group!r}, consolidated=False)."
    )


def _with_users_attributes(path: str, files: Files) -> Files:
    """New descriptions, with the attributes that a user has given the arrays of this cube."""
    keys, merged = [key for key in files if key.endswith(ZARR_JSON)], dict(files)
    for key, content in storage.read_files(path, keys).items():
        old, new = _parsed(content).get("attributes", {}), _parsed(files[key])
        kept = new["attributes"] | {k: v for k, v in old.items() if k not in _OWN_ATTRIBUTES}
        if kept != new["attributes"]:
            merged[key] = json.dumps(new | {"attributes": kept}).encode()
    return merged


def _misfits(path: str, names: Iterable[str], old: Layout, new: Layout) -> set[str]:
    """Those of these entries of the cube that a user has added, and that no longer fit it."""
    entries = set(names) - {*old.arrays, ZARR_JSON}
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
    """The dimensions whose coordinates differ. If the identity has changed, all count."""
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
    return _parsed(storage.read_bytes(f"{array}/{ZARR_JSON}")).get("dimension_names") or []
