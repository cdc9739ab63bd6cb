"""Runs a sweep: definition → plan → actors → cube, with MLflow following the cube."""

import logging
import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from episweep.common.interrupts import deferred_interrupts, sigterm_unwinds
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import Plan, plan_sweep, version_in
from episweep.sweeps.definitions.sweep import Sweep, load_sweep
from episweep.sweeps.milestones import reach
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.cost import tracking_cost
from episweep.sweeps.running.lengthening import lengthen, longer_plan
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.recheck import Recheck
from episweep.tracking import storage
from episweep.tracking.cubes.extension import stored_cube, stored_layout
from episweep.tracking.cubes.joining import joined
from episweep.tracking.cubes.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("episweep")

_LOADED_AT_ONCE = 50e6  # bytes; such a result stays usable when its cube grows later


@dataclass(frozen=True)
class Outcome:
    path: str
    computed: int
    hosts: dict[str, int]
    """How many replicas each computed."""
    conclusion: list[dict[str, Any]]
    """Of the sweep's search, if it has one."""
    link: str | None = None


def run(
    definition: Source,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> "xr.Dataset":
    """Run, resume or extend a sweep.

    Parameters
    ----------
    definition : str, path or dict
        A sweep file, the name of a preset, or the keys of such a file.
    out : str or path
        The folder for the cube NAME.zarr, on disk or on S3.
    workers : int, optional
        The most Ray actors to use. By default there is one for each CPU.
    address : str, optional
        A running Ray cluster to join. By default RAY_ADDRESS, or else a private Ray.
    tracking : bool
        Whether to log the runs to MLflow.
    tracking_uri : str, optional
        The MLflow store. By default MLFLOW_TRACKING_URI, or else mlflow.db in `out`.
    patience : float
        The run ends if Ray has no room for an actor for so many seconds.
    experiment : str, optional
        MLflow's experiment. By default it has the sweep's name.

    Returns
    -------
    xarray.Dataset
        The whole cube, as `open_cube` gives it.

    Examples
    --------
    >>> sweep = {"model": "branching", "replicas": 50, "seed": 1, "parameters": {"R0": [0.5, 2]}}
    >>> episweep.run(sweep, tracking=False)["final_size"].shape
    (2, 50)
    """
    options = Options(out, workers, address, tracking, tracking_uri, patience, experiment)
    options.start_early((sweep := load_sweep(definition)).name)
    with deferred_interrupts():  # an import that is cut short can hang the next one
        from episweep.tracking.cubes.reading import open_cube

    cube = open_cube(run_plan(plan_for(sweep, options), options).path)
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
        builder, conclusion = CubeBuilder(plan, path, actors, timed=options.tracking), []
        lacking = builder.prepare(plan.layout)
        _announce(plan, builder.layout, lacking + recomputed)
        reach("planned")
        with (
            actors.analysing(path, lambda: builder.layout.nbytes),
            options.live_sync(path, actors=actors) if options.tracking else nullcontext() as sync,
        ):
            if sync:
                builder.on_saved = sync.notify
            builder.build()
            if plan.sweep.search and not builder.failures.count:
                from episweep.sweeps.running.searching import run_search

                conclusion = run_search(plan, builder)
            reach("stored")
            if sync:
                sync.finish(failed=bool(builder.failures.count))
            if builder.failures.hopeless or not actors.would_help():
                actors.close()
            outcome = Outcome(path, recomputed + builder.computed, dict(builder.hosts), conclusion)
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
    if math.prod(stored.shape) > wanted and not plan.sweep.search:
        log.info("The cube also keeps the points and replicas of earlier runs.")
