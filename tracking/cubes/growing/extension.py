"""Makes a cube ready for a sweep: new, as it stands, or grown to hold more points and replicas.

Nothing changes for a reader until that is committed, and a crash at any moment leaves either the
old cube or the new one whole.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from episweep.errors import EpisweepError, option, warn
from episweep.tracking import storage
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.chunks import Files, Marks
from episweep.tracking.cubes.cube import Cube, DamagedLayout
from episweep.tracking.cubes.descriptions import described, sealed
from episweep.tracking.cubes.growing.additions import carry_over, has_misfits, with_attributes_of
from episweep.tracking.cubes.growing.growth import copy_replicas, new_statuses, with_chunks_kept
from episweep.tracking.cubes.growing.joining import joined, kernel_has_changed, widened
from episweep.tracking.cubes.layout import Layout


@dataclass(frozen=True)
class Staged:
    """A cube that can be read and written, though it may be a draft until it is committed."""

    cube: Cube
    path: str
    attrs: Mapping[str, Any]
    note: str = ""
    is_current: bool = False
    """Whether those attributes are the stored ones."""
    is_blank: bool = False
    """Whether it is new, so that no status needs reading."""
    growth: Files = field(default_factory=dict)
    """Its new descriptions, if it grows in place."""
    marks: Marks = field(default_factory=dict)
    """And the status that goes with them, which a `Writer` may still alter."""

    def commit(self) -> Cube:
        if self.growth:
            self.cube.chunks.write_statuses(self.marks.values())  # where no reader looks yet
            storage.grow(self.path, self.growth | sealed(self.attrs))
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
        if not storage.is_vacant(path):
            raise EpisweepError(
                f"{path} exists and is not a cube. Choose another name or {option('out')}."
            )
        return Staged(Cube.create(storage.draft_of(path), wanted), path, attrs, is_blank=True)
    # A fit's cube holds its best parameters so far, and is derived from its study.
    is_outdone = "fit" in attrs and stored["identity"] != attrs["identity"]
    try:
        cube = Cube.open(path, stored)
    except DamagedLayout:
        is_same = stored["identity"] == attrs["identity"] or (
            wanted.identity.changes and provenance.identity_in(stored) == wanted.identity
        )
        if not is_outdone and not (is_same and stored["checksum"] == attrs["checksum"]):
            raise
        chunks = tuple(json.loads(stored.get("chunks", "[]"))) if not is_outdone else None
        cube = Cube.create(path, replace(wanted, stored_chunks=chunks))
    if is_outdone or is_superseded(cube, wanted):
        return _draft(cube, wanted, provenance.refreshed(stored, attrs) | dict(attrs))
    view, layout = (
        widened(cube.layout, wanted, defaults),
        joined(cube.layout, wanted, defaults, path),
    )
    attrs = provenance.refreshed(stored, attrs)
    if view is not cube.layout:
        layout = replace(layout, stored_chunks=None)
        return _grown(cube, view, layout, provenance.succeeding(attrs, layout))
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
    """If its coordinates are damaged, a layout with no more than the cube's identity."""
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
    kept = with_chunks_kept(cube.layout, layout)
    if kept and not has_misfits(cube.path, cube.layout, kept):
        attrs, marks = {**attrs, **provenance.structure(kept)}, new_statuses(cube, kept)
        files = with_attributes_of(cube.path, described(kept))
        return Staged(Cube(cube.path, kept), cube.path, attrs, growth=files, marks=marks)
    staged = _draft(cube, layout, {**attrs, **provenance.structure(layout)})
    copy_replicas(cube, view, staged.cube)
    return staged


def _draft(old: Cube, layout: Layout, attrs: Mapping[str, Any]) -> Staged:
    """A cube to take the old one's place. So far it holds only what the user added to that."""
    draft = Cube.create(storage.draft_of(old.path), layout)
    return Staged(draft, old.path, attrs, carry_over(old.path, old.layout, draft.path, layout))
