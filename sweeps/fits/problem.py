"""A fit with everything decided and checked, and the scoring of parameter sets against its goal."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.changes.model import record_of
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model, extra_shape
from episweep.kernels.interface.parameters import snap
from episweep.kernels.interface.replicas import examine, memory_needed
from episweep.kernels.random.streams import key_of
from episweep.sweeps.cluster.batches import Batch, Runner
from episweep.sweeps.definitions.graphs import with_graphs
from episweep.sweeps.definitions.plan import refuse_bad_window
from episweep.sweeps.definitions.recording import even_times
from episweep.sweeps.fits.dates import without_dates
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.goals import DataGoal, Goal, Score
from episweep.sweeps.fits.space import Space, split, values_at
from episweep.sweeps.plugins.versions import version_of
from episweep.tracking.cubes.layout import Identity

_TRIED = 20  # parameter sets, of which one must be possible
_VALUES_AT_ONCE = 2**24  # of one curve, held while a group of parameter sets is computed


@dataclass(frozen=True)
class Problem:
    name: str
    definition: FitFile
    goal: Goal
    space: Space
    shared: Identity
    """What all trials share; its `parameters` are the fixed ones."""
    times: np.ndarray
    graphs: dict[str, Graph] = field(repr=False)

    @property
    def model(self) -> Model:
        return self.definition.model

    @property
    def replicas(self) -> int:
        return 1 if self.model.deterministic else self.definition.replicas

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides a trial's loss or the next trial, by the names that a user knows."""
        shared = self.shared.as_dict()
        values = shared.pop("parameters") | {name: str(each) for name, each in self.space.items()}
        keys = (
            shared
            | self.goal.identity
            | {"replicas": self.replicas, "batch": self.definition.batch}
        )
        return json.loads(json.dumps(keys | {f"parameters.{k}": v for k, v in values.items()}))

    @property
    def memory(self) -> float:
        """The most that a replica needs, judged at the two far corners of the search."""
        corners = (values_at(self.space, np.full(len(self.space), end)) for end in (0.0, 1.0))
        return max(memory_needed(self.model, self.bind(c), self.shared.t_max) for c in corners)

    def seed_for(self, purpose: str) -> int:
        return key_of(self.shared.seed, purpose) % 2**63

    def bind(self, values: dict[str, Any]) -> Any:
        return self.model.bind(self.shared.parameters | values, self.graphs)

    def objection(self, values: dict[str, Any]) -> str:
        """Why the model refuses these values, if it does."""
        try:
            with caught_warnings():  # doubts are raised for the best alone
                examine(self.model, self.bind(values), self.shared.t_max)
        except (ValueError, EpisweepError) as error:
            return str(error)
        return ""

    def scores(
        self,
        run: Runner,
        candidates: Sequence[dict[str, Any]],
        replicas: int,
        seed: int,
        independent_from: int | None = None,
    ) -> list[Score]:
        """Candidates share their streams, unless numbered on from `independent_from`."""
        scores = [Score(problem=self.objection(values)) for values in candidates]
        possible = [k for k, score in enumerate(scores) if not score.problem]
        size = max(1, _VALUES_AT_ONCE // (replicas * len(self.times)))
        for group in (possible[start : start + size] for start in range(0, len(possible), size)):
            firsts = (
                np.zeros(len(group), int)
                if independent_from is None
                else np.add(group, independent_from)
            )
            batch = Batch(
                points=[self.shared.parameters | candidates[k] for k in group],
                point=np.repeat(np.arange(len(group)), replicas),
                replica=np.add.outer(firsts * replicas, np.arange(replicas)).ravel(),
                times=self.times,
                seed=seed,
                paired=True,
                curves=tuple(self.goal.curves),
            )
            for position, score in self._scored(run, batch, replicas):
                scores[group[position]] = score
        return scores

    def _scored(self, run: Runner, batch: Batch, replicas: int) -> Iterator[tuple[int, Score]]:
        """Each point is scored as soon as it is whole, while the actors go on."""
        curves: Outputs = {
            name: np.empty((len(batch), len(self.times), *extra_shape(self.model, name)))
            for name in self.goal.curves
        }
        waiting = np.full(len(batch.points), replicas)
        errors: dict[int, str] = {}
        for rows, computed in run(batch):
            for name in curves.keys() & computed.outputs:  # a crashed replica has none
                curves[name][rows] = computed.outputs[name]
            errors |= {batch.point[rows[row]]: error for row, error in computed.errors.items()}
            np.subtract.at(waiting, batch.point[rows], 1)
            for point in np.unique(batch.point[rows]):
                if point in errors and not waiting[point]:
                    yield point, Score(problem=errors[point])
                elif not waiting[point]:
                    own = slice(point * replicas, (point + 1) * replicas)
                    yield point, self.goal.score(self.times, {k: v[own] for k, v in curves.items()})


def define_problem(name: str, definition: FitFile, goal: Goal, seed: int) -> Problem:
    model = definition.model
    if lacking := set(goal.curves) - set(model.curves):
        raise EpisweepError(f"This fit needs the curve {min(lacking)}, which {model.name} lacks.")
    loaded, graphs = with_graphs(definition)
    fixed, space = split(model, without_dates(model, loaded.parameters, goal))
    t_max, every = (snap(float(time)) for time in goal.time_axis(definition))
    times = even_times(model, t_max, every)
    if isinstance(goal, DataGoal):
        unknowns = len(space) + len(goal.comparison.free)
        if len(goal.cases) <= unknowns:
            raise EpisweepError(
                f"Not estimable: {len(goal.cases)} observations cannot determine {unknowns} "
                "parameters and their uncertainty. Fix some, or give more data."
            )
    else:
        refuse_bad_window(goal.target.window, times)
    version = version_of(model).kernel
    shared = Identity(model.name, version, seed, True, t_max, every, fixed, record_of(model))
    problem = Problem(name, definition, goal, space, shared, np.array(times), graphs)
    if shared.changes:  # a slip in one would fail every trial
        spots = np.random.default_rng(0).random((_TRIED, len(space)))
        if all(objections := [problem.objection(values_at(space, each)) for each in spots]):
            raise EpisweepError(objections[0])
    return problem
