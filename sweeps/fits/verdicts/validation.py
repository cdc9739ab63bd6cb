"""Judges the best parameters on replicas that had no part in choosing them."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from optuna.trial import FrozenTrial

from episweep.analysis.calibration.losses import r_squared
from episweep.analysis.calibration.result import Fit
from episweep.errors import RunFailed
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.definitions.sweep import Sweep, load_sweep
from episweep.sweeps.fits.estimates.best import MORE_REPLICAS
from episweep.sweeps.fits.estimates.intervals import TAILS, Intervals
from episweep.sweeps.fits.problems.derived import values_of
from episweep.sweeps.fits.problems.goals import DataGoal, Score
from episweep.sweeps.fits.problems.objective import Candidate
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.verdicts.changes import spans_of, starts_as_dates
from episweep.sweeps.fits.verdicts.identifiability import identifiability
from episweep.sweeps.fits.verdicts.match import against_observations, persistence_in, poorness_of
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits import fit_file

_BAND = (0.05, 0.95)
_METHODS = 2  # raise it when a correction is to reach results that are stored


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
            "replicas": 1 if problem.model.deterministic else MORE_REPLICAS * problem.replicas,
            "t_max": shared.t_max,
            "record_every": shared.record_every,
            "seed": problem.seed_for("cube"),
            "parameters": parameters,
        }
    )


def validate(
    problem: Problem,
    trials: list[FrozenTrial],
    best: Candidate,
    estimated: Intervals,
    cube: xr.Dataset,
    run: Runner,
) -> Fit:
    if isinstance(goal := problem.goal, ObservedGoal):
        best = Candidate(
            best.values, goal.observer().alignment(problem.shared.parameters | best.values)
        )
        findings, doubts = against_observations(problem, best, estimated, run)
    elif isinstance(goal, DataGoal):
        if not problem.model.deterministic:  # more replicas also fix the alignment better
            best = Candidate(best.values, _score(problem, cube).details)
        findings, doubts = _against_data(problem, best, estimated, cube)
    else:
        findings, doubts = _against_exponents(problem, cube)
    fitted = {name: (best.values | best.details)[name] for name in estimated.space}
    derived, bounds, samples = _derived(problem, fitted, estimated)
    lowest = {name: parameter.low for name, parameter in problem.model.parameters.items()}
    said = identifiability(fitted, estimated, lowest)
    if failed := [trial for trial in trials if trial.value is None]:
        doubts.append(
            f"{len(failed)} of {len(trials)} trials failed. The first: "
            f"{failed[0].user_attrs['reason'].rstrip('.')}."
        )
    return Fit(
        name=problem.name,
        best=fitted | derived,
        intervals=estimated.intervals | bounds,
        diagnostics=estimated.diagnostics,
        categorical=[name for name, each in estimated.space.items() if each.bounds is None],
        method=estimated.method,
        explanation=estimated.explanation + starts_as_dates(problem, best, estimated.intervals),
        samples=samples,
        trials=trial_table(problem, trials),
        attrs=provenance_of(problem),
        **findings | said | {"notes": said["notes"] + doubts},
    )


def _derived(
    problem: Problem, best: dict[str, Any], estimated: Intervals
) -> tuple[dict[str, float], dict[str, tuple[Any, ...]], xr.Dataset | None]:
    """Their best values and intervals, and the samples with them."""
    fixed, samples, values, bounds = problem.shared.parameters, estimated.samples, {}, {}
    for name, formula in problem.derived.items():
        values[name], bounds[name] = float(values_of(formula, fixed | best)), (math.nan, math.nan)
        if estimated.draws:
            draws = values_of(formula, {**fixed, **estimated.draws})
            bounds[name] = tuple(np.quantile(draws, TAILS).tolist())
            if samples is not None:
                samples = samples.assign(
                    {name: ("sample", draws + np.zeros(samples.sizes["sample"]))}
                )
    return values, bounds, samples


def provenance_of(problem: Problem) -> dict[str, Any]:
    definition, shared = problem.definition, problem.shared.as_dict()
    shared |= {"changes": json.dumps(shared["changes"])} if "changes" in shared else {}
    if isinstance(problem.goal, ObservedGoal):  # so that a forecast needs no file
        shared["observed"] = json.dumps(problem.goal.as_tables())
    return shared | {
        "format_version": fit_file.FORMAT_VERSION,
        "name": problem.name,
        "paired": 1,
        "parameters": json.dumps(shared["parameters"]),
        "definition": json.dumps(definition.as_record(shared["seed"])),
        "versions": json.dumps(package_versions()),
        "identity": digest("fit", problem.name, problem.identity),
        "effort": digest(
            definition.trials,
            dict(definition.uncertainty),
            dict(definition.target or {}),
            definition.derived,
            _METHODS,
        ),
    }


Judgement = tuple[dict[str, Any], list[str]]


def _score(problem: Problem, cube: xr.Dataset) -> Score:
    assert not isinstance(problem.goal, ObservedGoal)
    score = problem.goal.score(
        problem.times, {name: cube[name].values for name in problem.goal.curves}
    )
    if not math.isfinite(score.loss):
        raise RunFailed(f"The best parameters failed on fresh streams: {score.problem}")
    return score


def _against_exponents(problem: Problem, cube: xr.Dataset) -> Judgement:
    target = problem.definition.target
    assert target
    score = _score(problem, cube)
    doubts = [
        f"The target {name} = {value:g} is not met: "
        f"the best parameters give {score.details[name]:.3g}."
        for name, value in target.exponents.items()
        if not score.details[f"{name}_low"] - target.tolerance
        <= value
        <= score.details[f"{name}_high"] + target.tolerance
    ]
    return (
        {"loss": score.loss, "r2": math.nan, "exponents": score.details, "curve": None},
        doubts,
    )


def _against_data(
    problem: Problem, best: Candidate, estimated: Intervals, cube: xr.Dataset
) -> Judgement:
    assert isinstance(problem.goal, DataGoal)
    c, cases = problem.goal.comparison, problem.goal.cases
    each = np.array(
        [c.predict(problem.times, curve, **best.details) for curve in problem.goal.matched_in(cube)]
    )
    fitted = each.mean(axis=0)
    low, high = np.quantile(each, _BAND, axis=0) if estimated.band is None else estimated.band
    band = "90% of replicas" if estimated.band is None else "within the intervals"
    columns = {"observed": c.observed, "fitted": fitted, "low": low, "high": high}
    curve = xr.Dataset(
        {name: ("day", values) for name, values in columns.items()},
        {"day": c.days, "date": ("day", cases.index.to_numpy())},
        {
            "match": c.match,
            "band": band,
            "data": json.dumps(cases.attrs, default=str),
            **best.details,
            **spans_of(problem, best),
        },
    )
    doubts = poorness_of(r2 := r_squared(c.observed, fitted))
    if problem.model.deterministic:
        doubts += persistence_in(
            c.loss.suited_residuals(c.observed, fitted), c.observed, fitted, c.match == "C"
        )
    reached = (c.days[-1] - best.details["shift"]) * best.details["time_scale"]
    if reached > 1.001 * problem.times[-1] and "ended" in cube and cube["ended"].mean() < 0.95:
        doubts.append(
            f"The data reach model time {reached:.3g}, but the model stopped at t_max = "
            f"{problem.times[-1]:g} with its epidemic still going. Raise t_max."
        )
    return (
        {"loss": c.loss.value(c.observed, fitted), "r2": r2, "exponents": {}, "curve": curve},
        doubts,
    )


def trial_table(problem: Problem, trials: list[FrozenTrial]) -> xr.Dataset:
    """The searched parameters are variables; the loss and all that comes with it, coordinates."""
    details = dict.fromkeys(key for trial in trials for key in trial.user_attrs if key != "reason")
    found: dict[str, list[Any]] = {
        "loss": [math.nan if trial.value is None else trial.value for trial in trials],
        "reason": [trial.user_attrs.get("reason", "") for trial in trials],
        **{
            key: [trial.user_attrs.get(key, math.nan) for trial in trials]
            for key in sorted(details)
        },
    }
    return xr.Dataset(
        {name: ("trial", [trial.params[name] for trial in trials]) for name in problem.space},
        {
            "trial": np.arange(len(trials)),
            **{key: ("trial", values) for key, values in found.items()},
        },
    )
