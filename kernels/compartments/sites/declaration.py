"""What a declaration with a `space` may say, beyond and unlike one without."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.compartments import declaration as common
from episweep.kernels.compartments.declaration import Declaration, Flow, errors_about, parse_formula
from episweep.kernels.compartments.expressions import (
    TIME,
    Tree,
    mixed_in,
    parts,
    renamed,
    substituted,
    unparse,
)
from episweep.kernels.compartments.rates import names_in
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.spaces.kinds import OwnGraph, Plane, Space, parse_space

TOTAL = "total "  # begins the name of a compartment's total in a rate, where its own is one site's
_METHODS = ("exact", "synchronous")
_START = Parameter(str, "centre", "where the first cases lie", choices=("centre", "random"))
_REFUSED = {
    "groups": "Give each group compartments of its own, such as S_young and S_old",
    "contacts": "Its sites meet their neighbours",
    "stages": 'Write them as compartments, such as I1 and I2, with the output I = "I1 + I2"',
    "dt": "exact takes no steps, and those of synchronous are 1 long",
}


@dataclass(frozen=True)
class SiteFlow(Flow):
    before: tuple[str, ...]
    after: tuple[str, ...]
    """The compartment of the site, and in a pair flow then its neighbour's."""

    @property
    def is_pair(self) -> bool:
        return len(self.before) == 2

    @property
    def sides(self) -> str:
        return f"{' | '.join(self.before)} -> {' | '.join(self.after)}"


@dataclass(frozen=True, eq=False)
class SpatialDeclaration(Declaration):
    flows: dict[str, SiteFlow]  # type: ignore[assignment]
    space: Space
    start: str
    rest: str
    """The compartment that takes the sites that are left, or an empty name."""

    @cached_property
    def first_cases(self) -> list[str]:
        """The compartments behind `active`."""
        named = {n for a in self.active for n in names_in(self.outputs.get(a, a), self.initial)}
        return [name for name in self.initial if name in named]

    @cached_property
    def added_parameters(self) -> dict[str, Parameter]:
        """Those of the space, and `start` if it has cases to place and no other use as a name."""
        is_taken = "start" in map(str.casefold, [*self.parameters, *self.curves])
        start = {"start": replace(_START, default=self.start)}
        return self.space.parameters | (start if self.first_cases and not is_taken else {})

    def starts_at_centre(self, p: Any) -> bool:
        """First cases that take the rest are everywhere, round the scattered compartments."""
        start = p.start if "start" in self.added_parameters else self.start
        return start == "centre" and self.rest not in self.first_cases

    def numbers(self, p: Any) -> dict[str, float]:
        """The value of each name that is constant in a formula."""
        given = p._asdict() | {"N": self.space.sites(p)}
        return {name: float(given[name]) for name in (*self.parameters, *self.space.numbers)}

    def constants(self, p: Any) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in self.numbers(p).items()}

    def counts(self, constants: Mapping[str, Any], warns: bool = False) -> dict[str, np.ndarray]:
        found = super().counts(constants, warns)
        if self.rest:
            found[self.rest] = constants["N"] - sum(found.values())
        return found

    def check(self, p: Any) -> None:
        self.space.check(p)
        counts = super().counts(self.constants(p))
        sites, taken = self.space.sites(p), sum(each.item() for each in counts.values())
        if taken > sites or (taken < sites and not self.rest):
            cure = "Lower them" if self.rest else 'Let one compartment be "rest", as in S = "rest"'
            raise ValueError(
                f"The initial counts add up to {taken:,.0f}, but the space has {sites:,} sites, "
                f"and each is in one compartment. {cure}."
            )
        super().check(p)


def parse_spatial_declaration(keys: Mapping[str, Any]) -> SpatialDeclaration:
    tables, space = common.parse_tables(keys), parse_space(keys["space"])
    settings = _settings(keys, space)
    _refuse_taken_names(tables, space)
    parameters = {n: common.parse_parameter(n, v, ()) for n, v in tables["parameters"].items()}
    constants: dict[str, Tree] = {name: name for name in (*parameters, *space.numbers)}
    compartments = list(tables["initial"])
    if strange := [name for name in space.still if name not in compartments]:
        raise unknown("still compartment", strange[0], compartments)
    known = constants | {name: name for name in (*compartments, *tables["flows"], TIME)}
    outputs, initial, flows = {}, {}, {}
    for name, text in tables["outputs"].items():
        with errors_about(f"The output {name}"):
            known[name] = outputs[name] = parse_formula(text, known, can_mix=False)
    if "I" in outputs and not _is_sum_of(outputs["I"], compartments):
        raise EpisweepError(
            'In a space, the output I must be a sum of different compartments, such as "A + B".'
        )
    rest = _rest(tables)
    for name, given in tables["initial"].items():
        with errors_about(f"The initial count of {name}"):
            initial[name] = [0.0 if name == rest else parse_formula(given, constants, False)]
    for name, text in tables["flows"].items():
        with errors_about(f"The flow {name}"):
            flow = _flow(text, compartments, known, outputs, settings["method"])
            _warn_of_misread_names(name, flow, compartments, outputs)
            flows[name] = replace(flow, rate=_written_out(flow.rate, tables, outputs))
    with errors_about("The population"):
        population = parse_formula(keys.get("population", "N"), constants, False)
    active = common.parse_active(keys, [*initial, *outputs])
    if keys.get("start") == "centre" and not active:
        warn(
            'start = "centre" has no effect, since no compartment is called I. Name those of the '
            f'first cases, as in active = ["{compartments[-1]}"].'
        )
    # A user's graph is the value of a parameter, and is recorded as that.
    written = {**keys, "space": {"kind": "file"}} if isinstance(space, OwnGraph) else keys
    return SpatialDeclaration(
        *(settings, (), None, parameters, initial, flows, outputs, population),
        active=active,
        written=common.plain_values(written),
        space=space,
        start=_START.parse("start", keys.get("start", _START.default)),
        rest=rest,
    )


def _settings(keys: Mapping[str, Any], space: Space) -> dict[str, Any]:
    if refused := [key for key in _REFUSED if key in keys]:
        raise EpisweepError(f"A model with a space has no {refused[0]}. {_REFUSED[refused[0]]}.")
    methods = ("synchronous",) if isinstance(space, Plane) else _METHODS
    if (method := keys.get("method", methods[0])) not in methods:
        raise EpisweepError(
            f"method = {method!r} cannot run in the space {keys['space']['kind']}. Use "
            f"{' or '.join(map(repr, methods))}."
        )
    given = {"time_unit": "days" if method == "exact" else "steps", **keys}
    settings = {
        name: p.parse(name, given.get(name, p.default))
        for name, p in common.SETTINGS.items()
        if name != "method"
    }
    return settings | {"method": method}


def _refuse_taken_names(tables: Mapping[str, Mapping[str, Any]], space: Space) -> None:
    taken = {name.casefold(): name for name in space.parameters}
    for key, table in tables.items():
        for name in table:
            if name in space.parameters and key == "parameters":
                raise EpisweepError(
                    f"{name} in [parameters] belongs to the space. Give it there, as in "
                    f"space = {{ ..., {name} = ... }}, or choose another name."
                )
            if name == "N" or name.casefold() in taken:
                what = "the number of sites" if name == "N" else "a parameter of the space"
                raise EpisweepError(f"The name {name} in [{key}] is taken by {what}. Rename it.")


def _rest(tables: Mapping[str, Mapping[str, Any]]) -> str:
    if "rest" in tables["parameters"]:
        return ""
    given = tables["initial"].items()
    names = [name for name, text in given if isinstance(text, str) and text.strip() == "rest"]
    if len(names) > 1:
        raise EpisweepError(f'Only one compartment can be "rest", not {" and ".join(names)}.')
    return names[0] if names else ""


def _is_sum_of(tree: Tree, compartments: list[str]) -> bool:
    terms = [part for part in parts(tree) if not (isinstance(part, tuple) and part[0] == "add")]
    return len(set(terms)) == len(terms) and set(terms) <= set(compartments)


def _flow(
    text: Any,
    compartments: list[str],
    names: Mapping[str, Tree],
    outputs: Collection[str],
    method: str,
) -> SiteFlow:
    """Its rate still has the outputs by name."""
    *sides, rate = common.split_flow(text, "S -> I : beta * mix(I)")
    before, after = (tuple(_one(each, compartments) for each in side.split("|")) for side in sides)
    if len(before) != len(after) or len(before) > 2:
        raise ValueError(
            'a pair flow has two neighbours on each side, as in "I | V -> V | I : hop"'
        )
    if len(before) == 2 and method != "exact":
        raise ValueError(
            'a pair flow needs method = "exact", since in a synchronous step two pairs could '
            "claim one site"
        )
    counts = dict(Counter(before)), dict(Counter(after))
    if "neighbours" not in names and re.search(r"\bneighbours\b", rate):
        raise ValueError("for a site's number of neighbours, write mix(1)")
    parse_formula(rate, names, can_mix=True)  # within the limits, with the outputs written out
    tree = parse_formula(rate, {**names, **{name: name for name in outputs}}, can_mix=True)
    return SiteFlow(*counts, tree, " ".join(text.split()), before, after)


def _one(text: str, compartments: list[str]) -> str:
    if not (found := common.parse_side(text, compartments)):
        raise ValueError(
            "in a space, nobody comes from nowhere or vanishes. Add a compartment of empty sites, "
            'as in "V -> S : birth" and "S -> V : death"'
        )
    if list(found.values()) != [1]:
        raise ValueError(
            'in a space, a flow changes one site, as in "S -> I : beta * mix(I)", or two '
            'neighbours, as in "I | S -> I | I : beta"'
        )
    return min(found)


def _written_out(
    tree: Tree, tables: Mapping[str, Any], outputs: Mapping[str, Tree], is_mixed: bool = False
) -> Tree:
    """An output is a total. But mix speaks of a neighbour, who can only be in a sum or not."""
    if isinstance(tree, tuple):
        is_mixed |= tree[0] == "mix"
        return tree[0], *(_written_out(each, tables, outputs, is_mixed) for each in tree[1:])
    if not isinstance(tree, str) or tree not in (*outputs, *tables["flows"]):
        return tree
    formula, compartments = outputs.get(tree, tree), list(tables["initial"])
    if not is_mixed:
        return renamed(formula, {name: TOTAL + name for name in compartments})
    if names_in(formula, [*compartments, *tables["flows"]]) and not _is_sum_of(
        formula, compartments
    ):
        raise ValueError(
            f"{tree} is a total over the whole space, so it must stand outside mix. Inside, an "
            "output must be a plain sum of compartments"
        )
    return formula


def _warn_of_misread_names(
    name: str, flow: SiteFlow, compartments: list[str], outputs: Collection[str]
) -> None:
    """A rate that was written for a well-mixed model would otherwise be wrong without a word."""
    source = flow.before[0]
    own = substituted(flow.rate, {("mix", each): "" for each in mixed_in(flow.rate)})
    if absent := sorted(names_in(own, compartments) - {source}):
        warn(
            f"The rate of {name}, {unparse(flow.rate)}, speaks of one site in {source}, where "
            f"{absent[0]} is 0. Write mix({absent[0]}) for its neighbours in {absent[0]}, or use "
            "an output for the total."
        )
    if "I" in outputs and names_in(own, ["I"]):
        warn(
            f"In the rate of {name}, the output I is the total over the whole space. Write mix(I) "
            "for the neighbours. If the total is meant, give it another name among the outputs."
        )
