"""The choices among which an optimum is sought: a grid, of which only a few points are ever run."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.model import Model
from episweep.kernels.interface.replicas import check_point
from episweep.kernels.random.streams import key_of
from episweep.sweeps.definitions.axes import values_in
from episweep.sweeps.definitions.schema import Bounds, Range
from episweep.sweeps.searches.optimum.formulas import Constraint
from episweep.sweeps.searches.scans import round_values
from episweep.tracking.cubes.layout import Axis, Layout

Choice = tuple[int, ...]
"""The place of each searched parameter among its values."""

_STEPS = 100  # at least so many from low to high
_MOST_VALUES = 10_000
_SAMPLED, _MOST_LISTED = 2**13, 100_000
_MOST_CHECKED = 1000  # choices that the model may refuse in a row
_FEW_DIMENSIONS = 3  # in which there are few enough corners to try all


@dataclass(frozen=True)
class Dimension:
    name: str
    values: tuple[Any, ...]
    is_ordered: bool


def dimension_of(model: Model, name: str, spec: Any) -> Dimension:
    """From bounds, a range or a list."""
    parameter = model.parameters[name]
    is_number, is_whole = parameter.type in (int, float), parameter.type is int
    if isinstance(spec, Bounds):
        if parameter.choices or not is_number:
            raise EpisweepError(
                f"{name} must be {parameter.allowed}. List its values, and name it in optimum.over."
            )
        ends = spec.low, spec.high
        values_in(model, name, ends)  # refuses an impossible bound
        if spec.log:
            spaced = Range(start=spec.low, stop=spec.high, num=_STEPS + 1, log=True).values(
                is_whole
            )
            rounded = (float(f"{value:.4g}") for value in spaced)
            spec = [*ends, *(value for value in rounded if ends[0] < value < ends[1])]
        else:
            spec = round_values(ends, _STEPS, ends, is_whole)
    if (count := spec.count if isinstance(spec, Range) else len(spec)) > _MOST_VALUES:
        raise EpisweepError(
            f"{name} has {count:,} values to search; the limit is {_MOST_VALUES:,}. "
            "Give it as { low = ..., high = ... }."
        )
    if len(values := dict.fromkeys(values_in(model, name, spec))) < 2:
        raise EpisweepError(f"{name} leaves no choice. Give it two values or more to search.")
    return Dimension(name, tuple(sorted(values) if is_number else values), is_number)


class Choices:
    def __init__(
        self,
        dimensions: Sequence[Dimension],
        constraints: Sequence[Constraint],
        model: Model,
        graphs: dict[str, Graph],
        cases: Layout,
    ) -> None:
        """`cases` has the axes that are not searched. Each of its points has its own optimum."""
        self.dimensions, self.names = dimensions, tuple(each.name for each in dimensions)
        self.sizes = np.array([len(each.values) for each in dimensions])
        self.is_ordered = np.array([each.is_ordered for each in dimensions])
        self.cases = [cases.identity.parameters | swept for swept in cases.every_point()]
        self._constraints, self._model, self._graphs = constraints, model, graphs
        self._identity = cases.identity
        self._is_possible: dict[Choice, bool] = {}

    def values_at(self, choice: Choice) -> dict[str, Any]:
        return {each.name: each.values[k] for each, k in zip(self.dimensions, choice, strict=True)}

    def axis(self, choices: Iterable[Choice]) -> Axis:
        return Axis("point", self.names, tuple(tuple(self.values_at(c).values()) for c in choices))

    def first(self, count: int) -> list[Choice]:
        """Evenly spread, and allowed in every case."""
        allowed = self._pool
        for case in self.cases:
            allowed = allowed[self._allows(case, allowed)]
        if not len(allowed):
            raise EpisweepError(
                f"No choice of {' and '.join(self.names)} was found that keeps "
                + " and ".join(each.text for each in self._constraints)
                + (" at every point of the other axes" if self.cases[1:] else "")
                + ". Widen the ranges, or loosen the constraints."
            )
        # If the model refuses them all, the plan will say why.
        found = list(itertools.islice(self.runnable(self.cases[0], allowed), count))
        return found or [tuple(allowed[0].tolist())]

    def runnable(self, case: Mapping[str, Any], choices: Any = None) -> Iterator[Choice]:
        """Those that the constraints and the model allow. By default of all, evenly spread."""
        choices = self._pool if choices is None else np.reshape(choices, (-1, len(self.sizes)))
        refused = 0
        for choice in map(tuple, choices[self._allows(case, choices)].tolist()):
            if choice not in self._is_possible:
                self._is_possible[choice] = self._model_takes(choice)
            refused = 0 if self._is_possible[choice] else refused + 1
            if not refused:
                yield choice
            elif refused == _MOST_CHECKED:
                return

    def distance(self, one: Choice, other: Choice) -> float:
        return math.dist(*self._placed(np.array([one, other])))

    def nearest_to(
        self, case: Mapping[str, Any], inside: Collection[Choice], outside: Collection[Choice]
    ) -> np.ndarray:
        """The allowed choices that lie as near to one `inside` as to any `outside`."""
        from scipy.spatial import KDTree

        lines = []  # since the pool of a large grid is too coarse to show the edges
        for choice, (k, size) in itertools.product(inside, enumerate(self.sizes)):
            lines.append(np.tile(choice, (size, 1)))
            lines[-1][:, k] = np.arange(size)
        every = np.concatenate([self._pool, *lines])
        every = every[self._allows(case, every)]
        if not outside:
            return every
        near, far = (
            KDTree(self._placed(np.array(list(each)))).query(self._placed(every))[0]
            for each in (inside, outside)
        )
        return every[near <= far * (1 + 1e-9)]

    def _placed(self, choices: np.ndarray) -> np.ndarray:
        """So that every range has the length 1, and any two values without an order are as far."""
        return np.column_stack(
            [
                column / (size - 1) if is_ordered else (column[:, None] == range(size)) / 2**0.5
                for column, size, is_ordered in zip(
                    choices.T, self.sizes, self.is_ordered, strict=True
                )
            ]
        )

    @cached_property
    def _pool(self) -> np.ndarray:
        """The corners, a Sobol sequence, and then the rest of a grid that is not too large.

        A corner such as the earliest and hardest lockdown can be best, with no hint of it nearby.
        """
        from scipy.stats import qmc

        rng = np.random.default_rng(key_of(self._identity.seed, "optimum"))
        found = (qmc.Sobol(len(self.sizes), rng=rng).random(_SAMPLED) * self.sizes).astype(int)
        if len(self.sizes) <= _FEW_DIMENSIONS:
            corners = list(itertools.product(*((0, size - 1) for size in self.sizes)))
            found = np.concatenate([corners, found])
        if math.prod(self.sizes.tolist()) <= _MOST_LISTED:
            grid = np.indices(self.sizes.tolist()).reshape(len(self.sizes), -1).T
            found = np.concatenate([found, rng.permutation(grid)])
        return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]

    def _allows(self, case: Mapping[str, Any], choices: np.ndarray) -> np.ndarray:
        columns = zip(self.dimensions, choices.T.astype(int), strict=True)
        values = {**case, **{each.name: np.array(each.values)[at] for each, at in columns}}
        is_allowed = np.ones(len(choices), bool)
        for constraint in self._constraints if len(choices) else ():
            is_allowed &= constraint.allows(values)
        return is_allowed

    def _model_takes(self, choice: Choice) -> bool:
        """In every case, since the cube has a place for it in each."""
        try:
            with caught_warnings():
                for case in self.cases:
                    p = self._model.bind(case | self.values_at(choice), self._graphs)
                    check_point(self._model, p, self._identity.t_max)
        except (ValueError, EpisweepError):
            return False
        return True
