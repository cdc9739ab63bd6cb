"""How each point of a cube was run, and which of its parameters a piece of advice should name."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import Index, axes_of
from episweep.analysis.indexing.declarations import declaration_in, is_renewed, people_in
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.kernels.changes.schedule import words_in

SKIPPED = "skipped: the sweep did not ask for this point"

_MIXED = ("branching", "chain-binomial", "network", "sir-ode")
_FLAT = ("ising-contact", "ising-airborne", "brownian", "grid", "dots")
_SIZES = ("N", "L")
_GENERATED_GRAPHS = ("fresh", "shared")
_DIMENSIONS = {"chain": 1, "square": 2, "triangular": 2, "honeycomb": 2, "cubic": 3}


class Lattice(NamedTuple):
    dimensions: int
    side: int


@dataclass(frozen=True)
class Settings:
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    """The cube's."""
    values: Mapping[str, Any] = field(default_factory=dict)
    """Of all the point's parameters."""
    is_skipped: bool = False

    @property
    def is_mixed(self) -> bool:
        """Whether it is known that cases do not lie in space, where they hinder each other."""
        if self.space:
            return self.space not in (*_DIMENSIONS, "plane")
        return self.attrs.get("model") in _MIXED or bool(self._declaration)

    @property
    def lattice(self) -> Lattice | None:
        """That of a declared model."""
        if self.space not in _DIMENSIONS or "L" not in self.values:
            return None
        return Lattice(_DIMENSIONS[self.space], self.values["L"])

    @property
    def space(self) -> str:
        """The kind of a declared model's space, or else empty."""
        space = self._declaration.get("space")
        return self.values.get("kind", space["kind"]) if space else ""

    @property
    def _declaration(self) -> Mapping[str, Any]:
        return declaration_in(self.attrs)

    @property
    def dimensions(self) -> float | None:
        """Of its space: infinite if it is mixed, and None for a plug-in, which does not say."""
        if self.is_mixed:
            return math.inf
        if self.space or self.attrs.get("model") in _FLAT:
            return _DIMENSIONS.get(self.space, 2)
        return None

    @property
    def is_renewed(self) -> bool | None:
        """Whether new cases never run out, so that it can stay endemic. None for a plug-in."""
        if self._declaration:
            return is_renewed(self._declaration)
        return False if self.attrs.get("model") in (*_MIXED, *_FLAT) else None

    @property
    def population(self) -> float:
        """That of a declared model, or of this point's group in it. NaN if it does not tell."""
        values, declaration = dict(self.values), self._declaration
        if self.lattice:
            values["N"] = self.lattice.side**self.lattice.dimensions
        if self.space and "population" not in declaration:
            return values.get("N", math.nan)
        groups = declaration.get("groups") or [""]
        groups = [values["group"]] if groups[0] and "group" in values else groups
        try:
            return float(sum(people_in(declaration, values, group) for group in groups))
        except (KeyError, EpisweepError):  # there is no formula, or the cube has lost a coordinate
            return math.nan

    def population_parameter(self, population: float) -> str:
        """What to raise for a larger population, such as "L". Empty if there is no sign of one."""
        graph = self.values.get("graph", "fresh")
        is_network = self.attrs.get("model") == "network"
        if self.space == "file" or (is_network and graph not in _GENERATED_GRAPHS):
            return "the size of the graph"
        if self.space:
            return "L" if self.space in _DIMENSIONS else "N" if self.is_mixed else "N and L"
        formula = words_in(self._declaration.get("population", ""))
        if names := [name for name in self._declaration.get("parameters", ()) if name in formula]:
            return " and ".join(names)
        equal = self._equal_to(*(population ** (1 / power) for power in (1, 2, 3)))
        usual = [name for name in _SIZES if name in self.values]  # discs in a box have both
        names = usual if not equal or set(equal) & set(usual) else equal[:1]
        return " and ".join(names) or ("" if math.isnan(population) else "the population")

    def to_raise(self, population: float | None = None) -> str:
        """What gives more data, such as "t_max, L or the replicas"."""
        size = "" if population is None else self.population_parameter(population)
        replicas = "" if self.attrs.get("deterministic") else "the replicas"
        *others, last = filter(None, ["t_max", size, replicas])
        return f"{', '.join(others)} or {last}" if others else last

    def one_first_case(self, cases: float) -> str:
        """The advice to start from one case, and not from so many."""
        names = self._equal_to(cases)
        names = ["initial"] if "initial" in self.values else names
        return f"set {names[0]} = 1" if len(names) == 1 else "start from one case"

    def _equal_to(self, *numbers: float) -> list[str]:
        known = [(name, each) for name, each in self.values.items() if type(each) in (int, float)]
        return [
            name
            for number in numbers
            for name, value in known
            if math.isclose(value, number, rel_tol=1e-6)
        ]


class SettingsOfPoints:
    """By a point's position along `axes_of(cube)`."""

    def __init__(self, cube: xr.Dataset) -> None:
        sizes = {axis: cube.sizes[axis] for axis in axes_of(cube)}
        self._attrs, self._fixed = cube.attrs, json.loads(cube.attrs.get("parameters", "{}"))
        self._swept = {
            str(name): each.set_dims(sizes).values
            for name, each in cube.coords.variables.items()
            if set(each.dims) <= set(sizes)
        }
        self.are_skipped = np.zeros(tuple(sizes.values()), bool)
        if "status" in cube and set(cube.variables["status"].dims) == {*sizes, "replica"}:
            status = cube.variables["status"].compute().transpose(*sizes, "replica").values
            self.are_skipped = (status == Status.SKIPPED).all(axis=-1) & bool(status.size)

    def __getitem__(self, index: Index | int) -> Settings:
        """An integer is a place among all points, as in `finished_stacks`."""
        own = {name: values.item(index) for name, values in self._swept.items()}
        return Settings(self._attrs, self._fixed | own, self.are_skipped.item(index))


@dataclass(frozen=True)
class SettingsOfStack(Sequence[Settings]):
    """Each is made when it is asked for, since most points never need theirs."""

    of_points: SettingsOfPoints
    places: list[int]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, place: Any) -> Any:
        return self.of_points[self.places[place]]
