"""From the trials to the best parameters."""

import math
from operator import itemgetter
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial

from episweep.analysis.calibration.profile import polish
from episweep.errors import RunFailed
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.problems.goals import DataGoal
from episweep.sweeps.fits.problems.objective import Candidate, LocalObjective
from episweep.sweeps.fits.problems.problem import Problem

MORE_REPLICAS = 5  # times a trial's, for the finalists and for the best one's cube
FINALISTS = 16
_STARTS = 3


def leaders_of(problem: Problem, trials: list[FrozenTrial]) -> list[Candidate]:
    ranked = sorted((t for t in trials if t.value is not None), key=lambda trial: trial.values)
    distinct = {tuple(t.params[name] for name in problem.space): t for t in ranked}.values()
    return [Candidate({n: t.params[n] for n in problem.space}, t.user_attrs) for t in distinct]


def best_of(problem: Problem, trials: list[FrozenTrial], run: Runner) -> Candidate:
    leaders = leaders_of(problem, trials)
    if problem.model.deterministic:
        return _polished(problem, leaders)
    return winner_of(problem, [leader.values for leader in leaders[:FINALISTS]], run)


def winner_of(problem: Problem, finalists: list[dict[str, Any]], run: Runner) -> Candidate:
    """The least of many noisy losses is partly luck, so they run again on fresh streams."""
    scores = problem.scores(
        run, finalists, MORE_REPLICAS * problem.replicas, problem.seed_for("final")
    )
    if not any(math.isfinite(score.loss) for score in scores):
        raise RunFailed(f"The best trials all failed on fresh streams: {scores[0].problem}")
    winner = int(np.nanargmin([score.loss for score in scores]))
    return Candidate(finalists[winner], scores[winner].details)


def _polished(problem: Problem, leaders: list[Candidate]) -> Candidate:
    """The best local optimum from the leading trials, and from the leader of each choice."""
    if not isinstance(problem.goal, DataGoal):
        return leaders[0]
    choices = [name for name, each in problem.space.items() if each.bounds is None]
    by_choice = {(name, each.values[name]): each for each in reversed(leaders) for name in choices}
    starts = {id(start): start for start in [*leaders[:_STARTS], *by_choice.values()]}
    return min((descended(problem, start) for start in starts.values()), key=itemgetter(0))[1]


def descended(problem: Problem, start: Candidate, held: str = "") -> tuple[float, Candidate]:
    """Walk each whole number but the held one downhill, in strides that double while they help."""
    loss, best = _locally_best(problem, start)
    moves = [
        (name, sign)
        for name, each in problem.space.items()
        if each.whole and name != held
        for sign in (1, -1)
    ]
    before = math.inf
    while loss < before:
        before = loss
        for name, stride in moves:
            while problem.space[name].holds(value := best.values[name] + stride):
                tried = _locally_best(problem, Candidate(best.values | {name: value}, best.details))
                if not tried[0] < loss:
                    break
                (loss, best), stride = tried, 2 * stride
    return loss, best


def _locally_best(problem: Problem, start: Candidate) -> tuple[float, Candidate]:
    objective = LocalObjective(problem, start)
    observed, loss, units = (
        objective.comparison.observed,
        objective.comparison.loss,
        objective.start,
    )
    if not np.isfinite(objective.predict(units)).all():
        return math.inf, start
    if objective.space:
        units = polish(objective.predict, observed, loss, units)
    return loss.value(observed, objective.predict(units)), objective.at(units)
