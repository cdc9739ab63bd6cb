"""What [optimum] may say, and the first round that follows from it."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, model_validator

from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.optima import RESERVED
from episweep.errors import EpisweepError
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.graph import Graph
from episweep.sweeps.definitions.axes import as_given, named
from episweep.sweeps.definitions.schema import Bounds, Count, Range
from episweep.sweeps.definitions.sweep import SearchTable, Sweep
from episweep.sweeps.searches.optimum.choices import Choices, dimension_of
from episweep.sweeps.searches.optimum.formulas import Criteria
from episweep.sweeps.searches.rounds import SweepSearch
from episweep.tracking.cubes import provenance
from episweep.tracking.cubes.layout import Layout

_REPLICAS, _FEWEST_REPLICAS = 100, 10
_FEW_TRIALS, _TRIALS_A_PARAMETER, _MOST_TRIALS = 30, 100, 1000
_MOST_PARAMETERS, _MOST_CASES, _MOST_IN_ALL = 10, 50, 5000

Texts = Annotated[
    list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v), Field(max_length=100)
]


class Optimum(SearchTable):
    is_analysed = True

    minimise: str | None = None
    maximise: str | None = None
    constraints: Texts = []
    over: Texts = []
    trials: Annotated[Count, Field(ge=10, le=_MOST_TRIALS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_one_goal(cls, keys: Any) -> Any:
        is_known = isinstance(keys, Mapping) and keys.keys() <= cls.model_fields.keys()
        if is_known and (keys.get("minimise") is None) == (keys.get("maximise") is None):
            raise EpisweepError(
                '[optimum] needs either minimise or maximise, as in minimise = "peak".'
            )
        return keys

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        return {} if keys["model"].deterministic else {"replicas": _REPLICAS, "paired": True}

    def check(self, sweep: Sweep) -> None:
        if forms := [form for form in ("zip", "points", "design") if getattr(sweep, form)]:
            raise EpisweepError(
                f"[optimum] chooses its own points: drop {forms[0]}. A list of a parameter gives "
                "an optimum for each of its values."
            )
        if sweep.model.deterministic:
            return
        if sweep.replicas < _FEWEST_REPLICAS:
            raise EpisweepError(
                f"[optimum] needs replicas = {_FEWEST_REPLICAS} or more, not {sweep.replicas}."
            )
        if self.max_replicas < self.most_replicas(sweep):
            raise EpisweepError(
                f"[optimum] runs the winner twice {sweep.replicas:,} times, which is past "
                f"max_replicas = {self.max_replicas:,}. Raise that, or lower replicas."
            )

    def most_replicas(self, sweep: Sweep) -> int:
        return 2 * sweep.replicas

    def first_values(self, sweep: Sweep, bounds: Mapping[str, Bounds]) -> dict[str, list[Any]]:
        """Stand-ins, which `first_layout` replaces by one axis of choices."""
        specs = self._searched(sweep)
        # A graph's value is only its label, which cannot be parsed again.
        return {
            name: [specs[name][0]]
            if sweep.model.parameters[name].type is Graph and isinstance(specs[name], list)
            else [dimension_of(sweep.model, name, specs[name]).values[-1]]
            for name in specs
        }

    def first_layout(self, sweep: Sweep, layout: Layout, graphs: dict[str, Graph]) -> Layout:
        choices, _ = self._posed(sweep, graphs, layout)
        trials = self._trials(choices)
        if len(choices.cases) * trials > _MOST_IN_ALL:
            raise EpisweepError(
                f"{len(choices.cases)} optima of {trials:,} trials each are past the limit of "
                f"{_MOST_IN_ALL:,} in all. Lower optimum.trials, or shorten the other axes."
            )
        others = (axis for axis in layout.axes if axis.dim not in choices.names)
        # A quarter of the replicas tells the poor choices from the promising ones.
        few = min(max(math.ceil(layout.replicas / 4), _FEWEST_REPLICAS // 2), layout.replicas)
        return replace(
            layout, axes=(choices.axis(choices.first(trials // 5)), *others), replicas=few
        )

    def begin(self, sweep: Sweep, first: Layout) -> SweepSearch:
        from episweep.sweeps.searches.optimum.search import OptimumSearch

        choices, criteria = self._posed(*sweep.with_graphs(), first)
        replicas = 1 if sweep.model.deterministic else sweep.replicas
        return OptimumSearch(choices, criteria, first, self._trials(choices), replicas)

    def _trials(self, choices: Choices) -> int:
        """By default at most a fifth of the grid, unless that is small."""
        fifth = max(math.prod(choices.sizes.tolist()) // 5, _FEW_TRIALS)
        return self.trials or min(_TRIALS_A_PARAMETER * len(choices.names), fifth)

    def _searched(self, sweep: Sweep) -> dict[str, Any]:
        """The bounds, range or list of each parameter that is searched."""
        model = sweep.model
        given = {
            name: as_given(name, spec, model.parameters[name].type in (int, float))
            for name, spec in named(model, sweep.parameters).items()
        }
        listed = [n for n, spec in given.items() if isinstance(spec, Range | list | tuple | range)]
        over = {*map(model.parameter_name, self.over)}
        over |= {name for name, spec in given.items() if isinstance(spec, Bounds)}
        if fixed := [n for n in over if n not in listed and not isinstance(given.get(n), Bounds)]:
            raise EpisweepError(
                f"optimum.over names {min(fixed)}, which has no list, range or bounds to search."
            )
        if not over:
            lists = [name for name in listed if name != SCENARIO] or listed
            example = ", ".join(f'"{name}"' for name in lists)
            raise EpisweepError(
                "[optimum] has nothing to search. Give a parameter as { low = ..., high = ... }"
                + (f", or name the lists to choose from: over = [{example}]." if lists else ".")
            )
        if len(over) > _MOST_PARAMETERS:
            raise EpisweepError(
                f"[optimum] would search {len(over)} parameters; the limit is {_MOST_PARAMETERS}."
            )
        # Sorted, so that the order of the lines in a file does not change the search.
        return {name: given[name] for name in sorted(over)}

    def _posed(
        self, sweep: Sweep, graphs: dict[str, Graph], layout: Layout
    ) -> tuple[Choices, Criteria]:
        """The sweep has its graphs in place of their files."""
        model, searched = sweep.model, self._searched(sweep)
        cases = replace(layout, axes=tuple(a for a in layout.axes if a.names[0] not in searched))
        if cases.points > _MOST_CASES:
            raise EpisweepError(
                f"The axes {' and '.join(cases.swept)} ask for {cases.points:,} optima; the limit "
                f"is {_MOST_CASES}. To search them too, name them in optimum.over."
            )
        goal = "minimise" if self.maximise is None else "maximise"
        numbers = [n for n, each in model.parameters.items() if each.type in (int, float, bool)]
        quantities = Summary(_blank_cube(sweep, layout)).quantities
        criteria = Criteria(goal, getattr(self, goal), self.constraints, numbers, quantities)
        names = [name + end for name in (*searched, *criteria.quantities) for end in BOUNDS]
        if (clash := Counter([*names, *RESERVED]).most_common(1)[0])[1] > 1:
            raise EpisweepError(
                f"The result of [optimum] has a {clash[0]} of its own. Rename yours."
            )
        dimensions = [dimension_of(model, *each) for each in searched.items()]
        return Choices(dimensions, criteria.on_parameters, model, graphs, cases), criteria


def _blank_cube(sweep: Sweep, layout: Layout) -> xr.Dataset:
    """Of one replica, so that the summary can say which quantities it will have."""
    layout = replace(layout, replicas=1)
    arrays = {
        name: (
            ("replica", "time", "group")[: 1 + len(shape)],
            np.zeros((1, *shape)),
            layout.labels[name],
        )
        for name, (shape, _) in layout.outputs.items()
    }
    coordinates = replace(layout, axes=()).coordinates()
    record = sweep.as_record(layout.identity.seed)
    attrs = provenance.attributes(layout, sweep.name, record, sweep.model.deterministic)
    return xr.Dataset(arrays, coordinates, attrs)
