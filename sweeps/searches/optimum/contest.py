"""The choices tried for one optimum: which of them wins, and which cannot be told from it.

Every choice is screened on a few replicas. The best go on to a final with more, which decides.
The winner and its rivals then get fresh replicas, which alone give the winner's numbers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import stdtr

from episweep.analysis.ensembles.point_summary import PointSummary
from episweep.analysis.interface.estimates import Estimate, Z
from episweep.analysis.optima import BEST, BREAKS, NO_VALUE, TIED, WORSE
from episweep.sweeps.searches.optimum.choices import Choice
from episweep.sweeps.searches.optimum.formulas import Criteria

_CHANCE = 0.05  # that the truly best of the tried choices is called worse than the winner
_ROUNDING = 1e-9


class Stage(IntEnum):
    SCREENING = 0
    FINAL = 1
    FRESH = 2


class Standing(IntEnum):
    SURELY_FEASIBLE = 0
    LIKELY_FEASIBLE = 1
    INFEASIBLE = 2
    NO_VALUE = 3


@dataclass(frozen=True)
class Score:
    """Of one choice, from the replicas of one stage."""

    summary: PointSummary
    objective: Estimate
    excesses: list[Estimate]
    """By how much it breaks each constraint on quantities."""

    @property
    def has_value(self) -> bool:
        return not any(math.isnan(each.value) for each in (self.objective, *self.excesses))


class Contest:
    def __init__(self, criteria: Criteria, case: Mapping[str, Any], replicas: int) -> None:
        """`case` has the parameters that are not searched. `replicas` are those of the final."""
        self.criteria, self.case, self._replicas = criteria, case, replicas
        self.scores: dict[Stage, dict[Choice, Score]] = {stage: {} for stage in Stage}
        if replicas == 1:  # without noise, the first result stands
            self.scores = dict.fromkeys(Stage, self.tried)

    @property
    def tried(self) -> dict[Choice, Score]:
        return self.scores[Stage.SCREENING]

    def enter(
        self, stage: Stage, choice: Choice, values: Mapping[str, Any], summary: PointSummary
    ) -> None:
        formulas = self.criteria.objective, *self.criteria.on_quantities
        found = [each.estimate(summary.estimates, {**self.case, **values}) for each in formulas]
        self.scores[stage][choice] = Score(summary, found[0], found[1:])

    def ranked(self, stage: Stage) -> list[Choice]:
        scores = self.scores[stage]
        return sorted(scores, key=lambda choice: self.rank(scores[choice]))

    def rank(self, score: Score) -> tuple[Standing, float, float]:
        """Less is better. Without a margin, a winner at a limit would break it half the time."""
        if not score.has_value:
            return Standing.NO_VALUE, 0, 0
        narrowing = math.sqrt(len(score.summary.numbers) / self._replicas)  # by the final
        standing, violation = Standing.SURELY_FEASIBLE, 0.0
        for constraint, excess in zip(self.criteria.on_quantities, score.excesses, strict=True):
            at_worst = excess.value + (excess.high - excess.value) * narrowing
            violation += max(at_worst, 0) / constraint.scale
            if not constraint.is_kept_by(excess.value):
                standing = Standing.INFEASIBLE
            elif not constraint.is_kept_by(at_worst):
                standing = max(standing, Standing.LIKELY_FEASIBLE)
        return standing, violation, self.criteria.sign * score.objective.value

    def winner(self) -> Choice | None:
        best = self.ranked(Stage.FINAL)[0]
        return best if self.rank(self.scores[Stage.FINAL][best])[0] < Standing.INFEASIBLE else None

    def last_stage(self, choice: Choice) -> Stage:
        return max(stage for stage in Stage if choice in self.scores[stage])

    def verdict(self, choice: Choice, winner: Choice | None) -> str:
        if choice == winner:
            return BEST
        stage = self.last_stage(choice)
        if not (score := self.scores[stage][choice]).has_value:
            return NO_VALUE
        pairs = zip(self.criteria.on_quantities, score.excesses, strict=True)
        if not all(constraint.is_kept_by(excess.low) for constraint, excess in pairs):
            return BREAKS
        # Half of the chance goes to the fresh replicas. The other stages helped to pick the winner,
        # so their test must hold whichever choice had won (Bonferroni).
        level = _CHANCE / 2 if stage == Stage.FRESH else _CHANCE / 4 / max(len(self.tried) - 1, 1)
        return WORSE if winner and self.is_worse(stage, choice, winner, level) else TIED

    def beating(self, winner: Choice) -> list[Choice]:
        """Those that fresh replicas show to be feasible, and better after all."""
        fresh = self.scores[Stage.FRESH]
        return [
            choice
            for choice in self.ranked(Stage.FRESH)
            if self.rank(fresh[choice])[0] == Standing.SURELY_FEASIBLE
            and self.is_worse(Stage.FRESH, winner, choice, _CHANCE / 2 / len(fresh))
        ]

    def is_worse(self, stage: Stage, one: Choice, other: Choice, level: float) -> bool:
        """By a one-sided t test, in which replicas of the same number are paired."""
        a, b = (self.scores[stage][choice].objective for choice in (one, other))
        if a.influence is None or b.influence is None:  # it has no value
            return False
        if (gap := self.criteria.sign * (a.value - b.value)) <= _ROUNDING * abs(b.value):
            return False
        count = min(a.count, b.count) or len(self.scores[stage][one].summary.numbers)
        paired = np.sum((a.influence - b.influence) ** 2) * count / max(count - 1, 1)
        error = math.sqrt(paired + (a.above / Z) ** 2 + (b.above / Z) ** 2)
        return not error or bool(stdtr(count - 1, -gap / error) < level)
