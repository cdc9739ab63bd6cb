"""A fit with everything decided and checked, and the scoring of parameter sets against its goal."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.changes.model import record_of
from episweep.kernels.compartments.expressions import Tree
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model, extra_shape
from episweep.kernels.interface.parameters import snap
from episweep.kernels.interface.points import Points
from episweep.kernels.interface.replicas import check_point, memory_needed
from episweep.kernels.random.streams import key_of
from episweep.sweeps.cluster.batches import Batch, Runner
from episweep.sweeps.definitions.graphs import with_graphs
from episweep.sweeps.definitions.plan import refuse_bad_window
from episweep.sweeps.definitions.recording import even_times
from episweep.sweeps.fits.problems.dates import without_dates
from episweep.sweeps.fits.problems.definition import FitFile
from episweep.sweeps.fits.problems.derived import formulas_of
from episweep.sweeps.fits.problems.goals import DataGoal, ExponentGoal, Goal, Score
from episweep.sweeps.fits.problems.observed import ObservedGoal, with_numbers
from episweep.sweeps.fits.problems.space import Space, split, values_at
from episweep.sweeps.plugins.fingerprint import version_of
from episweep.tracking.cubes.layout import Identity

_TRIAL_PARTICLES = 512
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
    derived: dict[str, Tree] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.definition.model

    @property
    def replicas(self) -> int:
        return 1 if self.model.deterministic else self.definition.replicas

    @property
    def observed(self) -> ObservedGoal:
        assert isinstance(self.goal, ObservedGoal)
        return self.goal

    @property
    def has_likelihood(self) -> bool:
        return isinstance(self.goal, ObservedGoal) and self.goal.has_likelihood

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
        return self.model.bind(self.of_the_model(values), self.graphs)

    def of_the_model(self, values: dict[str, Any]) -> dict[str, Any]:
        """All of its parameters, without those of the observations."""
        values = self.shared.parameters | values
        return {name: values[name] for name in self.model.parameters if name in values}

    def objection(self, values: dict[str, Any]) -> str:
        """Why the model refuses these values, if it does."""
        try:
            with caught_warnings():  # doubts are raised for the best alone
                check_point(self.model, self.bind(values), self.shared.t_max)
        except (ValueError, EpisweepError) as error:
            return str(error)
        return ""

    def observe(
        self,
        run: Runner,
        candidates: Sequence[dict[str, Any]],
        seed: int,
        particles: int = 1,
        repeats: int = 1,
        first: int | np.ndarray | None = 0,
        drawn: int = 0,
    ) -> tuple[Outputs, list[str]]:
        """An `Observer`'s outputs by candidate and repeat, and why a candidate failed, if it did.

        Their streams are numbered on from `first`, or as it lists them. With None they are shared.
        """
        assert isinstance(self.goal, ObservedGoal)
        problems, count = list(map(self.objection, candidates)), len(candidates)
        possible = np.flatnonzero([not each for each in problems])
        numbers = (
            np.zeros(count, int) if first is None else first + np.arange(count) * np.isscalar(first)
        )
        batch = Batch(
            points=Points.of([self.shared.parameters | candidates[k] for k in possible.tolist()]),
            point=np.repeat(np.arange(len(possible)), repeats),
            replica=np.add.outer(numbers[possible] * repeats, np.arange(repeats)).ravel(),
            times=self.times[:0],
            seed=seed,
            paired=True,
            observer=self.goal.observer(particles, drawn),
        )
        found = {name: np.zeros((count, repeats)) for name in ("log_likelihood", "fewest", "worst")}
        found["expected"] = np.zeros(
            (count, repeats, drawn, sum(len(s.days) for s in self.goal.series))
        )
        for rows, computed in run(batch) if len(batch) else ():
            for name, values in computed.outputs.items():
                found[name][possible[rows // repeats], rows % repeats] = values
            for row, error in computed.errors.items():
                problems[possible[rows[row] // repeats]] = error
        found["log_likelihood"][list(map(bool, problems))] = -np.inf
        return found, problems

    def scores(
        self,
        run: Runner,
        candidates: Sequence[dict[str, Any]],
        replicas: int,
        seed: int,
        independent_from: int | None = None,
        keeps_curves: bool = False,
    ) -> list[Score]:
        """Candidates share their streams, unless numbered on from `independent_from`."""
        if isinstance(self.goal, ObservedGoal):
            effort = self.goal.particles or _TRIAL_PARTICLES, 1 if self.has_likelihood else replicas
            found, problems = self.observe(run, candidates, seed, *effort, first=None)
            losses = np.log(effort[1]) - logsumexp(found["log_likelihood"], axis=1)
            return [
                Score(float(loss), problem=why) for loss, why in zip(losses, problems, strict=True)
            ]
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
                points=Points.of([self.shared.parameters | candidates[k] for k in group]),
                point=np.repeat(np.arange(len(group)), replicas),
                replica=np.add.outer(firsts * replicas, np.arange(replicas)).ravel(),
                times=self.times,
                seed=seed,
                paired=True,
                curves=tuple(self.goal.curves),
            )
            for position, score in self._scored(run, batch, replicas):
                scores[group[position]] = score if keeps_curves else replace(score, curves=None)
        return scores

    def _scored(self, run: Runner, batch: Batch, replicas: int) -> Iterator[tuple[int, Score]]:
        """Each point is scored as soon as it is whole, while the actors go on."""
        assert not isinstance(self.goal, ObservedGoal)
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


def parsed_for(definition: FitFile, goal: Goal) -> tuple[FitFile, dict[str, Graph]]:
    """With every number that can be searched among its parameters, and its graphs."""
    model = definition.model
    if lacking := set(goal.curves) - set(model.curves):
        raise EpisweepError(f"This fit needs the curve {min(lacking)}, which {model.name} lacks.")
    loaded, graphs = with_graphs(with_numbers(definition) if definition.observe else definition)
    parameters = without_dates(model, loaded.parameters, goal)
    return loaded.model_copy(update={"parameters": parameters}), graphs


def posed(
    name: str,
    definition: FitFile,
    goal: Goal,
    seed: int,
    fixed: dict[str, Any],
    space: Space,
    graphs: dict[str, Graph],
) -> Problem:
    model = definition.model
    t_max, every = (snap(float(time)) for time in goal.time_axis(definition))
    version = version_of(model).kernel
    shared = Identity(model.name, version, seed, True, t_max, every, fixed, record_of(model))
    return Problem(
        name, definition, goal, space, shared, np.array(even_times(model, t_max, every)), graphs
    )


def define_problem(name: str, definition: FitFile, goal: Goal, seed: int) -> Problem:
    parsed, graphs = parsed_for(definition, goal)
    fixed, space = split(parsed.model, parsed.parameters, getattr(goal, "aligned", ()))
    problem = posed(name, definition, goal, seed, fixed, space, graphs)
    problem = replace(problem, derived=formulas_of(definition.derived, parsed.model))
    if isinstance(goal, ExponentGoal):
        refuse_bad_window(goal.target.window, tuple(problem.times))
    else:
        is_data = isinstance(goal, DataGoal)
        count = (
            len(goal.cases) if isinstance(goal, DataGoal) else sum(len(s.days) for s in goal.series)
        )
        unknowns = len(space) + is_data * sum(low < high for low, high in goal.limits.values())
        if count <= unknowns:
            raise EpisweepError(
                f"Not estimable: {count} observations cannot determine {unknowns} "
                "parameters and their uncertainty. Fix some, or give more data."
            )
    if problem.shared.changes:  # a slip in one would fail every trial
        spots = np.random.default_rng(0).random((_TRIED, len(space)))
        if all(objections := [problem.objection(values_at(space, each)) for each in spots]):
            raise EpisweepError(objections[0])
    return problem
