"""Runs a fit: definition → trials on the actors → study → best cube → intervals → result."""

import logging
import secrets
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import optuna
import xarray as xr
from optuna.trial import FrozenTrial

from episweep.analysis.calibration.result import Fit, tree_of
from episweep.common.interrupts import sigterm_unwinds
from episweep.errors import EpisweepError, option
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.fits.estimates.estimate import estimate
from episweep.sweeps.fits.problems.definition import FitFile
from episweep.sweeps.fits.problems.observations import goals_of
from episweep.sweeps.fits.problems.problem import Problem, define_problem
from episweep.sweeps.fits.search import recheck, rescored, search
from episweep.sweeps.fits.tracker import TrialTracker
from episweep.sweeps.fits.verdicts.validation import provenance_of, sweep_of, validate
from episweep.sweeps.plugins.fingerprint import Version, running_here, version_of
from episweep.sweeps.running.building import CubeBuilder
from episweep.sweeps.running.options import Options, options_as_keywords
from episweep.sweeps.running.progress import Progress
from episweep.tracking import storage
from episweep.tracking.cubes.reading import open_cube
from episweep.tracking.fits import fit_file
from episweep.tracking.fits.fit_file import open_fit
from episweep.tracking.fits.study import claim, open_study, stored_seed, stored_version

log = logging.getLogger("episweep")


@dataclass(frozen=True)
class Outcome:
    fit: Fit
    path: str
    cube: str
    link: str | None = None


@options_as_keywords(without=())
def fit(definition: Source, *, options: Options) -> Fit | list[Fit]:
    """Run or resume a fit given as a path or a dict. The options are those of `run`.

    With a [waves] table the result is a list, with a fit for each wave.
    """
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


def _path_of(problem: Problem, options: Options) -> str:
    return options.cube_path(problem.name).removesuffix(".zarr") + fit_file.SUFFIX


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
        trials = _trials(problem, study, actors, tracker)
        if earlier := _current_result(problem, path):
            _cube_of(problem, {name: earlier.best[name] for name in problem.space}, cube, actors)
        else:
            best, estimated = estimate(problem, trials, actors.run)
            replicas = _cube_of(problem, best.values, cube, actors)
            result = validate(problem, trials, best, estimated, replicas, actors.run)
            fit_file.write_fit(tree_of(result), path)
    return Outcome(open_fit(path), path, cube)


def _trials(
    problem: Problem, study: optuna.Study, actors: Actors, tracker: TrialTracker
) -> list[FrozenTrial]:
    total, seed = problem.definition.trials, problem.shared.seed
    score = partial(problem.scores, actors.run, replicas=problem.replicas, seed=seed)
    trials = rescored(problem, study, score)[:total]
    done = f"; {len(trials):,} are done already" if trials else ""
    log.info(f"{problem.name}: {total:,} trials of {problem.model.name}, seed {seed}{done}.")
    recheck(problem, trials, score)
    with Progress(total - len(trials), "trials") as progress:
        for batch in search(problem, trials, score):
            study.add_trials(batch)
            trials += batch
            progress.advance(len(batch))
            tracker.show(problem, trials, is_last=len(trials) >= total)
    return trials


def _current_result(problem: Problem, path: str) -> Fit | None:
    with suppress(fit_file.NoFit):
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
    builder.fill()
    if builder.failures.count:
        raise builder.failures.error(path)
    return open_cube(path)
