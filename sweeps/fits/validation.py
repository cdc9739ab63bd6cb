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
from episweep.sweeps.fits.best import MORE_REPLICAS
from episweep.sweeps.fits.changes import spans_of, starts_as_dates
from episweep.sweeps.fits.goals import DataGoal, Score
from episweep.sweeps.fits.identifiability import identifiability
from episweep.sweeps.fits.intervals import Intervals, by_simulation
from episweep.sweeps.fits.objective import Candidate
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.fits.profiles import by_profile
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits import fit_file

_BAND = (0.05, 0.95)
_POOR_R2 = 0.5


def sweep_of(problem: Problem, values: dict[str, Any]) -> Sweep:
    """The replicas of one parameter set, on streams of their own."""
    shared = problem.shared
    parameters = {
        name: problem.graphs.get(v, v) for name, v in (shared.parameters | values).items()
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
    problem: Problem, trials: list[FrozenTrial], best: Candidate, cube: xr.Dataset, run: Runner
) -> Fit:
    if not problem.model.deterministic:  # more replicas also fix the alignment better
        best = Candidate(best.values, _score(problem, cube).details)
    judge = _against_data if isinstance(problem.goal, DataGoal) else _against_exponents
    findings, estimated, doubts = judge(problem, best, cube, run)
    fitted = {name: (best.values | best.details)[name] for name in estimated.space}
    lowest = {name: parameter.low for name, parameter in problem.model.parameters.items()}
    said = identifiability(fitted, estimated, lowest)
    if failed := [trial for trial in trials if trial.value is None]:
        doubts.append(
            f"{len(failed)} of {len(trials)} trials failed. The first: "
            f"{failed[0].user_attrs['reason'].rstrip('.')}."
        )
    return Fit(
        name=problem.name,
        best=fitted,
        intervals=estimated.intervals,
        categorical=[name for name, each in estimated.space.items() if each.bounds is None],
        method=estimated.method,
        explanation=estimated.explanation + starts_as_dates(problem, best, estimated.intervals),
        samples=estimated.samples,
        trials=trial_table(problem, trials),
        attrs=provenance_of(problem),
        **findings | said | {"notes": said["notes"] + doubts},
    )


def provenance_of(problem: Problem) -> dict[str, Any]:
    definition, shared = problem.definition, problem.shared.as_dict()
    shared |= {"changes": json.dumps(shared["changes"])} if "changes" in shared else {}
    return shared | {
        "format_version": fit_file.FORMAT_VERSION,
        "name": problem.name,
        "paired": 1,
        "parameters": json.dumps(shared["parameters"]),
        "definition": json.dumps(definition.as_record(shared["seed"])),
        "versions": json.dumps(package_versions()),
        "identity": digest("fit", problem.name, problem.identity),
        "effort": digest(
            definition.trials, dict(definition.uncertainty), dict(definition.target or {})
        ),
    }


Judgement = tuple[dict[str, Any], Intervals, list[str]]


def _score(problem: Problem, cube: xr.Dataset) -> Score:
    score = problem.goal.score(
        problem.times, {name: cube[name].values for name in problem.goal.curves}
    )
    if not math.isfinite(score.loss):
        raise RunFailed(f"The best parameters failed on fresh streams: {score.problem}")
    return score


def _against_exponents(
    problem: Problem, best: Candidate, cube: xr.Dataset, run: Runner
) -> Judgement:
    target = problem.definition.target
    assert target
    score = _score(problem, cube)
    replicas = problem.definition.uncertainty.replicas or problem.replicas
    estimated = by_simulation(problem, best, run, replicas, None)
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
        estimated,
        doubts,
    )


def _against_data(problem: Problem, best: Candidate, cube: xr.Dataset, run: Runner) -> Judgement:
    assert isinstance(problem.goal, DataGoal)
    c, cases = problem.goal.comparison, problem.goal.cases
    each = np.array(
        [c.predict(problem.times, curve, **best.details) for curve in c.curves_in(cube)]
    )
    fitted = each.mean(axis=0)
    if problem.model.deterministic:
        estimated = by_profile(problem, best)
    else:
        replicas = problem.definition.uncertainty.replicas or _replicas_like_data(
            problem, best, each
        )
        residuals = c.loss.suited_residuals(c.observed, fitted)
        estimated = by_simulation(problem, best, run, replicas, residuals)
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
    r2, doubts = r_squared(c.observed, fitted), []
    if r2 < _POOR_R2:
        doubts.append(f"The model matches poorly (R² = {r2:.2f}), so its parameters mean little.")
    reached = (c.days[-1] - best.details["shift"]) * best.details["time_scale"]
    if reached > 1.001 * problem.times[-1] and "ended" in cube and cube["ended"].mean() < 0.95:
        doubts.append(
            f"The data reach model time {reached:.3g}, but the model stopped at t_max = "
            f"{problem.times[-1]:g} with its epidemic still going. Raise t_max."
        )
    return (
        {"loss": c.loss.value(c.observed, fitted), "r2": r2, "exponents": {}, "curve": curve},
        estimated,
        doubts,
    )


def _replicas_like_data(problem: Problem, best: Candidate, each: np.ndarray) -> int:
    """1 if the data could be one outbreak of the model; else they stand for an average of many."""
    assert isinstance(problem.goal, DataGoal)
    c, mean = problem.goal.comparison, each.mean(axis=0)
    is_magnified = best.details["amplitude"] > 1.5
    is_too_smooth = np.sum((c.observed - mean) ** 2) < np.sum((each - mean) ** 2, axis=1).min() / 2
    return problem.replicas if is_magnified or is_too_smooth or (c.observed % 1).any() else 1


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
