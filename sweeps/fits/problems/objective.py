"""A fit around one parameter set, as a local optimiser sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.analysis.calibration.alignment import ANYTHING
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import replica_streams
from episweep.sweeps.definitions.schema import Bounds
from episweep.sweeps.fits.problems.goals import DataGoal
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.problems.space import Dimension, Space, values_at


@dataclass(frozen=True)
class Candidate:
    values: dict[str, Any]
    details: dict[str, float]
    """Its alignment, or its exponents."""


class LocalObjective:
    """A deterministic model's predictions, over its continuous parameters and free alignment."""

    def __init__(self, problem: Problem, around: Candidate) -> None:
        assert isinstance(problem.goal, DataGoal)
        self.comparison = problem.goal.comparison
        self.space = {name: each for name, each in problem.space.items() if each.is_continuous}
        self.space |= alignment_space(problem, around)
        known = around.values | around.details
        self.start = np.clip([each.unit_of(known[name]) for name, each in self.space.items()], 0, 1)
        self._problem, self._around = problem, around
        self._stream = replica_streams(0, np.arange(1))

    def at(self, units: np.ndarray) -> Candidate:
        moved = values_at(self.space, units)
        values, details = (
            {name: moved.get(name, value) for name, value in part.items()}
            for part in (self._around.values, self._around.details)
        )
        return Candidate(values, details)

    def predict(self, units: np.ndarray) -> np.ndarray:
        return self.predict_for(self.at(units))

    def predict_for(self, candidate: Candidate) -> np.ndarray:
        problem = self._problem
        nowhere = np.full(len(self.comparison.days), np.nan)
        if problem.objection(candidate.values):
            return nowhere
        try:
            outputs = run_replicas(
                problem.model, problem.bind(candidate.values), self._stream, problem.times
            )
        except Exception:  # as for a trial, a model that raises rules these values out
            return nowhere
        curve = self.comparison.curves_in(outputs)[0]
        return self.comparison.predict(problem.times, curve, **candidate.details)


def alignment_space(problem: Problem, best: Candidate) -> Space:
    """The free parts of the alignment. One without bounds gets wide ones around its best value."""
    if not isinstance(problem.goal, DataGoal):
        return {}
    comparison, space = problem.goal.comparison, {}
    for name in comparison.free:
        (low, high), value, span = comparison.limits[name], best.details[name], comparison.days[-1]
        if (low, high) == ANYTHING[name]:
            low, high = (
                (value - span, value + span) if name == "shift" else (value / 100, value * 100)
            )
        space[name] = Dimension(Bounds(low=low, high=high, log=name != "shift"))
    return space
