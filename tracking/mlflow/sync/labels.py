"""What a point's run is called, and whether it only repeats another. That takes the whole cube."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import parameters_of, schedule_in
from episweep.kernels.changes.schedule import SCENARIO
from episweep.tracking.mlflow.store.record import DISTINCT, LONGEST_NAME, NAME, Record, text
from episweep.tracking.mlflow.sync.points import Point, short


class Labels:
    def __init__(self, cube: xr.Dataset) -> None:
        self._model, self._order = str(cube.attrs["model"]), _most_varied_first(cube)
        schedule = schedule_in(cube.attrs)
        unused = schedule.unused if schedule and SCENARIO in self._order else {}
        self._idle = {
            scenario: idle for scenario, names in unused.items() if (idle := names & {*self._order})
        }
        """By scenario, the swept parameters that make no difference to it."""
        self._originals: dict[Any, str] = {}

    @property
    def has_copies(self) -> bool:
        """Such as a baseline for each day on which the other scenario's lockdown may start."""
        return bool(self._idle)

    def meet(self, points: Iterable[Point]) -> None:
        """Of points that have the same replicas, the first that it meets stands for the others."""
        for point in points if self.has_copies else ():
            self._is_distinct(point)

    def name(self, point: Point) -> str:
        """MLflow cuts a name short, so what differs comes first."""
        names = self._order
        if idle := self._idle.get(point.values.get(SCENARIO, "")):
            names = [name for name in names if name not in idle]
            names += [] if self._is_distinct(point) else [n for n in self._order if n in idle]
        return ", ".join(f"{name}={short(point.values[name])}" for name in names) or self._model

    def _tags(self, point: Point) -> dict[str, str]:
        return {DISTINCT: text(self._is_distinct(point))} if self.has_copies else {}

    def on(self, record: Record, point: Point) -> Record:
        return replace(record, name=self.name(point), tags={**record.tags, **self._tags(point)})

    def due(self, point: Point, name: str | None) -> dict[str, str]:
        """The tags for its run of this name, which stays if a user has chosen it."""
        own = self.name(point)[:LONGEST_NAME]
        is_renamed = name and name != own and _is_own_name(name, point)
        return self._tags(point) | ({NAME: own} if is_renamed else {})

    def _is_distinct(self, point: Point) -> bool:
        if not (idle := self._idle.get(point.values[SCENARIO])):
            return True
        decisive = [value for name, value in point.values.items() if name not in idle]
        alike = (*decisive, point.status.tobytes())
        return self._originals.setdefault(alike, point.key) == point.key


def _is_own_name(name: str, point: Point) -> bool:
    """Whether episweep has given this name, in whichever order, and not a user."""
    parts = {f"{key}={short(value)}" for key, value in point.values.items()}
    return set(name.split(", ")) <= set(", ".join(parts).split(", "))


def _most_varied_first(cube: xr.Dataset) -> list[str]:
    """One parameter of each axis, and then any that go with those. In a tie, numbers lead."""

    def variety(name: str) -> tuple[int, bool]:
        values = cube[name].values
        return len(set(values.tolist())), values.dtype.kind in "iuf"

    names = sorted(parameters_of(cube), key=variety, reverse=True)
    leading = [next((n for n in names if cube[n].dims == (axis,)), "") for axis in axes_of(cube)]
    return sorted(names, key=lambda name: name not in leading)
