"""Makes a cube ready for a sweep: new, as it stands, or grown to hold more points and replicas.

A grown cube is built beside the old one and swapped in, so it is laid out exactly like a fresh
one, and a crash at any moment leaves one of the two whole.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, another_name, option, warn
from episweep.tracking import storage
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.additions import carry_over
from episweep.tracking.cubes.cube import Block, Cube, DamagedLayout
from episweep.tracking.cubes.layout import Axis, Layout, Region
from episweep.tracking.cubes.scenarios import gained_parameters, schedule_conflicts, with_gains


@dataclass(frozen=True)
class Staged:
    """A cube that can be read and written, though it may be a draft until it is committed."""

    cube: Cube
    path: str
    attrs: Mapping[str, Any]
    note: str = ""
    is_current: bool = False
    """Whether those attributes are the stored ones."""

    def commit(self) -> Cube:
        if self.is_current:
            return self.cube
        self.cube.set_attributes(self.attrs)
        if self.cube.path == self.path:
            return self.cube
        storage.settle_draft(self.path)
        if self.note:
            warn(self.note)
        return Cube.open(self.path, self.attrs)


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
        return Staged(Cube.create(storage.draft_of(path), wanted), path, attrs)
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
        cube = Cube.create(path, wanted)
    if is_outdone or is_superseded(cube, wanted):
        return _draft(cube, wanted, stored | dict(attrs))
    layout = joined(cube.layout, wanted, defaults, path)
    attrs = provenance.refreshed(stored, attrs) | provenance.structure(layout)
    if layout.shape == cube.layout.shape:
        return Staged(cube, path, attrs, is_current=attrs == stored)
    staged, sources = _draft(cube, layout, attrs), positions(layout, cube.layout)
    for region in layout.regions():
        staged.cube.write(_gather(cube, layout, region, sources))
    return staged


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
    old, new = _kernels(cube.layout, wanted)
    if cube.layout.identity.model != wanted.identity.model or old == new:
        return False
    return not any(cube.holds_results(region) for region in cube.layout.regions())


def joined(stored: Layout, wanted: Layout, defaults: Mapping[str, Any], path: str) -> Layout:
    """The least layout that holds both. Nothing stored is ever dropped."""
    if conflicts := _conflicts(stored, wanted, defaults):
        raise EpisweepError(
            f"{path} holds another experiment: {'; '.join(conflicts)}. "
            f"Give this one {another_name()} or another {option('out')}, or delete that cube."
        )
    axes = tuple(_joined_axis(axis, _counterpart(axis, wanted)) for axis in stored.axes)
    replicas = max(stored.replicas, wanted.replicas)
    layout = replace(
        wanted, identity=with_gains(stored.identity, wanted.identity), axes=axes, replicas=replicas
    )
    # The same values in another order are no reason to rewrite anything.
    return stored if layout.shape == stored.shape else layout


def positions(layout: Layout, source: Layout) -> list[np.ndarray]:
    """For each dimension of the layout, where its entries lie in the source, or -1."""
    replicas = np.arange(layout.replicas)
    return [
        *(axis.positions_in(_counterpart(axis, source)) for axis in layout.axes),
        np.where(replicas < source.replicas, replicas, -1),
    ]


def _counterpart(axis: Axis, layout: Layout) -> Axis:
    """The layout's axis for the same parameters; fixed values count as an axis of one."""
    for other in layout.axes:
        if other.dim == axis.dim:
            return other
    return replace(axis, rows=(tuple(layout.identity.parameters[name] for name in axis.names),))


def _joined_axis(old: Axis, new: Axis) -> Axis:
    asked = new.rows_as(old.names)
    if set(asked) <= set(old.rows):
        return old
    if set(old.rows) <= set(asked):
        return replace(old, rows=asked)
    rows = tuple(dict.fromkeys(old.rows + asked))
    is_scale = old.dim != "point" and not isinstance(rows[0][0], str)
    return replace(old, rows=tuple(sorted(rows)) if is_scale else rows)


def _conflicts(stored: Layout, wanted: Layout, defaults: Mapping[str, Any]) -> list[str]:
    old, new = asdict(stored.identity), asdict(wanted.identity)
    old_fixed, new_fixed = old.pop("parameters"), new.pop("parameters")
    schedules = old.pop("changes"), new.pop("changes")
    if differences := schedule_conflicts(*schedules):
        return differences
    changes = {key.replace("kernel_", "the kernel "): (old[key], new[key]) for key in old}
    changes["the kernel version"] = _kernels(stored, wanted)
    if not (old["record_every"] and new["record_every"]):
        del changes["record_every"]
        if stored.times != wanted.times:
            changes["the list of recorded times"] = _differing(stored.times, wanted.times)
    if old["model"] == new["model"]:
        old_swept, new_swept = _swept(stored), _swept(wanted)
        held = {
            name for axis in stored.axes if set(axis.names) <= set(new_fixed) for name in axis.names
        }
        # A parameter that the model gained since the cube was made was at its default.
        before, now = {**defaults, **old_fixed, **old_swept}, new_fixed | new_swept
        before |= {name: new_fixed.get(name, "absent") for name in gained_parameters(*schedules)}
        now |= {name: "absent" for name in old_swept if name not in now}
        changes |= {name: (before[name], now[name]) for name in now if name not in held}
        changes["the list of groups"] = (", ".join(stored.groups), ", ".join(wanted.groups))
        changes["the list of outputs"] = (
            ", ".join(stored.curves + stored.summaries),
            ", ".join(wanted.curves + wanted.summaries),
        )
    causes = {"the kernel version": ", so the model's code has changed, or its declaration"}
    return [
        f"{name} was {was} and is now {now}{causes.get(name, '')}"
        for name, (was, now) in changes.items()
        if was != now
    ]


def _kernels(stored: Layout, wanted: Layout) -> tuple[str, str]:
    """Their versions, with the hashes of the code if only those tell them apart."""
    old, new = stored.identity.kernel_version, wanted.identity.kernel_version
    if old == new and stored.code_hash not in ("", wanted.code_hash):
        return f"{old}.{stored.code_hash[-6:]}", f"{new}.{wanted.code_hash[-6:]}"
    return old, new


def _differing(old: tuple[float, ...], new: tuple[float, ...]) -> tuple[str, str]:
    """A few of each list, from where they part."""
    start = next((k for k, pair in enumerate(zip(old, new, strict=False)) if pair[0] != pair[1]), 0)
    was, now = (", ".join(f"{time:g}" for time in each[start : start + 4]) for each in (old, new))
    return f"[… {was} …]", f"[… {now} …]"


def _swept(layout: Layout) -> dict[str, str]:
    return {
        name: "varied along point" if axis.dim == "point" else "an axis"
        for axis in layout.axes
        for name in axis.names
    }


def _draft(old: Cube, layout: Layout, attrs: Mapping[str, Any]) -> Staged:
    """A cube to take the old one's place. So far it holds only what the user added to that."""
    draft = Cube.create(storage.draft_of(old.path), layout)
    return Staged(draft, old.path, attrs, carry_over(old.path, old.layout, draft.path, layout))


def _gather(old: Cube, layout: Layout, region: Region, sources: list[np.ndarray]) -> Block:
    """A region of the grown cube, filled from the regions of the old one that overlap it."""
    block = Block.blank(layout, region, Status.SKIPPED)
    needed = [source[cut] for source, cut in zip(sources, region, strict=True)]
    for old_region in old.layout.regions_touching([at[at >= 0] for at in needed]):
        found, _ = old.inspect(old_region)
        pairs = list(zip(needed, old_region, strict=True))
        inside = [np.flatnonzero((cut.start <= at) & (at < cut.stop)) for at, cut in pairs]
        there = np.ix_(
            *(at[here] - cut.start for (at, cut), here in zip(pairs, inside, strict=True))
        )
        block.status[np.ix_(*inside)] = found.status[there]
        for name, values in found.outputs.items():
            block.outputs[name][np.ix_(*inside)] = values[there]
    return block
