"""A fit with everything decided and checked, and what it asks of its goal."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.readers.cases.series import Label
from episweep.common.calendar import DATE, days_between, time_scale_of, without_dates
from episweep.errors import EpisweepError, RunFailed, caught_warnings, warn
from episweep.kernels.changes.model import record_of, schedule_of
from episweep.kernels.compartments.expressions import Tree
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model, extra_shape
from episweep.kernels.interface.parameters import snap
from episweep.kernels.interface.points import Points
from episweep.kernels.interface.replicas import check_point, memory_needed
from episweep.kernels.random.streams import key_of
from episweep.sweeps.cluster.batches import Batch, Runner
from episweep.sweeps.definitions.recording import even_times
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.derived import formulas_of
from episweep.sweeps.fits.intervals import Intervals
from episweep.sweeps.fits.space import Space, split, values_at
from episweep.sweeps.plugins.fingerprint import version_of
from episweep.tracking.cubes.layout import Identity, digest
from episweep.tracking.fits.checkpoint import FAULT, Checkpoint, Part

Candidates = Sequence[dict[str, Any]]

_MORE_REPLICAS = 5  # times a trial's
_TRIED = 20  # parameter sets, of which one must be possible
_VALUES_AT_ONCE = 2**24  # of one curve, held while a group of parameter sets is computed


@dataclass(frozen=True)
class Score:
    loss: float = math.nan
    """NaN if the trial failed."""
    details: dict[str, float] = field(default_factory=dict)
    """What was found on the way, such as the alignment or the exponents."""
    problem: str = ""
    predictions: np.ndarray | None = None
    """If asked for, by replica and observation."""
    offsets: np.ndarray | None = None
    """For the regression of ABC, the signed parts of the distance."""

    def require_finite(self) -> None:
        """For the score of the best parameters."""
        if not math.isfinite(self.loss):
            raise RunFailed(f"The best parameters failed on fresh streams: {self.problem}")


Scorer = Callable[[np.ndarray, Outputs], Score]
"""Scores the replicas of one parameter set, given the times and their curves."""


@dataclass(frozen=True)
class Candidate:
    values: dict[str, Any]
    details: dict[str, float]
    """As in its `Score`."""

    def __getitem__(self, name: str) -> Any:
        return (self.values | self.details)[name]

    def with_value(self, name: str, value: Any) -> "Candidate":
        return Candidate(self.values | {name: value}, self.details)


@dataclass(frozen=True)
class Validation:
    """How the best parameters do on replicas that had no part in choosing them."""

    details: dict[str, float]
    loss: float
    warnings: list[str]
    r2: float = math.nan
    log_likelihood: float = math.nan
    exponents: dict[str, float] = field(default_factory=dict)
    curve: xr.Dataset | None = None
    """What the figures draw, as in `Fit.curve`."""
    drift: xr.Dataset | None = None


@dataclass(frozen=True, kw_only=True)
class Goal(ABC):
    """What a fit is to match. Each kind is a file in goals/."""

    origin: Label | None = None
    """The date or number that ends the first observed period, if there are observations."""
    doubt: str = ""
    """A warning about those dates, for when others are set beside them."""
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Of each part of the alignment of those observations with the model."""
    aligned: tuple[str, ...] = ()
    """The parts of the alignment that count as parameters."""

    @property
    @abstractmethod
    def curves(self) -> list[str]:
        """Those of the model that it needs."""

    @property
    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """All of it that decides a trial's loss, by the names that a user knows."""

    @abstractmethod
    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        """t_max and record_every."""

    @abstractmethod
    def check(self, problem: "Problem") -> None:
        """Refuse a fit that cannot succeed."""

    @abstractmethod
    def scores(self, problem: "Problem", sets: Candidates, replicas: int, seed: int) -> list[Score]:
        """Of parameter sets, which share their random streams."""

    @abstractmethod
    def estimate(self, problem: "Problem", leaders: list[Candidate]) -> tuple[Candidate, Intervals]:
        """The best parameters and their intervals. `leaders` are the trials, the best first."""

    @abstractmethod
    def validate(
        self, problem: "Problem", best: Candidate, found: Intervals, cube: xr.Dataset
    ) -> Validation:
        """`cube` holds fresh replicas of the best parameters."""

    def with_parameters(self, definition: FitFile) -> FitFile:
        """The definition with any parameters that the goal adds to the model's."""
        return definition

    def alignment_space(self, best: Candidate) -> Space:
        """What the goal fits by itself for each parameter set, and gives intervals for."""
        return {}

    def has_corrected_loss(self, problem: "Problem") -> bool:
        """Whether the first release gave these trials another loss."""
        return False

    @property
    def effort(self) -> dict[str, Any]:
        """All of it that decides the result, beyond the trials."""
        return {}

    @property
    def provenance(self) -> dict[str, Any]:
        """What it adds to the result's attributes."""
        return {}

    @property
    def has_courses(self) -> bool:
        """Whether derived quantities get a course in time, and so may use the model's curves."""
        return False

    @property
    def has_dates(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)

    def label_of(self, days: Any) -> Any:
        """Dates, or the data's own numbers, for days since the first observation."""
        return self.origin + (pd.to_timedelta(days, unit="D") if self.has_dates else days)


AnyGoal = TypeVar("AnyGoal", bound=Goal)


@dataclass(frozen=True)
class Problem(Generic[AnyGoal]):
    name: str
    definition: FitFile
    goal: AnyGoal
    space: Space
    shared: Identity
    """What all trials share; its `parameters` are the fixed ones."""
    times: np.ndarray
    graphs: dict[str, Graph] = field(repr=False)
    derived: dict[str, Tree]
    runner: Runner | None = None
    """What computes its batches, once it is run."""
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    gained: frozenset[str] = frozenset()
    """The keys that its stored study lacks. They are left out, so that its identity stays."""

    @property
    def model(self) -> Model:
        return self.definition.model

    @property
    def replicas(self) -> int:
        return 1 if self.model.deterministic else self.definition.replicas

    @property
    def more_replicas(self) -> int:
        """For the finalists, and for the best one's cube."""
        return _MORE_REPLICAS * self.replicas

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides a trial's loss or the next trial, by the names that a user knows."""
        shared = self.shared.as_dict()
        values = shared.pop("parameters") | {name: str(each) for name, each in self.space.items()}
        sizes = {"replicas": self.replicas, "batch": self.definition.batch}
        keys = shared | self.goal.identity | sizes
        keys |= {f"parameters.{name}": value for name, value in values.items()}
        return json.loads(json.dumps({k: v for k, v in keys.items() if k not in self.gained}))

    @property
    def memory(self) -> float:
        """The most that a replica needs, judged at the two far corners of the search."""
        corners = (values_at(self.space, np.full(len(self.space), end)) for end in (0.0, 1.0))
        return max(memory_needed(self.model, self.bind(c), self.shared.t_max) for c in corners)

    @property
    def abc_seed(self) -> int:
        """Waves share a seed, and must not share the draws of their simulations."""
        return self.seed_for("posterior", json.dumps(self.goal.identity))

    def seed_for(self, *purpose: str) -> int:
        return key_of(self.shared.seed, *purpose) % 2**63

    def bind(self, values: dict[str, Any]) -> Any:
        return self.model.bind(self.of_the_model(values), self.graphs)

    def of_the_model(self, values: dict[str, Any]) -> dict[str, Any]:
        """All of the model's parameters, without those that the goal adds."""
        values = self.shared.parameters | values
        return {name: values[name] for name in self.model.parameters if name in values}

    def objection(self, values: dict[str, Any]) -> str:
        """Why the model refuses these values, if it does."""
        try:
            with caught_warnings():  # only the best parameters' warnings are shown
                check_point(self.model, self.bind(values), self.shared.t_max)
        except (ValueError, EpisweepError) as error:
            return str(error)
        return ""

    def require_observations(self, count: int, aligned: int = 0) -> None:
        """More than there are parameters, with those that the goal aligns by itself."""
        if count <= (unknowns := len(self.space) + aligned):
            raise EpisweepError(
                f"Not estimable: {count} observations cannot determine {unknowns} "
                "parameters and their uncertainty. Fix some, or give more data."
            )

    def recorded(
        self, request: tuple[Any, ...], count: int, compute: Callable[[np.ndarray], Iterable[Part]]
    ) -> Iterator[Part]:
        """A costly evaluation, through the checkpoint."""
        return self.checkpoint.parts((self._digest, *request), count, compute)

    @cached_property
    def _digest(self) -> str:
        return digest(self.identity)

    def scores(self, trials: Candidates) -> list[Score]:
        return self.goal.scores(self, trials, self.replicas, self.shared.seed)

    def simulate(
        self, score: Scorer, sets: Candidates, replicas: int, seed: int, first: int | None = None
    ) -> list[Score]:
        """The `score` of each parameter set's curves.

        The sets share their streams, unless these are numbered on from `first`.
        """
        scores = [Score(problem=self.objection(values)) for values in sets]
        size = max(1, _VALUES_AT_ONCE // (replicas * len(self.times)))

        def compute(wanted: np.ndarray) -> Iterator[Part]:
            possible = [k for k in wanted.tolist() if not scores[k].problem]
            for start in range(0, len(possible), size):
                group = np.array(possible[start : start + size])
                firsts = np.zeros_like(group) if first is None else group + first
                batch = self.batch([sets[k] for k in group], firsts, replicas, seed)
                for point, curves, error in self._whole_points(batch, replicas):
                    found = {FAULT: error} if error else vars(score(self.times, curves))
                    yield group[[point]], found

        request = score.__name__, sets, replicas, seed, first
        for (k,), found in self.recorded(request, len(sets), compute):
            scores[k] = Score(problem=found[FAULT]) if FAULT in found else Score(**found)
        return scores

    def batch(self, candidates: Candidates, firsts: np.ndarray, replicas: int, seed: int) -> Batch:
        """Candidates with the same number in `firsts` have the same streams."""
        return Batch(
            points=Points.of([self.shared.parameters | each for each in candidates]),
            point=np.repeat(np.arange(len(candidates)), replicas),
            replica=np.add.outer(firsts * replicas, np.arange(replicas)).ravel(),
            times=self.times[:0],
            seed=seed,
            paired=True,
        )

    def _whole_points(self, batch: Batch, replicas: int) -> Iterator[tuple[int, Outputs, str]]:
        """Each point's curves and any error, as soon as it is whole, while the actors go on."""
        assert self.runner
        batch = replace(batch, times=self.times, curves=tuple(self.goal.curves))
        curves: Outputs = {
            name: np.empty((len(batch), len(self.times), *extra_shape(self.model, name)))
            for name in self.goal.curves
        }
        waiting = np.full(len(batch.points), replicas)
        errors: dict[int, str] = {}
        for rows, computed in self.runner(batch):
            for name in curves.keys() & computed.outputs:  # a crashed replica has none
                curves[name][rows] = computed.outputs[name]
            errors |= {batch.point[rows[row]]: error for row, error in computed.errors.items()}
            np.subtract.at(waiting, batch.point[rows], 1)
            for point in np.unique(batch.point[rows]):
                if not waiting[point]:
                    own = slice(point * replicas, (point + 1) * replicas)
                    yield point, {k: v[own] for k, v in curves.items()}, errors.get(point, "")


def define_problem(name: str, definition: FitFile, goal: AnyGoal, seed: int) -> Problem[AnyGoal]:
    problem, parsed = bare_problem(name, definition, goal, seed)
    fixed, space = split(parsed.model, parsed.parameters, goal.aligned)
    problem = replace(problem, space=space, shared=replace(problem.shared, parameters=fixed))
    goal.check(problem)
    if problem.shared.changes:  # a mistake in one would fail every trial
        spots = np.random.default_rng(0).random((_TRIED, len(space)))
        if all(objections := [problem.objection(values_at(space, each)) for each in spots]):
            raise EpisweepError(objections[0])
    return problem


def bare_problem(
    name: str, definition: FitFile, goal: AnyGoal, seed: int
) -> tuple[Problem[AnyGoal], FitFile]:
    """One without parameters yet, and the definition with the goal's own and times for dates."""
    model = definition.model
    if lacking := set(goal.curves) - set(model.curves):
        raise EpisweepError(f"This fit needs the curve {min(lacking)}, which {model.name} lacks.")
    parsed, graphs = goal.with_parameters(definition).with_graphs()
    parameters = _without_dates(model, parsed.parameters, goal)
    t_max, every = (snap(float(time)) for time in goal.time_axis(definition))
    version, times = version_of(model).kernel, np.array(even_times(model, t_max, every))
    shared = Identity(model.name, version, seed, True, t_max, every, {}, record_of(model))
    derived = formulas_of(definition.derived, parsed.model, goal.has_courses)
    problem = Problem(name, definition, goal, {}, shared, times, graphs, derived)
    return problem, parsed.model_copy(update={"parameters": parameters})


def _without_dates(model: Model, parameters: Mapping[str, Any], goal: Goal) -> dict[str, Any]:
    found = dict(parameters)
    for change in schedule.changes.values() if (schedule := schedule_of(model)) else ():
        for key in change.parameters.keys() & {"start", "origin"}:
            if (name := change.parameters[key]) in found:
                scale = time_scale_of(model.time_unit, "day") if key == "origin" else None
                found[name] = without_dates(found[name], partial(_time_of, goal, name, scale))
                if change.is_removal and isinstance(found[name], float) and found[name] < 0:
                    raise EpisweepError(
                        f"{name} = {parameters[name]} lies before the model starts, with the first "
                        "observation of the data or of a wave. Give a later date, or start = 0."
                    )
                if goal.doubt and DATE.search(str(parameters[name])):
                    warn(goal.doubt)
    return found


def _time_of(goal: Goal, name: str, series_scale: float | None, date: Any) -> float:
    """`series_scale` is the one by which the rows of a dated series were laid out."""
    said = f"{name} is the date {str(date)[:10]}"
    if not goal.has_dates:
        raise EpisweepError(f"{said}, but the data have no dates. Give it as a time of the model.")
    limits = goal.limits
    if free := [name for name in ("shift", "time_scale") if limits[name][0] < limits[name][1]]:
        raise EpisweepError(
            f"{said}, which has no time in the model while align.{min(free)} is fitted. Fix that, "
            "and fit the first cases instead."
        )
    (shift, _), (scale, _) = limits["shift"], limits["time_scale"]
    if series_scale and not math.isclose(scale, series_scale, rel_tol=1e-3):
        raise EpisweepError(
            f"{said}, but a series with dates follows the model's time_unit. Leave out "
            "align.time_scale, and set time_unit."
        )
    try:
        return (days_between(goal.origin, date) - shift) * scale
    except ValueError:
        raise EpisweepError(f"{said}, which does not exist.") from None
