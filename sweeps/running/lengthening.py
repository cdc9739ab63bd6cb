"""A longer t_max: every finished replica is computed again, in a cube beside the stored one."""

import time
from dataclasses import replace

from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError, another_name, option, size_text, warn
from episweep.kernels.interface.parameters import point_label
from episweep.kernels.interface.points import COUNTERS
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.definitions.plan import Plan, plan_for_layout
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.recheck import Effort, Recheck
from episweep.tracking import storage
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.cube import Cube, DamagedLayout
from episweep.tracking.cubes.extension import carry_over, is_superseded, stored_cube, stored_layout
from episweep.tracking.cubes.joining import joined, lengthened
from episweep.tracking.cubes.layout import Layout
from episweep.tracking.storage.backend import LONGER


def longer_plan(plan: Plan, path: str) -> tuple[Plan, Cube] | None:
    """If the plan goes on for longer than the cube: a plan for all its points, and the cube."""
    stored = storage.stored_attributes(storage.current_place(path))
    if not stored or plan.layout.identity.t_max <= stored["t_max"]:
        return None
    try:
        old = stored_cube(path)
    except DamagedLayout:
        return None  # `prepare` will say so
    if not old or is_superseded(old, plan.layout):
        return None
    if not (layout := lengthened(old.layout, plan.layout)):
        return None
    joined(layout, plan.layout, plan.model.defaults, path)
    return _plan_of(plan, layout, path), old


def lengthen(plan: Plan, path: str, actors: Actors, timed: bool) -> int:
    """Returns how many replicas were computed. Needs the lock."""
    started = time.monotonic()
    storage.settle_draft(path)
    if not (found := longer_plan(plan, path)):
        return 0
    (own, old), stored = found, storage.stored_attributes(path) or {}
    layout, status = lengthened(old.layout, plan.layout), old.status()
    assert layout
    beside, done = storage.normalised(path) + LONGER, status == Status.DONE
    if done.any():
        recheck = Recheck(own, old, actors.run)
        recheck.before_adding(path, int(done.sum()), Effort(), started, wait=lambda: None)
    _drop_if_another(beside, own.layout)
    warn(rising(old, own.layout, int(done.sum())))
    builder = CubeBuilder(own, beside, actors, timed=timed, locked=path)
    builder.prepare(own.layout, lambda region: done[region])
    builder.build()
    if builder.failures.count:
        raise builder.failures.error(beside)
    new = Cube(beside, builder.layout)
    new.chunks.write_statuses(
        (region, status[region]) for region in new.layout.regions() if not done[region].all()
    )
    note = carry_over(path, old.layout, beside, new.layout)
    attrs = provenance.refreshed(stored, plan.attributes)
    new.set_attributes(
        provenance.with_new_identity(attrs, replace(new.layout, identity=layout.identity))
    )
    storage.replace_cube(path, beside)
    if note:
        warn(note)
    return builder.computed


def rising(old: Cube, new: Layout, finished: int) -> str:
    return (
        f"t_max rises from {old.layout.identity.t_max:g} to {new.identity.t_max:g}, so the "
        f"{finished:,} finished replicas are computed again, in a new cube of "
        f"{size_text(new.nbytes)}. {old.path} stays as it is until that is whole."
    )


def _plan_of(plan: Plan, layout: Layout, path: str) -> Plan:
    """For the stored points, which may be others than the sweep's."""
    swept = {name for axis in layout.axes for name in axis.names}
    known = plan.model.defaults | plan.layout.identity.parameters | layout.identity.parameters
    fixed = {name: known[name] for name in plan.model.parameters if name not in swept}
    for values in layout.every_point():
        if not swept <= {*plan.model.parameters, *COUNTERS} or not plan.can_name(fixed | values):
            raise EpisweepError(
                f"A longer t_max needs all of {path} to be computed again, but this sweep does "
                f"not define all that the stored point {point_label(values)} needs, such as its "
                f"scenario or graph. Add that, or give this one {another_name()} or another "
                f"{option('out')}."
            )
    identity = replace(plan.layout.identity, parameters=fixed)
    own = replace(plan.layout, identity=identity, axes=layout.axes, replicas=layout.replicas)
    return plan_for_layout(plan, own)


def _drop_if_another(beside: str, layout: Layout) -> None:
    """An attempt that was given up, with another t_max or before the cube grew."""
    storage.settle_draft(beside)
    found = stored_layout(beside)
    if not found or (found.checksum, found.identity) != (layout.checksum, layout.identity):
        if found:
            warn(f"{beside} was begun for another t_max or a smaller cube, and is begun afresh.")
        storage.remove(beside)
