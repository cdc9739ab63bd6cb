"""The rounds of [optimum]: choices are proposed and screened, and the best hold a contest."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import optuna
import xarray as xr
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from episweep.analysis.ensembles.point_summary import PointSummary, Summariser
from episweep.analysis.ensembles.reproduction import reproduction_estimates
from episweep.analysis.ensembles.summary import Summary, without_growth
from episweep.analysis.indexing.batches import Batches
from episweep.analysis.indexing.chunks import Index, each_point_in_stacks
from episweep.analysis.indexing.settings import SettingsOfPoints
from episweep.analysis.optima import TIED
from episweep.kernels.random.streams import key_of
from episweep.sweeps.searches.optimum.choices import Choice, Choices
from episweep.sweeps.searches.optimum.conclusion import rows_of
from episweep.sweeps.searches.optimum.contest import Contest, Stage
from episweep.sweeps.searches.optimum.formulas import Criteria
from episweep.sweeps.searches.rounds import Round
from episweep.tracking.cubes.layout import Layout

log = logging.getLogger("episweep")

_BATCH = 10
_ASKS = 4  # for each place in a batch, since Optuna also proposes what is tried or not allowed
_GOOD, _DRAWS = 5, 200  # good choices for each parameter, and steps drawn from them for a batch
_MOST_FINALISTS = 20

Work = tuple[Stage, list[list[Choice]]]
"""The choices to run, for each contest."""


class OptimumSearch:
    """Each point of the other axes is a contest of its own. They share their rounds."""

    def __init__(
        self, choices: Choices, criteria: Criteria, first: Layout, trials: int, replicas: int
    ) -> None:
        self._choices, self._criteria, self._first, self._trials = choices, criteria, first, trials
        self._contests = [Contest(criteria, case, replicas) for case in choices.cases]
        self._cases = list(np.ndindex(*first.shape[1:-1]))
        self._replicas = {
            Stage.SCREENING: slice(0, first.replicas),
            Stage.FINAL: slice(0, replicas),
            Stage.FRESH: slice(replicas, 2 * replicas),
        }
        self._places = {choice: k for k, choice in enumerate(choices.first(len(first.axes[0])))}
        self._work: Work = Stage.SCREENING, [list(self._places) for _ in self._contests]
        self._later = self._rounds()

    def propose(self, cube: xr.Dataset) -> Round | None:
        self._read(cube)
        if not (work := next(self._later, None)):
            return None
        stage, batches = self._work = work
        for choice in chain(*batches):
            self._places.setdefault(choice, len(self._places))
        axes = self._choices.axis(self._places), *self._first.axes[1:]
        layout = replace(self._first, axes=axes, replicas=self._replicas[stage].stop)
        points = np.zeros(layout.shape[:-1], bool)
        for case, batch in zip(self._cases, batches, strict=True):
            points[[self._places[choice] for choice in batch], *case] = True
        return Round(layout, points)

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """A row for each choice that was tried. Those of one optimum begin with its winner."""
        swept = replace(self._first, axes=self._first.axes[1:]).every_point()
        run = {stage: cut.stop for stage, cut in self._replicas.items()}
        run = dict.fromkeys(Stage, 1) if run[Stage.FINAL] == 1 else run
        return [
            row
            for contest, case in zip(self._contests, swept, strict=True)
            for row in rows_of(contest, self._choices, case, run)
        ]

    def _rounds(self) -> Iterator[Work]:
        """Each is worked out only once the one before it has been read."""
        seed = self._first.identity.seed
        explorers = [Explorer(self._choices, each, self._trials, seed) for each in self._contests]
        while any(batches := [each.next_batch() for each in explorers]):
            yield Stage.SCREENING, batches
        if self._replicas[Stage.FINAL].stop == 1:
            return
        log.info("The best choices get more replicas, which decide the winner.")
        count = min(self._trials // 5, _MOST_FINALISTS)
        yield Stage.FINAL, [each.ranked(Stage.SCREENING)[:count] for each in self._contests]
        # So do those that a few replicas could not rule out, or the range would be far too wide.
        rivals = [self._rivals(each, Stage.SCREENING) for each in self._contests]
        if any(rivals):
            yield Stage.FINAL, [each[: self._trials // 3] for each in rivals]
        fresh = [
            [winner, *self._rivals(each, Stage.FINAL)][:count] if (winner := each.winner()) else []
            for each in self._contests
        ]
        if any(fresh):
            log.info("The winner and its rivals get fresh replicas.")
            yield Stage.FRESH, fresh

    def _rivals(self, contest: Contest, stage: Stage) -> list[Choice]:
        """Those that this stage left tied with the winner. The farthest come first."""
        if not (winner := contest.winner()):
            return []
        own = [each for each in contest.tried if contest.last_stage(each) == stage]
        tied = [each for each in own if contest.verdict(each, winner) == TIED]
        return sorted(tied, key=lambda each: -self._choices.distance(each, winner))

    def _read(self, cube: xr.Dataset) -> None:
        """Just the replicas that the last round asked for."""
        stage, batches = self._work
        if set(self._criteria.quantities) <= _quantities_without_curves(cube):
            cube = without_growth(cube)
        for contest, case, batch in zip(self._contests, self._cases, batches, strict=True):
            if not (batch := sorted(batch, key=self._places.__getitem__)):
                continue
            places = {"point": [self._places[each] for each in batch]}
            others = dict(zip(self._first.dims[1:-1], case, strict=True))
            summary = Summary(cube.isel(places | others | {"replica": self._replicas[stage]}))
            in_stack = partial(_summarised, summary.summarise, SettingsOfPoints(summary.cube))
            derived = reproduction_estimates(summary.cube) if summary.derived else None
            for (k,), found in each_point_in_stacks(in_stack, summary.cube, summary.reads):
                found.estimates.update(derived[k] if derived else {})
                contest.enter(stage, batch[k], self._choices.values_at(batch[k]), found)


def _quantities_without_curves(cube: xr.Dataset) -> set[str]:
    lean = without_growth(cube)
    return set(Summary(lean).quantities) if Summary.applies_to(lean) else set()


def _summarised(
    summarise: Summariser, settings: SettingsOfPoints, indices: list[Index], batches: Batches
) -> Iterator[PointSummary]:
    return summarise(batches, [settings[index] for index in indices]).points()


class Explorer:
    """Optuna finds the region, with half of the trials. Then the search closes in on the leader."""

    def __init__(self, choices: Choices, contest: Contest, trials: int, seed: int) -> None:
        self._choices, self._contest, self._trials, self._seed = choices, contest, trials, seed

    def next_batch(self) -> list[Choice]:
        tried = len(self._contest.tried)
        room, seed = min(self._trials - tried, _BATCH), key_of(self._seed, "optimum", tried)
        proposals = chain(
            self._near_the_leader(seed) if 2 * tried >= self._trials else (),
            self._from_optuna(seed, _ASKS * room),
            self._choices.runnable(self._contest.case),
        )
        return list(islice(self._untried(proposals), room))

    def _near_the_leader(self, seed: int) -> Iterator[Choice]:
        """Differential evolution: steps from the leader, by differences between good choices.

        Those point along a narrow valley or the edge of a constraint, where TPE would stall.
        """
        rng, sizes = np.random.default_rng(seed), self._choices.sizes
        good = np.array(self._contest.ranked(Stage.SCREENING)[: _GOOD * len(sizes)])
        a, b = good[rng.integers(len(good), size=(2, _DRAWS))]
        # The jitter moves a parameter on which all good choices agree.
        steps = rng.uniform(0.3, 2, (_DRAWS, 1)) * (a - b) + rng.uniform(-0.7, 0.7, a.shape)
        moved = np.clip(np.rint(good[0] + steps), 0, sizes - 1).astype(int)
        drawn = np.where(self._choices.is_ordered, moved, a)
        return self._choices.runnable(self._contest.case, drawn)

    def _from_optuna(self, seed: int, asks: int) -> Iterator[Choice]:
        """A new study each time, so that it depends on nothing but the seed and the results.

        Its values are the ranks, which is all that TPE uses, and which put the feasible first.
        """
        distributions: dict[str, BaseDistribution] = {
            each.name: IntDistribution(0, len(each.values) - 1)
            if each.is_ordered
            else CategoricalDistribution(range(len(each.values)))
            for each in self._choices.dimensions
        }
        ranks = {choice: k for k, choice in enumerate(self._contest.ranked(Stage.SCREENING))}
        study = _new_study(seed % 2**32)
        study.add_trials(
            optuna.trial.create_trial(
                params=dict(zip(distributions, choice, strict=True)),
                distributions=distributions,
                value=ranks[choice],
            )
            for choice in self._contest.tried
        )
        for _ in range(asks):
            asked = study.ask(distributions).params
            yield from self._choices.runnable(self._contest.case, [asked[n] for n in distributions])

    def _untried(self, choices: Iterable[Choice]) -> Iterator[Choice]:
        seen = set(self._contest.tried)
        for choice in choices:
            if choice not in seen:
                seen.add(choice)
                yield choice


def _new_study(seed: int) -> optuna.Study:
    sampler = optuna.samplers.TPESampler(
        seed=seed, n_startup_trials=1, multivariate=True, constant_liar=True
    )
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        return optuna.create_study(sampler=sampler)  # it would log a line
    finally:
        optuna.logging.set_verbosity(verbosity)
