"""The goal of a [target] table: growth exponents."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.exponents.stretches import require_clear, switches_at
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import NotEstimable
from episweep.errors import EpisweepError
from episweep.kernels.changes.model import schedule_of
from episweep.kernels.changes.schedule import Schedule
from episweep.kernels.interface.calling import Outputs
from episweep.sweeps.definitions.plan import refuse_bad_window
from episweep.sweeps.fits.abc import by_abc, mean_of_replicas
from episweep.sweeps.fits.definition import FitFile, Target
from episweep.sweeps.fits.intervals import Intervals
from episweep.sweeps.fits.problem import Candidate, Candidates, Goal, Problem, Score, Validation
from episweep.sweeps.fits.space import values_at


@dataclass(frozen=True)
class ExponentGoal(Goal):
    target: Target
    deterministic: bool

    @property
    def curves(self) -> list[str]:
        return [CURVE_OF[name] for name in self.target.exponents]

    @property
    def identity(self) -> dict[str, Any]:
        return {f"target.{key}": value for key, value in self.target if key != "tolerance"}

    @property
    def effort(self) -> dict[str, Any]:
        return dict(self.target)

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        model, window = definition.model, self.target.window
        t_max = definition.t_max or (math.ceil(window[1]) if window else model.t_max)
        return t_max, definition.record_every or model.record_every

    def check(self, problem: Problem) -> None:
        refuse_bad_window(self.target.window, tuple(problem.times))
        if taken := problem.space.keys() & self.target.exponents:
            raise EpisweepError(f"The parameter {min(taken)} is named like the target. Rename it.")
        if schedule := schedule_of(problem.model):
            self._refuse_changes_in_window(problem, schedule)

    def _refuse_changes_in_window(self, problem: Problem, schedule: Schedule) -> None:
        """Judged at the two far corners of the search."""
        attrs, window = {"changes": json.dumps(schedule.as_record())}, self.target.window
        for end in (0.0, 1.0):
            corner = values_at(problem.space, np.full(len(problem.space), end))
            switches = switches_at(Settings(attrs, problem.bind(corner)._asdict()), problem.times)
            try:
                require_clear(switches, *(window or problem.times[[0, -1]]))
            except NotEstimable as why:
                raise EpisweepError(
                    f"target.window must keep clear of the changes, since no power law holds "
                    f"across one. Here {why}."
                ) from None

    def scores(self, problem: Problem, sets: Candidates, replicas: int, seed: int) -> list[Score]:
        return problem.simulate(self._score, sets, replicas, seed)

    def estimate(self, problem: Problem, leaders: list[Candidate]) -> tuple[Candidate, Intervals]:
        replicas = problem.definition.uncertainty.replicas or problem.replicas
        simulator = mean_of_replicas(problem, self._score, replicas)
        simulator = replace(simulator, tolerance=self.target.tolerance**2)
        return by_abc(problem, simulator, np.random.default_rng(problem.abc_seed))

    def validate(
        self, problem: Problem, best: Candidate, found: Intervals, cube: xr.Dataset
    ) -> Validation:
        score = self._score(problem.times, {name: cube[name].values for name in self.curves})
        score.require_finite()
        reached, tolerance = score.details, self.target.tolerance
        warnings = [
            f"The target {name} = {aim:g} is not met: the best parameters give {reached[name]:.3g}."
            for name, aim in self.target.exponents.items()
            if not reached[f"{name}_low"] - tolerance <= aim <= reached[f"{name}_high"] + tolerance
        ]
        return Validation(best.details, score.loss, warnings, exponents=reached)

    def _score(self, times: np.ndarray, outputs: Outputs) -> Score:
        curves = {
            name: (("replica", "time"), values.astype(float)) for name, values in outputs.items()
        }
        ensemble = xr.Dataset(curves, {"time": times}, {"deterministic": int(self.deterministic)})
        fit = Exponents(ensemble, self.target.window).compute()
        wanted = self.target.exponents
        found = {
            name + end: float(fit[name + end]) for name in wanted for end in ("", "_low", "_high")
        }
        loss = sum((found[name] - value) ** 2 for name, value in wanted.items())
        return Score(loss, found, str(fit["reason"].item()))


def exponent_goals(definition: FitFile) -> dict[str, ExponentGoal]:
    assert definition.target
    return {definition.name: ExponentGoal(definition.target, definition.model.deterministic)}
