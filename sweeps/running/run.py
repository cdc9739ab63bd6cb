"""Runs a sweep: definition → plan → actors → cube, with MLflow following the cube."""

import logging
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from episweep.common.interrupts import deferred_interrupts, sigterm_unwinds
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.helpers import Helpers
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import Plan, plan_sweep, version_in
from episweep.sweeps.definitions.sweep import Sweep, load_sweep
from episweep.sweeps.milestones import reach
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.cost import tracking_cost
from episweep.sweeps.running.lengthening import lengthen, longer_plan
from episweep.sweeps.running.options import Options, options_as_keywords
from episweep.sweeps.running.recheck import Recheck
from episweep.tracking import storage
from episweep.tracking.cubes.extension import stored_cube, stored_layout
from episweep.tracking.cubes.joining import joined
from episweep.tracking.cubes.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

    from episweep.sweeps.running.precision import PointPrecision

log = logging.getLogger("episweep")

_LOADED_AT_ONCE = 50e6  # bytes; such a result stays usable when its cube grows later


@dataclass(frozen=True)
class Outcome:
    path: str
    computed: int
    hosts: dict[str, int]
    """How many replicas each computed."""
    precision: list["PointPrecision"]
    link: str | None = None


@options_as_keywords()
def run(definition: Source, *, options: Options) -> "xr.Dataset":
    """Run, resume or extend a sweep given as a path, a preset's name or a dict; return its cube.

    `workers` limits the number of Ray actors, and `address` joins a running Ray cluster. Runs are
    logged to `tracking_uri`, by default an SQLite store in `out`, unless `tracking` is false, and
    in the `experiment` of the sweep's name unless another is given.
    The run ends if Ray has no room for an actor for `patience` seconds.
    """
    with deferred_interrupts():  # an import that is cut short can hang the next one
        from episweep.tracking.cubes.reading import open_cube

    cube = open_cube(run_plan(plan_for(load_sweep(definition), options), options).path)
    return cube.load() if cube.nbytes <= _LOADED_AT_ONCE else cube


def plan_for(sweep: Sweep, options: Options) -> Plan:
    """The plan, in the terms of the stored cube if there is one."""
    path = options.cube_path(sweep.name)
    with storage.storage_errors(path):
        plan = plan_sweep(sweep, stored_layout(path))
        if longer := longer_plan(plan, path):
            plan = replace(plan, memory=max(plan.memory, longer[0].memory))
    if is_embedded(options.address):
        refuse_beyond_memory(plan.memory)
    if cost := tracking_cost(plan.layout.points, options):
        warn(cost)
    return plan


def run_plan(
    plan: Plan, options: Options, show: Callable[[Outcome], None] = lambda _: None
) -> Outcome:
    """`show` is called once the cube is whole, while MLflow may still be catching up."""
    path = options.cube_path(plan.sweep.name)
    actors = Actors(plan.model, plan.graphs, plan.memory, options.limits)
    with sigterm_unwinds(), storage.storage_errors(path), storage.locked(path), actors:
        _relabel_if_results_agree(plan, path, actors)
        recomputed = lengthen(plan, path, actors, options.tracking)
        builder, reached = CubeBuilder(plan, path, actors, timed=options.tracking), []
        lacking = builder.prepare(plan.layout)
        _announce(plan, builder.layout, lacking + recomputed)
        reach("planned")
        helpers = Helpers(actors, lambda: builder.layout.nbytes)
        with (
            options.live_sync(path, helpers=helpers) if options.tracking else nullcontext() as sync,
            helpers.analysing(path),
        ):
            if sync:
                builder.on_saved = sync.notify
            if plan.sweep.threshold:
                from episweep.sweeps.running.narrowing import narrow_thresholds
                from episweep.sweeps.running.rounds import filled

                narrow_thresholds(plan, partial(filled, builder))
            if plan.sweep.precision:
                from episweep.sweeps.running.precision import reach_precision

                reached = reach_precision(plan, builder)
            builder.fill()
            reach("stored")
            if sync:
                sync.finish(failed=bool(builder.failures.count))
            if builder.failures.hopeless or not helpers.would_help():
                helpers.dismiss()
            outcome = Outcome(path, recomputed + builder.computed, dict(builder.hosts), reached)
            if not builder.failures.count:
                show(outcome)
                reach("shown")
    reach("tracked")
    if sync and sync.problem:
        warn(sync.problem)
    if builder.failures.count:
        raise builder.failures.error(path)
    return replace(outcome, link=sync.link if sync else None)


def _relabel_if_results_agree(plan: Plan, path: str, actors: Actors) -> None:
    """A cube becomes this version's if only the model's data differ, and no stored replica does."""
    stored, version = (
        stored_layout(path) if plan.layout.code_hash else None,
        version_in(plan.layout),
    )
    if not stored or not version_in(stored).differs_in_data_alone(version):
        return
    marks = {"kernel_version": version.kernel, "code_hash": version.code_hash}
    identity = replace(stored.identity, kernel_version=version.kernel)
    relabelled = replace(stored, identity=identity, code_hash=version.code_hash)
    try:
        joined(relabelled, plan.layout, plan.model.defaults, path)
        storage.settle_draft(path)
        cube = stored_cube(path)
    except EpisweepError:
        return  # `prepare` will say why
    if cube and Recheck(plan, cube, actors.run).confirms_all():
        log.info("Data that the model reads have changed, but no stored replica has.")
        cube.set_attributes((storage.stored_attributes(path) or {}) | marks)


def _announce(plan: Plan, stored: Layout, lacking: int) -> None:
    wanted = math.prod(plan.layout.shape)
    log.info(
        f"{plan.sweep.name}: {plan.layout.points:,} × {plan.layout.replicas:,} replicas of "
        f"{plan.model.name}, seed {stored.identity.seed}"
        + (f"; {wanted - lacking:,} are done already." if lacking < wanted else ".")
    )
    if math.prod(stored.shape) > wanted and not (plan.sweep.precision or plan.sweep.threshold):
        log.info("The cube also keeps the points and replicas of earlier runs.")
