"""Makes a cube ready for a sweep: new, as it stands, or grown to hold more points and replicas.

A grown cube is built beside the old one and swapped in, so it is laid out exactly like a fresh
one, and a crash at any moment leaves one of the two whole.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.cube import Block, Cube, DamagedLayout
from episweep.tracking.cubes.layout import Axis, Layout, Region


def cube_for(
    path: str, wanted: Layout, attrs: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Cube:
    """The cube at the path, holding at least the wanted layout. Needs the lock."""
    storage.settle_draft(path)
    stored = storage.stored_attributes(path)
    if stored is None:
        if not storage.is_vacant(path):
            raise EpisweepError(f"{path} exists and is not a cube. Choose another name or --out.")
        return _rebuild(path, wanted, attrs, None)
    try:
        cube = Cube.open(path, stored)
    except DamagedLayout:
        if (stored["identity"], stored["checksum"]) != (attrs["identity"], attrs["checksum"]):
            raise
        cube = Cube.create(path, wanted)
    if is_superseded(cube, wanted):
        return _rebuild(path, wanted, attrs, None)
    layout = joined(cube.layout, wanted, defaults, path)
    attrs = provenance.refreshed(stored, attrs) | provenance.structure(layout)
    if layout.shape != cube.layout.shape:
        return _rebuild(path, layout, attrs, cube)
    if attrs != stored:
        cube.set_attributes(attrs)
    return cube


def is_superseded(cube: Cube, wanted: Layout) -> bool:
    """Whether the kernel has changed and the old code finished nothing, as after a typo."""
    old, new = cube.layout.identity, wanted.identity
    if old.model != new.model or old.kernel_version == new.kernel_version:
        return False
    return not any(cube.holds_results(region) for region in cube.layout.regions())


def joined(stored: Layout, wanted: Layout, defaults: Mapping[str, Any], path: str) -> Layout:
    """The least layout that holds both. Nothing stored is ever dropped."""
    if conflicts := _conflicts(stored, wanted, defaults):
        raise EpisweepError(
            f"{path} holds another experiment: {'; '.join(conflicts)}. "
            "Give this one another name (--set name=...) or another --out, or delete that cube."
        )
    axes = tuple(_joined_axis(axis, _counterpart(axis, wanted)) for axis in stored.axes)
    replicas = max(stored.replicas, wanted.replicas)
    layout = replace(wanted, identity=stored.identity, axes=axes, replicas=replicas)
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
    changes = {key.replace("kernel_", "the kernel "): (old[key], new[key]) for key in old}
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
        changes |= {name: (before[name], now[name]) for name in now if name not in held}
        changes["the list of outputs"] = (
            ", ".join(stored.curves + stored.summaries),
            ", ".join(wanted.curves + wanted.summaries),
        )
    causes = {"the kernel version": ", so the model's code has changed"}
    return [
        f"{name} was {was} and is now {now}{causes.get(name, '')}"
        for name, (was, now) in changes.items()
        if was != now
    ]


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


def _rebuild(path: str, layout: Layout, attrs: Mapping[str, Any], old: Cube | None) -> Cube:
    draft = Cube.create(storage.draft_of(path), layout)
    if old:
        sources = positions(layout, old.layout)
        for region in layout.regions():
            draft.write(_gather(old, layout, region, sources))
    draft.set_attributes(attrs)
    storage.settle_draft(path)
    return Cube.open(path, attrs)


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
