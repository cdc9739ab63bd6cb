"""Runs a fit: definition → trials on the actors → study → best cube → intervals → result."""

import logging
import os
import secrets
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import optuna
import xarray as xr
from optuna.trial import FrozenTrial

from episweep.analysis.calibration.result import Fit, tree_of
from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, option, warn
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.goals import goals_of
from episweep.sweeps.fits.problem import Candidate, Problem, define_problem
from episweep.sweeps.fits.result import provenance_of, result_of, sweep_of, trial_table
from episweep.sweeps.fits.search import TrialSearch, recheck, rescored, scored
from episweep.sweeps.plugins.fingerprint import Version, running_here, version_of
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.options import Options
from episweep.sweeps.running.progress import Progress
from episweep.sweeps.searches.rounds import in_rounds
from episweep.tracking import storage
from episweep.tracking.cubes.reading import open_cube
from episweep.tracking.fits.checkpoint import checkpoint_for
from episweep.tracking.fits.results import SUFFIX, NoResult, open_fit, write_result
from episweep.tracking.fits.study import claim, open_study, stored_seed, stored_version
from episweep.tracking.mlflow.sync.live import LiveSync

log = logging.getLogger("episweep")

_SHORTEST_PAUSE, _SHARE = 1, 0.02  # seconds, and the share of the search's time that this may take


@dataclass(frozen=True)
class Outcome:
    fit: Fit
    path: str
    cube: str
    link: str | None = None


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
    return outcomes[0].fit if loaded.waves is None else [outcome.fit for outcome in outcomes]


def problems_of(definition: FitFile) -> list[Problem]:
    seed = secrets.randbits(48) if definition.seed is None else definition.seed
    return [
        define_problem(name, definition, goal, seed) for name, goal in goals_of(definition).items()
    ]


def run_problems(problems: list[Problem], options: Options) -> list[Outcome]:
    """Fits of one model, on one set of actors."""
    memory = max(problem.memory for problem in problems)
    if is_embedded(options.address):
        refuse_beyond_memory(memory)
    with sigterm_unwinds(), ExitStack() as tracking:
        outcomes, trackers = [], []
        with Actors(problems[0].model, problems[0].graphs, memory, options.limits) as actors:
            for problem in problems:  # MLflow may catch up with one while the next is running
                tracker = TrialTracker(options, _path_of(problem, options), tracking)
                outcomes.append(_run(problem, options, actors, tracker))
                trackers.append(tracker)
                tracker.finish()
    return [replace(o, link=t.report()) for o, t in zip(outcomes, trackers, strict=True)]


class TrialTracker:
    """Lets MLflow follow the search: the process that logs reads the trials from a scratch file."""

    def __init__(self, options: Options, path: str, until: ExitStack) -> None:
        self._sync: LiveSync | None = None
        self._due = 0.0
        if options.tracking:
            scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._file = str(Path(until.enter_context(scratch), "trials.nc"))
            self._sync = until.enter_context(options.live_sync(path, self._file))

    def show(self, problem: Problem, trials: list[FrozenTrial], is_last: bool) -> None:
        if not self._sync or ((began := time.monotonic()) < self._due and not is_last):
            return
        tables = {
            "/": xr.Dataset(attrs=provenance_of(problem)),
            "trials": trial_table(problem, trials),
        }
        with suppress(OSError):
            write_result(xr.DataTree.from_dict(tables), self._file)
        self._sync.notify()
        self._due = began + max(_SHORTEST_PAUSE, (time.monotonic() - began) / _SHARE)

    def finish(self) -> None:
        """Say that the result is stored."""
        if self._sync:
            self._sync.finish()

    def report(self) -> str | None:
        """Once MLflow has it all: warns of any fault, and gives the link."""
        if self._sync and self._sync.problem:
            warn(self._sync.problem)
        return self._sync.link if self._sync else None


def _path_of(problem: Problem, options: Options) -> str:
    return options.cube_path(problem.name).removesuffix(".zarr") + SUFFIX


def _run(problem: Problem, options: Options, actors: Actors, tracker: TrialTracker) -> Outcome:
    cube, path = options.cube_path(problem.name), _path_of(problem, options)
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
        if problem.definition.seed is None and (seed := stored_seed(study)) is not None:
            problem = replace(problem, shared=replace(problem.shared, seed=seed))
        version = version_of(problem.model, Version(*stored_version(study)))
        problem = replace(problem, shared=replace(problem.shared, kernel_version=version.kernel))
        claim(study, problem.identity, problem.model.defaults, version.code_hash)
        trials, leaders = _searched(problem, study, actors, tracker)
        if earlier := _current_result(problem, path):
            _cube_of(problem, {name: earlier.best[name] for name in problem.space}, cube, actors)
        else:
            attrs = provenance_of(problem)
            with checkpoint_for(
                path, attrs["identity"], attrs["effort"], version.code_hash
            ) as kept:
                resumable = replace(problem, checkpoint=kept)
                best, estimated = problem.goal.estimate(resumable, leaders, actors.run)
                replicas = _cube_of(problem, best.values, cube, actors)
                result = result_of(problem, trials, best, estimated, replicas, actors.run)
                write_result(tree_of(result), path)
    return Outcome(open_fit(path), path, cube)


def _searched(
    problem: Problem, study: optuna.Study, actors: Actors, tracker: TrialTracker
) -> tuple[list[FrozenTrial], list[Candidate]]:
    total, seed = problem.definition.trials, problem.shared.seed
    score = partial(problem.scores, actors.run, replicas=problem.replicas, seed=seed)
    trials = rescored(problem, study, score)[:total]
    done = f"; {len(trials):,} are done already" if trials else ""
    log.info(f"{problem.name}: {total:,} trials of {problem.model.name}, seed {seed}{done}.")
    recheck(problem, trials, score)

    def carry_out(proposed: list[dict[str, Any]]) -> list[FrozenTrial]:
        study.add_trials(batch := scored(problem, proposed, score))
        trials.extend(batch)
        progress.advance(len(batch))
        tracker.show(problem, trials, is_last=len(trials) >= total)
        return trials

    with Progress(total - len(trials), "trials") as progress:
        return trials, in_rounds(TrialSearch(problem), trials, carry_out)


def _current_result(problem: Problem, path: str) -> Fit | None:
    with suppress(NoResult):
        stored, wanted = open_fit(path), provenance_of(problem)
        if all(stored.attrs[key] == wanted[key] for key in ("identity", "effort")):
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
