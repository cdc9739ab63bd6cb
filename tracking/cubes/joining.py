"""Compares a stored cube with a sweep: the layout that holds both, or why there is none."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, another_name, option
from episweep.kernels.changes.schedule import Schedule
from episweep.kernels.interface.points import COUNTERS, REPEAT
from episweep.tracking.cubes.layout import Axis, Identity, Layout, Region

Record = Mapping[str, Any]
"""A schedule of changes or a posterior, as a cube records it; or empty."""
Wanted = Callable[[Region], np.ndarray]
"""For any region of a cube, a mask of the replicas that a sweep asks for."""


def joined(stored: Layout, wanted: Layout, defaults: Mapping[str, Any], path: str) -> Layout:
    """The smallest layout that holds both. Nothing stored is ever dropped."""
    stored = widened(stored, wanted, defaults)
    if conflicts := _conflicts(stored, wanted, defaults):
        raise EpisweepError(
            f"{path} holds another experiment: {'; '.join(conflicts)}. "
            f"Give this one {another_name()} or another {option('out')}, or delete that cube."
        )
    axes = tuple(_joined_axis(axis, _counterpart(axis, wanted)) for axis in stored.axes)
    identity = _with_new_changes(stored.identity, wanted.identity)
    replicas = max(stored.replicas, wanted.replicas)
    layout = replace(wanted, identity=identity, axes=axes, replicas=replicas)
    # The same values in another order are no reason to rewrite anything.
    return replace(stored, labels=wanted.labels) if layout.shape == stored.shape else layout


def widened(stored: Layout, wanted: Layout, defaults: Mapping[str, Any]) -> Layout:
    """The stored layout, with one value along each axis that was a fixed parameter."""
    fixed, gained = stored.identity.parameters, _gained_parameters(stored.identity, wanted.identity)
    was = {k: v for k, v in {REPEAT: 0, **defaults, **fixed}.items() if k not in stored.swept}
    axes, chunks, place = list(stored.axes), list(stored.chunks), 0
    for axis in wanted.axes if stored.identity.model == wanted.identity.model else ():
        # No stored replica has used a gained change, so any of its values will do.
        first = zip(axis.names, axis.rows[0], strict=True)
        new = {name: value if name in gained else was[name] for name, value in first if name in was}
        if axis.dim in stored.dims:
            old = axes[place := [each.dim for each in axes].index(axis.dim)]
            if new and {*old.names, *new} == set(axis.names):
                rows = tuple((*row, *new.values()) for row in old.rows)
                longer = Axis(axis.dim, (*old.names, *new), rows)
                axes[place] = replace(axis, rows=longer.rows_as(axis.names))
        elif len(new) == len(axis.names):
            axes.insert(place, replace(axis, rows=(tuple(new.values()),)))
            chunks.insert(place, 1)
        else:
            continue
        place += 1
    if tuple(axes) == stored.axes:
        return stored
    swept = {name for axis in axes for name in axis.names}
    identity = replace(stored.identity, parameters={k: fixed[k] for k in fixed if k not in swept})
    return replace(stored, identity=identity, axes=tuple(axes), stored_chunks=tuple(chunks))


def lengthened(stored: Layout, wanted: Layout) -> Layout | None:
    """The stored layout with the wanted times, if those go on further and leave none out."""
    old, new = stored.identity, wanted.identity
    is_alike = old.record_every == new.record_every or not (old.record_every and new.record_every)
    # The last time may lie off the grid, since t_max is always recorded.
    if new.t_max <= old.t_max or not is_alike or not set(stored.times[:-1]) <= set(wanted.times):
        return None
    identity = replace(old, t_max=new.t_max, record_every=new.record_every)
    return replace(stored, identity=identity, times=wanted.times, stored_chunks=None)


def kernel_has_changed(stored: Layout, wanted: Layout) -> bool:
    old, new = _kernels(stored, wanted)
    return stored.identity.model == wanted.identity.model and old != new


def positions(layout: Layout, source: Layout) -> list[np.ndarray]:
    """For each dimension of the layout, where its entries lie in the source, or -1."""
    replicas = np.arange(layout.replicas)
    return [
        *(axis.positions_in(_counterpart(axis, source)) for axis in layout.axes),
        np.where(replicas < source.replicas, replicas, -1),
    ]


def _counterpart(axis: Axis, layout: Layout) -> Axis:
    """The layout's axis for the same parameters; fixed values count as an axis of one.

    Where the layout repeats no point, each is the first of its kind.
    """
    for other in layout.axes:
        if other.dim == axis.dim and REPEAT in set(axis.names) - set(other.names):
            return Axis(other.dim, (*other.names, REPEAT), tuple((*row, 0) for row in other.rows))
        if other.dim == axis.dim:
            return other
    fixed = {REPEAT: 0} | layout.identity.parameters
    return replace(axis, rows=(tuple(fixed[name] for name in axis.names),))


def _joined_axis(old: Axis, new: Axis) -> Axis:
    asked = new.rows_as(old.names)
    if asked == old.rows or set(asked) <= set(old.rows):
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
    posteriors = old.pop("posterior"), new.pop("posterior")
    if differences := _posterior_conflicts(*posteriors) + _schedule_conflicts(*schedules):
        return differences
    changes = {key.replace("kernel_", "the kernel "): (old[key], new[key]) for key in old}
    changes["the kernel version"] = _kernels(stored, wanted)
    if not (old["record_every"] and new["record_every"]):
        del changes["record_every"]
        if stored.times != wanted.times:
            changes["the list of recorded times"] = _differing(stored.times, wanted.times)
    if old["model"] == new["model"]:
        counters = COUNTERS.keys() - defaults.keys()
        old_swept, new_swept = _swept(stored, counters), _swept(wanted, counters)
        given = {*new_fixed, *counters}
        held = {name for axis in stored.axes if set(axis.names) <= given for name in axis.names}
        # A parameter that the model gained since the cube was made was at its default.
        before, now = {**defaults, **old_fixed, **old_swept}, new_fixed | new_swept
        gained = _gained_parameters(stored.identity, wanted.identity)
        before |= {name: now[name] for name in gained & now.keys()}
        now |= {name: "absent" for name in old_swept if name not in now}
        changes |= {name: (before[name], now[name]) for name in now if name not in held}
        changes["the list of groups"] = (", ".join(stored.groups), ", ".join(wanted.groups))
        changes["the list of outputs"] = (
            ", ".join(stored.curves + stored.summaries),
            ", ".join(wanted.curves + wanted.summaries),
        )
    changes = {name: (was, now) for name, (was, now) in changes.items() if was != now}
    causes = {"the kernel version": ", so the model's code has changed, or its declaration"}
    if new["t_max"] < old["t_max"]:
        causes["t_max"] = ", but it can only rise"
    elif len(changes) > 1:
        changes.pop("t_max", None)
    return [
        f"{name} was {was} and is now {now}{causes.get(name, '')}"
        for name, (was, now) in changes.items()
    ]


def _kernels(stored: Layout, wanted: Layout) -> tuple[str, str]:
    """The two kernel versions, with the hashes of the code if only those tell them apart."""
    old, new = stored.identity.kernel_version, wanted.identity.kernel_version
    if old == new and stored.code_hash not in ("", wanted.code_hash):
        return f"{old}.{stored.code_hash[-6:]}", f"{new}.{wanted.code_hash[-6:]}"
    return old, new


def _differing(old: tuple[float, ...], new: tuple[float, ...]) -> tuple[str, str]:
    """A few times of each list, from the first at which they differ."""
    start = next((k for k, pair in enumerate(zip(old, new, strict=False)) if pair[0] != pair[1]), 0)
    was, now = (", ".join(f"{time:g}" for time in each[start : start + 4]) for each in (old, new))
    return f"[… {was} …]", f"[… {now} …]"


def _swept(layout: Layout, counters: set[str]) -> dict[str, str]:
    return {
        name: "varied along point" if axis.dim == "point" else "an axis"
        for axis in layout.axes
        for name in axis.names
        if name not in counters
    }


def _posterior_conflicts(old: Record, new: Record) -> list[str]:
    """A cube may gain draws, but only of the very samples that it began with."""
    if old == new:
        return []
    if not (old and new):
        return [f"it has draws from the fit {old['fit']}" if old else "it has no draws from a fit"]
    if old["parameters"] != new["parameters"]:
        was, now = (", ".join(each["parameters"]) for each in (old, new))
        return [f"its draws are of {was}, and these are of {now}"]
    if old["fit"] != new["fit"]:
        return [f"its draws are from the fit {old['fit']}, and these are from {new['fit']}"]
    return [f"{old['fit']} has been fitted again since, and has another posterior now"]


def _schedule_conflicts(old: Record, new: Record) -> list[str]:
    """A cube may gain scenarios, and changes for them. Those that it has must stay as they are."""

    def listed(names: Any) -> str:
        return f"[{', '.join(sorted(names))}]"

    was, now = (each.get("changes", {}) for each in (old, new))
    before, after = (each.get("scenarios", {}) for each in (old, new))
    found = [
        f"the change {name} has other keys, or another parameter, aim or series"
        for name in was
        if now.get(name, was[name]) != was[name]
    ]
    found += [
        f"the scenario {name} was {listed(before[name])} and is now {listed(after[name])}"
        for name in before
        if after.get(name, before[name]) != before[name]
    ]
    if bool(before) != bool(after):
        found.append("it has scenarios" if before else "it has no scenarios")
    elif not before and was.keys() != now.keys():
        found.append(f"the changes were {listed(was)} and are now {listed(now)}")
    if old and new and old["shares_streams"] != new["shares_streams"]:
        found.append("only one of the two has [sensitivity], under which changes shift the streams")
    return found


def _gained_parameters(stored: Identity, wanted: Identity) -> set[str]:
    """The parameters of those changes that the cube does not have yet."""
    records = stored.changes, wanted.changes
    was, now = (Schedule.of_record(each).parameters if each else [] for each in records)
    return set(now) - set(was)


def _with_new_changes(stored: Identity, wanted: Identity) -> Identity:
    old, new = stored.changes, wanted.changes
    if not (old and new):
        return stored
    gained = _gained_parameters(stored, wanted)
    parameters = stored.parameters | {k: v for k, v in wanted.parameters.items() if k in gained}
    changes = old | {key: old[key] | new[key] for key in ("changes", "scenarios")}
    return replace(stored, parameters=parameters, changes=changes)


def wanted_in(layout: Layout, wanted: Layout, points: np.ndarray | None = None) -> Wanted:
    """Which replicas of `layout` are wanted. `points` masks those of `wanted`, if not all are."""
    *places, replicas = positions(layout, wanted)
    mask = np.ones(wanted.shape[:-1], bool) if points is None else points
    held = [dim for dim in layout.dims if dim not in wanted.dims]  # axes given one fixed value
    order = [[*wanted.dims[:-1], *held].index(dim) for dim in layout.dims[:-1]]
    mask = mask.reshape(mask.shape + (1,) * len(held)).transpose(order)
    padded = np.pad(mask, (0, 1)) if mask.ndim else mask  # so that the place -1 finds False

    def within(region: Region) -> np.ndarray:
        some = padded[np.ix_(*(at[cut] for at, cut in zip(places, region, strict=False)))]
        return np.logical_and.outer(some, replicas[region[-1]] >= 0)

    return within
