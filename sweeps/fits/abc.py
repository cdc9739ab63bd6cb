"""The best parameters and their intervals by approximate Bayesian computation (ABC)."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata

from episweep.analysis.calibration.abc import ROUNDS, adjusted, sample_posterior
from episweep.errors import RunFailed
from episweep.kernels.random.streams import key_of
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.intervals import Intervals, of_samples
from episweep.sweeps.fits.problem import MORE_REPLICAS, Candidate, Candidates, Problem, Score
from episweep.sweeps.fits.space import values_at
from episweep.sweeps.running.progress import Progress

FINALISTS = 16
_FEWEST_EFFECTIVE = 25


@dataclass(frozen=True)
class Simulator:
    """How a goal makes simulations like its data, and measures their distance from them."""

    distances: Callable[[Candidates, int], list[Score]]
    """For parameter sets, and the number of the first among all simulations."""
    words: str
    """What each simulation is."""
    replicas: int = 1
    slack: float = 1
    tolerance: float = 0
    """The last two keep the tolerance from getting too tight: see `sample_posterior`."""


def seed_of(problem: Problem) -> int:
    """Of the simulations. Waves share a seed, and must not share their draws."""
    return key_of(problem.shared.seed, "posterior", json.dumps(problem.goal.identity)) % 2**63


def by_abc(
    problem: Problem, run: Runner, simulator: Simulator, rng: np.random.Generator
) -> tuple[Candidate, Intervals]:
    definition, space = problem.definition, problem.space
    budget = definition.trials * problem.replicas * 4 // simulator.replicas
    simulations = definition.uncertainty.simulations or int(np.clip(budget, 900, 6000))
    rows: list[dict[str, Any]] = []
    units: list[np.ndarray] = []
    scores: list[Score] = []

    def distances_at(points: np.ndarray) -> np.ndarray:
        candidates = [values_at(space, each) for each in points]
        new = simulator.distances(candidates, len(rows))
        rows.extend(values | score.details for values, score in zip(candidates, new, strict=True))
        units.extend(points)
        scores.extend(new)
        progress.advance(simulations // ROUNDS)
        return np.array([score.loss for score in new])

    with Progress(simulations // ROUNDS * ROUNDS, "posterior draws") as progress:
        posterior = sample_posterior(
            distances_at, len(space), simulations, simulator.slack, simulator.tolerance, rng
        )
    if posterior is None:
        raise RunFailed("No simulation for the intervals succeeded. Narrow the bounds.")
    chosen, effective = posterior.chosen.tolist(), posterior.effective_size
    samples, offsets = [rows[k] for k in chosen], [scores[k].offsets for k in chosen]
    # The regression moves each sample a little, which a choice among values does not allow.
    if offsets[0] is not None and all(each.bounds for each in space.values()):
        moved = adjusted(np.array(units)[chosen], np.array(offsets), effective)
        others = [values_at(space, each) for each in moved]
        if not any(map(problem.objection, others)):
            samples = [row | other for row, other in zip(samples, others, strict=True)]
    if simulator.replicas == 1:  # the closest single outbreak is mostly a lucky one
        central = samples[_most_central(problem, samples)]
        details = {name: value for name, value in central.items() if name not in space}
        best = Candidate({name: central[name] for name in space}, details)
    else:
        closest = sorted(set(chosen), key=lambda k: scores[k].loss)[:FINALISTS]
        best = winner_of(problem, [{name: rows[k][name] for name in space} for k in closest], run)
    words = (
        "Intervals by approximate Bayesian computation: "
        f"{len(rows):,} simulations, each {simulator.words}."
    )
    found = of_samples(space | problem.goal.alignment_space(best), samples, "abc", words)
    assert found.samples is not None
    found.samples.coords["simulation"] = "sample", chosen
    if effective < _FEWEST_EFFECTIVE:
        found.warnings.append(
            f"The intervals rest on only about {effective:.0f} independent samples. "
            "Raise uncertainty.simulations."
        )
    return best, found


def winner_of(problem: Problem, finalists: list[dict[str, Any]], run: Runner) -> Candidate:
    """The least of many noisy losses is partly luck, so the finalists run on fresh streams."""
    scores = problem.scores(
        run, finalists, MORE_REPLICAS * problem.replicas, problem.seed_for("final")
    )
    if not any(math.isfinite(score.loss) for score in scores):
        raise RunFailed(f"The best trials all failed on fresh streams: {scores[0].problem}")
    winner = int(np.nanargmin([score.loss for score in scores]))
    return Candidate(finalists[winner], scores[winner].details)


def _most_central(problem: Problem, rows: list[dict[str, Any]]) -> int:
    """The sample that is nearest to all medians, among those with the commonest choices."""
    offsets = np.zeros(len(rows))
    for name, dimension in problem.space.items():
        column = [row[name] for row in rows]
        if dimension.bounds:
            offsets += (rankdata(column) / len(rows) - 0.5) ** 2
        else:
            offsets += [value != max(dimension.choices, key=column.count) for value in column]
    return int(offsets.argmin())
