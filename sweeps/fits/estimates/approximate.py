"""Approximate Bayesian computation, for fits that have no likelihood."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from episweep.analysis.calibration.posterior import ROUNDS, adjusted, sample_posterior, slack_for
from episweep.analysis.calibration.reports import Blocks, likely_noise, reported
from episweep.errors import RunFailed
from episweep.kernels.random.streams import key_of
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.best import FINALISTS, MORE_REPLICAS, winner_of
from episweep.sweeps.fits.estimates.intervals import Intervals, of_samples
from episweep.sweeps.fits.problems.goals import DataGoal, Score
from episweep.sweeps.fits.problems.objective import Candidate, alignment_space
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.problems.space import values_at
from episweep.sweeps.running.progress import Progress

_FEWEST_EFFECTIVE = 25


@dataclass(frozen=True)
class _Likeness:
    """How simulations are made like the data, and compared with them."""

    distances: Callable[[Sequence[dict[str, Any]], int], list[Score]]
    """For parameter sets, and the number of the first among all simulations.

    If a score has `curves`, they are the signed parts of its distance.
    """
    replicas: int = 1
    slack: float = 1
    words: str = "one outbreak"


def seed_of(problem: Problem) -> int:
    """Of the simulations. Waves share a seed, and must not share their draws."""
    return key_of(problem.shared.seed, "posterior", json.dumps(problem.goal.identity)) % 2**63


def by_simulation(
    problem: Problem, leader: Candidate | None, run: Runner
) -> tuple[Candidate, Intervals]:
    """`leader` is the best trial, which a fit to [observe] can do without."""
    definition, space, rng = (
        problem.definition,
        problem.space,
        np.random.default_rng(seed_of(problem)),
    )
    if isinstance(problem.goal, ObservedGoal):
        like = _like_reports(problem, run, rng)
    else:
        assert leader
        like = _like_data(problem, leader, run, rng)
    budget = definition.trials * problem.replicas * 4 // like.replicas
    simulations = definition.uncertainty.simulations or int(np.clip(budget, 900, 6000))
    rows: list[dict[str, Any]] = []
    drawn: list[tuple[np.ndarray, Score]] = []

    def distances_at(points: np.ndarray) -> np.ndarray:
        candidates = [values_at(space, units) for units in points]
        scores = like.distances(candidates, len(rows))
        rows.extend(values | s.details for values, s in zip(candidates, scores, strict=True))
        drawn.extend(zip(points, scores, strict=True))
        progress.advance(simulations // ROUNDS)
        return np.array([score.loss for score in scores])

    with Progress(simulations // ROUNDS * ROUNDS, "posterior draws") as progress:
        tolerance = definition.target.tolerance**2 if definition.target else 0
        posterior = sample_posterior(
            distances_at, len(space), simulations, like.slack, tolerance, rng
        )
    if posterior is None:
        raise RunFailed("No simulation for the intervals succeeded. Narrow the bounds.")
    chosen = posterior.chosen.tolist()
    samples, (units, scores) = (
        [rows[k] for k in chosen],
        zip(*(drawn[k] for k in chosen), strict=True),
    )
    if scores[0].curves is not None and _can_move(problem):
        offsets = np.array([score.curves for score in scores])
        moved = adjusted(np.array(units), offsets, posterior.effective_size)
        others = [row | values_at(space, u) for row, u in zip(samples, moved, strict=True)]
        is_possible = not any(problem.objection(values_at(space, each)) for each in moved)
        samples = others if is_possible else samples
    if like.replicas == 1:  # a mean of outbreaks that peak at different times is like none of them
        central = samples[_most_central(problem, samples)]
        details = {name: value for name, value in central.items() if name not in space}
        best = Candidate({name: central[name] for name in space}, details)
    else:
        closest = sorted(set(chosen), key=lambda k: drawn[k][1].loss)[:FINALISTS]
        best = winner_of(problem, [{name: rows[k][name] for name in space} for k in closest], run)
    words = (
        "Intervals by approximate Bayesian computation: "
        f"{len(rows):,} simulations, each {like.words}."
    )
    found = of_samples(space | alignment_space(problem, best), samples, "abc", words)
    few = f"The intervals rest on only about {posterior.effective_size:.0f} independent samples. "
    assert found.samples is not None
    return best, replace(
        found,
        samples=found.samples.assign_coords(simulation=("sample", chosen)),
        doubts=[few + "Raise uncertainty.simulations."]
        * (posterior.effective_size < _FEWEST_EFFECTIVE),
    )


def _like_reports(problem: Problem, run: Runner, rng: np.random.Generator) -> _Likeness:
    series = problem.observed.series
    blocks, ends = [Blocks(s.values) for s in series], np.cumsum([len(s.days) for s in series])

    def distance(values: dict[str, Any], expected: np.ndarray) -> float:
        parts = zip(series, blocks, np.split(expected, ends[:-1]), strict=True)
        return sum(
            b.distance(reported(part, s.noise, s.dispersion(values), rng)) for s, b, part in parts
        )

    def distances(candidates: Sequence[dict[str, Any]], first: int) -> list[Score]:
        found, problems = problem.observe(run, candidates, seed_of(problem), first=first, drawn=1)
        rows = zip(candidates, found["expected"][:, 0, 0], problems, strict=True)
        return [
            Score(problem=why) if why else Score(distance(problem.shared.parameters | values, row))
            for values, row, why in rows
        ]

    return _Likeness(distances, slack=2, words="one outbreak as it would be reported")


def _like_data(
    problem: Problem, leader: Candidate, run: Runner, rng: np.random.Generator
) -> _Likeness:
    goal, given = problem.goal, problem.definition.uncertainty.replicas

    def scores(candidates: Sequence[dict[str, Any]], first: int) -> list[Score]:
        return problem.scores(run, candidates, replicas, seed_of(problem), independent_from=first)

    replicas, slack = given or problem.replicas, 1.0
    if isinstance(goal, DataGoal):
        count, seed = MORE_REPLICAS * problem.replicas, problem.seed_for("likeness")
        [score] = problem.scores(run, [leader.values], count, seed, keeps_curves=True)
        if score.curves is None:
            raise RunFailed(f"The best parameters failed on fresh streams: {score.problem}")
        c = goal.comparison
        each = np.array(
            [c.predict(problem.times, curve, **score.details) for curve in score.curves]
        )
        replicas = given or (1 if _could_be_one(goal, score, each) else problem.replicas)
        slack = slack_for(
            c.loss.suited_residuals(c.observed, each.mean(axis=0)), len(problem.space)
        )
    if replicas > 1 or not isinstance(goal, DataGoal):
        return _Likeness(scores, replicas, slack, f"the mean of {replicas} replicas")

    def counts(values: np.ndarray) -> np.ndarray:
        return np.diff(values, prepend=0) if c.match == "C" else values

    noise, blocks = likely_noise(counts(c.observed), counts(each), rng), Blocks(counts(c.observed))

    def distances(candidates: Sequence[dict[str, Any]], first: int) -> list[Score]:
        found = problem.scores(run, candidates, 1, seed_of(problem), first, keeps_curves=True)
        for k, score in enumerate(found):
            if score.curves is not None:
                predicted = counts(c.predict(problem.times, score.curves[0], **score.details))
                seen = reported(predicted, *noise, rng)
                found[k] = Score(blocks.distance(seen), score.details, curves=blocks.offsets(seen))
        return found

    size = f" of size {noise[1]:g}" * bool(noise[1])
    return _Likeness(
        distances, 1, slack, "one outbreak" + f" with {noise[0]} noise{size}" * bool(noise[0])
    )


def _could_be_one(goal: DataGoal, score: Score, each: np.ndarray) -> bool:
    """Whether the data could be one outbreak of the model, and not an average of many."""
    observed, mean = goal.comparison.observed, each.mean(axis=0)
    is_too_smooth = np.sum((observed - mean) ** 2) < np.sum((each - mean) ** 2, axis=1).min() / 2
    return goal.is_one_outbreak and score.details["amplitude"] <= 1.5 and not is_too_smooth


def _can_move(problem: Problem) -> bool:
    """A choice cannot be moved a little, and a fitted alignment belongs to its simulation."""
    is_aligned = isinstance(problem.goal, DataGoal) and problem.goal.comparison.free
    return not is_aligned and all(each.bounds for each in problem.space.values())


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
