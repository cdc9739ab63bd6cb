"""Puts a fit's result together: the best parameters, their validation and the provenance."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import Fit, has_interval
from episweep.analysis.indexing.selection import timings_at
from episweep.kernels.changes.schedule import Timing
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.definitions.sweep import Sweep, load_sweep
from episweep.sweeps.fits.definition import values_of
from episweep.sweeps.fits.diagnostics import identifiability
from episweep.sweeps.fits.intervals import TAILS, Intervals
from episweep.sweeps.fits.problem import MORE_REPLICAS, Candidate, Problem
from episweep.tracking.cubes.layout import digest
from episweep.tracking.cubes.provenance import package_versions
from episweep.tracking.fits.results import FORMAT_VERSION

if TYPE_CHECKING:  # a likelihood or a forecast need not load Optuna
    from optuna.trial import FrozenTrial

_METHODS = 2  # raise it to have stored results estimated again, after a correction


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


def result_of(
    problem: Problem,
    trials: list["FrozenTrial"],
    best: Candidate,
    estimated: Intervals,
    cube: xr.Dataset,
    run: Runner,
) -> Fit:
    match = problem.goal.validate(problem, best, estimated, cube, run)
    best = Candidate(best.values, match.details)
    fitted = {name: (best.values | best.details)[name] for name in estimated.space}
    derived, bounds, samples = _derived(problem, fitted, estimated)
    lowest = {name: parameter.low for name, parameter in problem.model.parameters.items()}
    diagnosed = identifiability(fitted, estimated, lowest)
    diagnosed["notes"] += match.warnings
    if failed := [trial for trial in trials if trial.value is None]:
        diagnosed["notes"].append(
            f"{len(failed)} of {len(trials)} trials failed. The first: "
            f"{failed[0].user_attrs['reason'].rstrip('.')}."
        )
    if match.curve is not None:
        match.curve.attrs |= best.details | _spans_of(problem, best)
    return Fit(
        name=problem.name,
        best=fitted | derived,
        intervals=estimated.intervals | bounds,
        categorical=[name for name, each in estimated.space.items() if each.bounds is None],
        loss=match.loss,
        r2=match.r2,
        log_likelihood=match.log_likelihood,
        exponents=match.exponents,
        curve=match.curve,
        method=estimated.method,
        explanation=estimated.explanation + _starts_as_dates(problem, best, estimated.intervals),
        diagnostics=estimated.diagnostics,
        samples=samples,
        trials=trial_table(problem, trials),
        attrs=provenance_of(problem),
        **diagnosed,
    )


def provenance_of(problem: Problem) -> dict[str, Any]:
    definition, shared = problem.definition, problem.shared.as_dict()
    shared |= {"changes": json.dumps(shared["changes"])} if "changes" in shared else {}
    shared |= problem.goal.provenance
    return shared | {
        "format_version": FORMAT_VERSION,
        "name": problem.name,
        "paired": 1,
        "parameters": json.dumps(shared["parameters"]),
        "definition": json.dumps(definition.as_record(shared["seed"])),
        "versions": json.dumps(package_versions()),
        "identity": digest("fit", problem.name, problem.identity),
        "effort": digest(
            definition.trials,
            dict(definition.uncertainty),
            problem.goal.effort,
            definition.derived,
            _METHODS,
        ),
    }


def trial_table(problem: Problem, trials: list["FrozenTrial"]) -> xr.Dataset:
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


def _derived(
    problem: Problem, best: dict[str, Any], estimated: Intervals
) -> tuple[dict[str, float], dict[str, tuple[Any, ...]], xr.Dataset | None]:
    """The derived quantities' best values and intervals, and the samples with them added."""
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
