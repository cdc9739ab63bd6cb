"""What a point's run is called, and whether it only repeats another. That takes the whole cube."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import parameters_of, schedule_in
from episweep.kernels.changes.schedule import SCENARIO
from episweep.tracking.mlflow.store.record import DISTINCT, LONGEST_NAME, NAME, Record, text
from episweep.tracking.mlflow.sync.points import Point, short

_IN_VIEW, _SHORT = 34, 12  # characters: of a run's name in the table, and of a short name or text
_BETWEEN, _AFTER, _GAP = " · ", " | ", "…"
_WORD = re.compile(r"[\W_]*(?:[^\W\d_]{1,10}|\d+)|[\W_]+")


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
        kinds = {frozenset(self._idle.get(scenario, ())) for scenario in unused}
        self._ahead = _values_ahead(cube, self._order, 0 < len(kinds) == len(unused))

    @property
    def has_copies(self) -> bool:
        """Such as a baseline for each day on which the other scenario's lockdown may start."""
        return bool(self._idle)

    def meet(self, points: Iterable[Point]) -> None:
        """Of points that have the same replicas, the first that it meets stands for the others."""
        for point in points if self.has_copies else ():
            self._is_distinct(point)

    def name(self, point: Point) -> str:
        """MLflow cuts a name short, so what differs comes first: if need be, the bare values."""
        names = self._order
        if idle := self._idle.get(point.values.get(SCENARIO, "")):
            names = [name for name in names if name not in idle]
            names += [] if self._is_distinct(point) else [n for n in self._order if n in idle]
        whole = ", ".join(f"{name}={short(point.values[name])}" for name in names) or self._model
        if not self._ahead:
            return whole
        values = ((name, short(point.values[name])) for name in names if name in self._ahead)
        ahead = _BETWEEN.join(self._ahead[name].get(value, value) for name, value in values)
        return ahead + _AFTER + whole if ahead else whole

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
    known = set(", ".join(parts).split(", "))

    def is_whole(rest: str) -> bool:
        *first, last = rest.split(", ")
        is_cut = len(name) == LONGEST_NAME and any(f"{k},".startswith(last) for k in known)
        return set(first) <= known and (last in known or is_cut)

    def are_values(ahead: str) -> bool:
        values = [short(value) for value in point.values.values()]
        pieces = re.split(f"{_BETWEEN}|{_GAP}", ahead)
        return all(any(piece in value for value in values) for piece in pieces)

    return is_whole(name) or any(
        are_values(name[: at.start()]) and is_whole(name[at.end() :])
        for at in re.finditer(re.escape(_AFTER), name)
    )


def _values_ahead(
    cube: xr.Dataset, order: list[str], scenarios_differ: bool
) -> dict[str, dict[str, str]]:
    """The parameters whose values lead a name, with brief forms of their texts.

    There are none unless long names or texts push what differs out of view. If the
    `scenarios_differ` in the parameters that they use, those tell them apart already.
    """
    texts = {n: {*map(short, cube[n].values.tolist())} for n in order if _is_text(cube[n])}
    words = [*order, *(each for own in texts.values() for each in own)]
    if max(map(len, words), default=0) <= _SHORT:
        return {}
    telling = _telling(cube, order)
    needed = telling[:-1] if scenarios_differ and telling[-1:] == [SCENARIO] else telling
    if not needed:
        return {}
    *before, last = order[: order.index(needed[-1]) + 1]
    held = {
        n: texts.get(n) or {*map(short, cube[n].values[:100].tolist())} for n in [*before, last]
    }
    starts = (os.path.commonprefix(two) for two in pairwise(sorted(held[last])))  # noqa: RUF071
    alike = max(map(len, starts), default=0)
    length = sum(len(f"{name}=, ") + max(map(len, held[name])) for name in before)
    if length + len(f"{last}=") + alike < _IN_VIEW:
        return {}
    return {name: briefs(texts.get(name, ())) for name in telling}


def _is_text(values: xr.DataArray) -> bool:
    return values.dtype.kind not in "iufb"


def _telling(cube: xr.Dataset, order: list[str]) -> list[str]:
    """The parameters that tell apart points which those before them do not."""
    names: list[str] = []
    rows = {axis: [()] * cube.sizes[axis] for axis in axes_of(cube)}
    for name in order:
        axis = str(cube[name].dims[0])
        if (count := len(set(rows[axis]))) < cube.sizes[axis]:
            rows[axis] = list(zip(rows[axis], cube[name].values.tolist(), strict=True))  # type: ignore[arg-type]
            names += [name] if len(set(rows[axis])) > count else []
    return names


def briefs(texts: Iterable[str]) -> dict[str, str]:
    """Of each long text, the first word and those at which it parts from another."""
    split = {each: tuple(_WORD.findall(each)) for each in texts}
    following = defaultdict(set)
    for words in split.values():
        for k in range(len(words) + 1):
            following[words[:k]].add(words[k : k + 1])

    def brief(words: tuple[str, ...]) -> str:
        kept = (w if not k or len(following[words[:k]]) > 1 else _GAP for k, w in enumerate(words))
        return re.sub(f"{_GAP}+ ?", _GAP, "".join(kept))

    return {each: brief(words) for each, words in split.items() if len(each) > _SHORT}


def _most_varied_first(cube: xr.Dataset) -> list[str]:
    """One parameter of each axis, and then any that go with those. In a tie, numbers lead."""

    def variety(name: str) -> tuple[int, bool]:
        values = cube[name].values
        return len(set(values.tolist())), values.dtype.kind in "iuf"

    names = sorted(parameters_of(cube), key=variety, reverse=True)
    leading = [next((n for n in names if cube[n].dims == (axis,)), "") for axis in axes_of(cube)]
    return sorted(names, key=lambda name: name not in leading)
