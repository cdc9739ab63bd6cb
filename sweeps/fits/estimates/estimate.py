"""From the trials to the best parameters and their intervals, by the method that suits the fit."""

from optuna.trial import FrozenTrial

from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.approximate import by_simulation
from episweep.sweeps.fits.estimates.best import best_of, leaders_of
from episweep.sweeps.fits.estimates.intervals import Intervals
from episweep.sweeps.fits.estimates.posterior import by_likelihood
from episweep.sweeps.fits.estimates.profiles import by_profile
from episweep.sweeps.fits.problems.goals import DataGoal
from episweep.sweeps.fits.problems.objective import Candidate
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import Problem

_RIVALS = 4


def estimate(
    problem: Problem, trials: list[FrozenTrial], run: Runner
) -> tuple[Candidate, Intervals]:
    if problem.has_likelihood:
        leaders = [each.values for each in leaders_of(problem, trials)[:_RIVALS]]
        return by_likelihood(problem, leaders, run)
    if problem.model.deterministic and isinstance(problem.goal, DataGoal):
        return (best := best_of(problem, trials, run)), by_profile(problem, best)
    is_observed = isinstance(problem.goal, ObservedGoal)
    return by_simulation(problem, None if is_observed else best_of(problem, trials, run), run)
