"""The best parameters and their intervals by approximate Bayesian computation (ABC)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from episweep.analysis.calibration.abc import ROUNDS, adjusted, sample_posterior
from episweep.errors import RunFailed
from episweep.sweeps.fits.intervals import Intervals, of_samples
from episweep.sweeps.fits.problem import Candidate, Candidates, Problem, Score, Scorer
from episweep.sweeps.fits.space import values_at
from episweep.sweeps.running.progress import Progress

_FINALISTS = 16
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


def mean_of_replicas(problem: Problem, score: Scorer, replicas: int) -> Simulator:
    """Simulations whose distance is a trial's loss, each on streams of its own."""

    def losses(sets: Candidates, first: int) -> list[Score]:
        return problem.simulate(score, sets, replicas, problem.abc_seed, first)

    return Simulator(losses, f"the mean of {replicas} replicas", replicas)


def by_abc(
    problem: Problem, simulator: Simulator, rng: np.random.Generator
) -> tuple[Candidate, Intervals]:
    definition, space = problem.definition, problem.space
    budget = definition.trials * problem.replicas * 4 // simulator.replicas
    simulations = definition.uncertainty.simulations or int(np.clip(budget, 900, 6000))
    tried: list[Candidate] = []
    units: list[np.ndarray] = []
    scores: list[Score] = []

    def distances_at(points: np.ndarray) -> np.ndarray:
        sets = [values_at(space, each) for each in points]
        new = simulator.distances(sets, len(tried))
        tried.extend(map(Candidate, sets, (score.details for score in new)))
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
    chosen, effective = posterior
    samples, offsets = [tried[k] for k in chosen], [scores[k].offsets for k in chosen]
    # The regression moves each sample a little, which a choice among values does not allow.
    if offsets[0] is not None and all(each.bounds for each in space.values()):
        moved = adjusted(np.array(units)[chosen], np.array(offsets), effective)
        others = [values_at(space, each) for each in moved]
        if not any(map(problem.objection, others)):
            samples = list(map(Candidate, others, (each.details for each in samples)))
    if simulator.replicas == 1:  # the closest single outbreak is mostly a lucky one
        best = _most_central(problem, samples)
    else:
        closest = sorted(set(chosen), key=lambda k: scores[k].loss)
        best = winner_of(problem, [tried[k] for k in closest])
    words = f"approximate Bayesian computation: {len(tried):,} simulations, each {simulator.words}"
    found = of_samples(space | problem.goal.alignment_space(best), samples, "abc", words)
    assert found.samples is not None
    found.samples.coords["simulation"] = "sample", chosen
    one_chain = {str(name): each.values[None] for name, each in found.samples.items()}
    found = found.in_chains(one_chain, np.zeros(len(chosen), int), np.arange(len(chosen)))
    if effective < _FEWEST_EFFECTIVE:
        found.warnings.append(
            f"The intervals rest on only about {effective:.0f} independent samples. "
            "Raise uncertainty.simulations."
        )
    return best, found


def winner_of(problem: Problem, ranked: list[Candidate]) -> Candidate:
    """The least of many noisy losses is partly luck, so the finalists run on fresh streams."""
    finalists, seed = [each.values for each in ranked[:_FINALISTS]], problem.seed_for("final")
    scores = problem.goal.scores(problem, finalists, problem.more_replicas, seed)
    if not any(math.isfinite(score.loss) for score in scores):
        raise RunFailed(f"The best trials all failed on fresh streams: {scores[0].problem}")
    winner = int(np.nanargmin([score.loss for score in scores]))
    return Candidate(finalists[winner], scores[winner].details)


def _most_central(problem: Problem, rows: list[Candidate]) -> Candidate:
    """The sample that is nearest to all medians, among those with the commonest choices."""
    offsets = np.zeros(len(rows))
    for name, dimension in problem.space.items():
        column = [row[name] for row in rows]
        if dimension.bounds:
            offsets += (rankdata(column) / len(rows) - 0.5) ** 2
        else:
            offsets += [value != max(dimension.choices, key=column.count) for value in column]
    return rows[offsets.argmin()]
