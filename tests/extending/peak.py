"""A goal: the height of the peak, which a file holds."""

from dataclasses import dataclass

import numpy as np

from episweep.sweeps.fits.abc import by_abc, mean_of_replicas
from episweep.sweeps.fits.problem import Goal, Score, Validation


@dataclass(frozen=True)
class PeakGoal(Goal):
    height: float
    curves = ("I",)

    @property
    def identity(self):
        return {"peak": self.height}

    def time_axis(self, definition):
        return 20, 0.1

    def check(self, problem):
        pass

    def scores(self, problem, sets, replicas, seed):
        return problem.simulate(self._score, sets, replicas, seed)

    def estimate(self, problem, leaders):
        simulator = mean_of_replicas(problem, self._score, problem.replicas)
        return by_abc(problem, simulator, np.random.default_rng(problem.abc_seed))

    def validate(self, problem, best, found, cube):
        return Validation({}, self._score(problem.times, cube).loss, [])

    def _score(self, times, outputs):
        return Score(float(np.max(np.mean(outputs["I"], axis=0)) - self.height) ** 2)


def peak_goals(definition):
    height = float((definition.folder / definition.peak["path"]).read_text())
    return {definition.name: PeakGoal(height)}
