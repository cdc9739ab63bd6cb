"""Runs a fit: definition → trials on the actors → study → best cube → intervals → result."""

import json
import os
import pkgutil
import secrets
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from episweep.analysis.calibration.result import Fit, has_interval, tree_of
from episweep.analysis.indexing.selection import timings_at
from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, option
from episweep.kernels.changes.schedule import Timing
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import GOALS, Sweep, load_sweep
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.derived import derived_from
from episweep.sweeps.fits.diagnostics import identifiability
from episweep.sweeps.fits.execution import provenance_of
from episweep.sweeps.fits.intervals import Intervals
from episweep.sweeps.fits.problem import Candidate, Goal, Problem, define_problem
from episweep.sweeps.fits.search import searched
from episweep.sweeps.plugins.fingerprint import Version, running_here, version_of
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.calculations import Outcome, Tracker
from episweep.sweeps.running.options import Options
from episweep.tracking import storage
from episweep.tracking.cubes.reading import open_cube
from episweep.tracking.fits.checkpoint import checkpoint_for
from episweep.tracking.fits.results import SUFFIX, NoResult, open_fit, write_result
from episweep.tracking.fits.study import claim, open_study, stored_origin


def fit(
    definition: Source,
    *,
    out: str | os.PathLike[str] = "results",
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    study_uri: str | None = None,
    experiment: str | None = None,
) -> Fit | list[Fit]:
    """Find the parameters that match case data or exponents, with their intervals.

    A fit that was stopped goes on from where it was, and one that is done is only read.

    Parameters
    ----------
    definition : path or dict
        A fit file, or its keys.
    out, workers, address, tracking, tracking_uri, patience, experiment
        Where it runs, is stored and is logged, as for `run`.
    study_uri : str, optional
        The database of Optuna's study. By default it is optuna.db in `out`.

    Returns
    -------
    Fit or list of Fit
        With a [waves] table, a fit for each wave.

    Examples
    --------
    >>> data = {"values": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29], "match": "I"}
    >>> rates = {"N": 763, "initial": 3, "gamma": 0.45, "beta": {"low": 1, "high": 3}}
    >>> keys = {"model": "sir-ode", "data": data, "parameters": rates, "trials": 5, "seed": 1}
    >>> round(episweep.fit(keys, tracking=False).best["beta"], 2)
    1.7
    """
    options = Options(
        out=out,
        workers=workers,
        address=address,
        tracking=tracking,
        tracking_uri=tracking_uri,
        patience=patience,
        study_uri=study_uri,
        experiment=experiment,
    )
    loaded = FitFile.load(definition)
    outcomes = run_problems(problems_of(loaded), options)
    return outcomes[0].result if loaded.waves is None else [outcome.result for outcome in outcomes]


def problems_of(definition: FitFile) -> list[Problem]:
    seed = secrets.randbits(48) if definition.seed is None else definition.seed
    goals = pkgutil.resolve_name(GOALS[definition.goal_table])(definition)
    return [define_problem(name, definition, goal, seed) for name, goal in goals.items()]


def run_problems(problems: list[Problem], options: Options) -> list[Outcome[Fit]]:
    """Fits of one model, on one set of actors."""
    problems = _with_stored_name(problems, options)
    memory = max(problem.memory for problem in problems)
    if is_embedded(options.address):
        refuse_beyond_memory(memory)
    actors, trackers = Actors(problems[0].model, problems[0].graphs, memory, options.limits), []
    with sigterm_unwinds(), ExitStack() as tracking, actors:
        for problem in problems:  # MLflow may catch up with one while the next is running
            trackers.append(tracker := Tracker(options, problem.name + SUFFIX, tracking))
            _run(replace(problem, runner=actors.run), options, actors, tracker)
            tracker.finish()
    return [tracker.outcome(open_fit(tracker.path)) for tracker in trackers]


def _with_stored_name(problems: list[Problem], options: Options) -> list[Problem]:
    """A declared model is named after its file, which may have been renamed since the fit."""
    with suppress(NoResult):
        stored = open_fit(f"{storage.normalised(options.out)}/{problems[0].name}{SUFFIX}").attrs
        given = problems[0].definition
        if (kept := given.with_stored_name(stored["model"], stored["kernel_version"])) is not given:
            return [define_problem(p.name, kept, p.goal, p.shared.seed) for p in problems]
    return problems


def _run(problem: Problem, options: Options, actors: Actors, tracker: Tracker) -> None:
    cube, path = options.cube_path(problem.name), tracker.path
    with (
        storage.storage_errors(cube),
        storage.locked(cube),
        running_here(problem.model),
        open_study(options.study_uri, storage.local_folder(options.out), problem.name) as study,
    ):
        if "fit" not in (storage.stored_attributes(storage.current_place(cube)) or {"fit"}):
            raise EpisweepError(
                f"{cube} holds a sweep. Give this fit another name or {option('out')}."
            )
        seed, *stored_version = stored_origin(study)
        if problem.definition.seed is None and seed is not None:
            problem = replace(problem, shared=replace(problem.shared, seed=seed))
        version = version_of(problem.model, Version(*stored_version))
        problem = replace(problem, shared=replace(problem.shared, kernel_version=version.kernel))
        gained = claim(study, problem.identity, problem.model.defaults, version.code_hash)
        problem = replace(problem, gained=gained)
        trials, leaders = searched(problem, study, tracker)
        attrs = provenance_of(problem)
        if earlier := _current_result(path, attrs, problem.goal):
            _cube_of(problem, {name: earlier.best[name] for name in problem.space}, cube, actors)
            return
        with checkpoint_for(path, attrs["identity"], attrs["effort"], version.code_hash) as kept:
            best, estimated = problem.goal.estimate(replace(problem, checkpoint=kept), leaders)
            replicas = _cube_of(problem, best.values, cube, actors)
            write_result(tree_of(result_of(problem, trials, best, estimated, replicas)), path)


def _current_result(path: str, wanted: dict[str, Any], goal: Goal) -> Fit | None:
    with suppress(NoResult):
        stored = open_fit(path)
        # The same counts on other dates have the same trials, but another result.
        origin = None if stored.curve is None else stored.curve["date"].to_index()[0]
        is_same = all(stored.attrs[key] == wanted[key] for key in ("identity", "effort"))
        if is_same and origin == goal.origin:
            return stored
    return None


def _cube_of(problem: Problem, values: dict[str, object], path: str, actors: Actors) -> xr.Dataset:
    """The best parameters' replicas. They replace those of an earlier best."""
    plan = plan_sweep(sweep_of(problem, values))
    identity = replace(plan.layout.identity, kernel_version=problem.shared.kernel_version)
    plan = replace(plan, layout=replace(plan.layout, identity=identity, code_hash=""))
    builder = CubeBuilder(plan, path, actors, marks={"fit": problem.name})
    builder.prepare(plan.layout)
    builder.build()
    if builder.failures.count:
        raise builder.failures.error(path)
    return open_cube(path)


def sweep_of(problem: Problem, values: dict[str, Any]) -> Sweep:
    """The replicas of one parameter set, on streams of their own."""
    shared = problem.shared
    parameters = {
        name: problem.graphs.get(v, v) for name, v in problem.of_the_model(values).items()
    }
    return load_sweep(
        {
            "model": problem.model.plain,
            "changes": problem.definition.changes,
            "scenarios": problem.definition.scenarios,
            "name": problem.name,
            "replicas": 1 if problem.model.deterministic else problem.more_replicas,
            "t_max": shared.t_max,
            "record_every": shared.record_every,
            "seed": problem.seed_for("cube"),
            "parameters": parameters,
        }
    )


def result_of(
    problem: Problem, trials: xr.Dataset, best: Candidate, estimated: Intervals, cube: xr.Dataset
) -> Fit:
    match = problem.goal.validate(problem, best, estimated, cube)
    best = Candidate(best.values, match.details)
    fitted = {name: best[name] for name in estimated.space}
    values = problem.shared.parameters | fitted
    derived = derived_from(problem.model, problem.derived, values, estimated)
    lowest = {name: parameter.low for name, parameter in problem.model.parameters.items()}
    diagnosed = identifiability(fitted, estimated, lowest)
    diagnosed["notes"] += match.warnings
    if reasons := [reason for reason in trials["reason"].values.tolist() if reason]:
        failed = f"{len(reasons)} of {trials.sizes['trial']} trials failed"
        diagnosed["notes"].append(f"{failed}. The first: {reasons[0].rstrip('.')}.")
    if match.curve is not None:
        match.curve.attrs |= best.details | _spans_of(problem, best)
    return Fit(
        name=problem.name,
        best=fitted | derived.best,
        intervals=estimated.intervals | derived.intervals,
        categorical=[name for name, each in estimated.space.items() if each.bounds is None],
        loss=match.loss,
        r2=match.r2,
        log_likelihood=match.log_likelihood,
        exponents=match.exponents,
        curve=match.curve,
        method=estimated.method,
        explanation=estimated.explanation + _starts_as_dates(problem, best, estimated.intervals),
        diagnostics=estimated.diagnostics,
        samples=derived.samples,
        posterior=derived.posterior,
        drift=match.drift,
        trials=trials,
        attrs=provenance_of(problem),
        **derived.reproduction,
        **diagnosed,
    )


def _spans_of(problem: Problem, best: Candidate) -> dict[str, str]:
    """The days on which each change holds, as an attribute for the fitted curve."""
    end = problem.shared.t_max
    spans = [
        (name, _day(max(start, 0), best), _day(min(stop, end), best))
        for timing in _timings(problem, best)
        for name, start, stop in timing.spans(end)
    ]
    return {"spans": json.dumps(spans)} if spans else {}


def _starts_as_dates(problem: Problem, best: Candidate, intervals: Mapping[str, Any]) -> str:
    """A sentence for each start that was fitted to dated data."""
    goal, words = problem.goal, ""
    if not goal.has_dates:
        return words
    for timing in _timings(problem, best):
        ends = intervals.get(name := timing.change.parameters["start"])
        if ends and has_interval(ends):
            date, first, last = (
                f"{goal.label_of(round(_day(time, best))):%Y-%m-%d}"
                for time in (timing.start, min(ends), max(ends))
            )
            words += f" As a date, {name} is {date} ({first} to {last})."
    return words


def _timings(problem: Problem, best: Candidate) -> list[Timing]:
    attrs = {"changes": json.dumps(problem.shared.changes)} if problem.shared.changes else {}
    return timings_at(attrs, problem.shared.parameters | best.values)


def _day(time: float, best: Candidate) -> float:
    return time / best.details["time_scale"] + best.details["shift"]
