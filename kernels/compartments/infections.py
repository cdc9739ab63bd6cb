"""Reads from a declaration who is infected, which flows infect, and how cases move on.

These are F and −V of the next-generation matrix F·V⁻¹, as formulas. Where a flow could be read in
two ways, a ValueError says so, and nothing is guessed.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from episweep.kernels.compartments.declaration import Declaration, Flow
from episweep.kernels.compartments.expressions import Tree, has_time, mixed_in, substituted
from episweep.kernels.compartments.rates import names_in, vanishes
from episweep.kernels.compartments.slopes import RISE, degree_in, linearised

Matrix = dict[tuple[str, str], list[Tree]]
"""By two compartments, terms that add up to what a person in the second adds to the first."""


@dataclass(frozen=True)
class Infections:
    infected: dict[str, str]
    """Each compartment, with the susceptibles that its first cases came from, or an empty name."""
    carriers: list[str]
    """Those of them from which a new infection can follow."""
    new: Matrix
    moves: Matrix
    fixed: list[tuple[str, Tree]]
    """Flows out of the infected, each with the part of its rate that needs no cases to be there."""
    drift: dict[str, list[Tree]]
    """For the other compartments that matter, terms of their change while there are no cases."""


@lru_cache(maxsize=64)
def infections_in(d: Declaration) -> Infections:
    reading = _Reading(d)
    infected, slopes = reading.infected, reading.slopes
    new: Matrix = defaultdict(list)
    moves: Matrix = defaultdict(list)
    for name, flow in reading.flows.items():
        matrix = new if slopes[name] and reading.infects(name) else moves
        for target in (each for each in flow.changes if each in infected):
            for count, slope in slopes[name].items():
                matrix[target, count].append(("multiply", float(flow.changes[target]), slope))
    homes = {each: reading.home_of(each) for each in infected}
    for name in reading.flows:
        reading.check_imports(name, set(homes.values()))
    carriers = _closure({c for _, c in new}, lambda found: (c for to, c in moves if to in found))
    new, moves = ({k: v for k, v in m.items() if carriers.issuperset(k)} for m in (new, moves))
    if not new:
        raise ValueError(
            "no flow infects in proportion to the cases, as S -> I : beta * S * I / N does"
        )
    fixed = list(reading.fixed_amounts(carriers))
    terms = [term for matrix in (new, moves) for each in matrix.values() for term in each]
    if any(map(has_time, [*terms, *(rate for _, rate in fixed)])):
        raise ValueError("the rates of infection or of its course depend on the time")
    drift: dict[str, list[Tree]] = {
        name: [
            ("multiply", float(flow.changes[name]), linearised(flow.rate, infected)[0])
            for flow in d.flows.values()
            if name in flow.changes and name not in reading.taken_by_imports(flow)
        ]
        for name in set().union(*(names_in(term, d.initial) for term in terms))
    }
    ordered = [name for name in infected if name in carriers]
    return Infections(homes, ordered, new, moves, fixed, drift)


class _Reading:
    def __init__(self, d: Declaration) -> None:
        self._d, self._named = d, _named_as_cases(d, [*d.active, "I"])
        if not self._named:
            raise ValueError("the model has no I, and no active says who is infected")
        driven = [flow for flow in d.flows.values() if _gains(flow) and _is_driven(flow, d.initial)]
        self._susceptible = {name for flow in driven for name in flow.needs}
        self._susceptible -= {name for flow in driven for name in _gains(flow)}
        self._affected = _closure(self._named, self._affected_by)
        found = _closure(self._named, self._behind)
        self.infected = [name for name in d.initial if name in found]
        self.flows = {name: flow for name, flow in d.flows.items() if found & {*flow.changes}}
        self.slopes = {name: _slopes(flow.rate, self.infected) for name, flow in self.flows.items()}
        self._contagions = [
            flow
            for name, flow in self.flows.items()
            if self.slopes[name] and flow.needs and not self._taken(flow)
        ]

    def _affected_by(self, found: set[str]) -> Iterator[str]:
        for name, flow in self._d.flows.items():
            if found & {*flow.needs} or names_in(flow.rate, found):
                yield from (name, *_gains(flow))

    def _behind(self, found: set[str]) -> Iterator[str]:
        """Those from whom alone a flow into these begins: not R, if that only adds to N."""
        suspects = (self._affected & {*self._d.initial}) - self._susceptible | self._named
        for flow in self._d.flows.values():
            if found & _gains(flow):
                yield from _slopes(_bare(flow.rate), suspects)

    def _taken(self, flow: Flow) -> set[str]:
        return {name for name in flow.needs if name in self.infected}

    def _downstream(self, start: Iterable[str], within: Collection[str]) -> set[str]:
        """Where the people of these compartments can get to."""
        flows = self._d.flows.values()
        return _closure(
            start,
            lambda found: (
                n for f in flows if found & {*f.needs} for n in _gains(f) if n in within
            ),
        )

    def infects(self, name: str) -> bool:
        """Whether the flow makes new cases. If not, it moves them on, or they shed through it."""
        flow, slopes, infected = self.flows[name], self.slopes[name], self.infected
        gains = _gains(flow).intersection(infected)
        is_mixed = any(names_in(m, [RISE]) for each in slopes.values() for m in mixed_in(each))
        unclear = ValueError(f"it is unclear whether the flow {name} infects or only moves cases")
        if taken := self._taken(flow):
            if {*slopes} != taken or sum(map(flow.needs.__getitem__, taken)) > 1 or is_mixed:
                raise ValueError(not_by_head(name))
            is_one_move = {*flow.needs} == taken and sum(map(flow.changes.__getitem__, gains)) == 1
            if gains and (not is_one_move or _factors(flow.rate, infected) - taken):
                raise unclear
            return False
        if flow.needs:
            return True
        # It takes nobody. Through mix, it may be the second half of a journey between groups.
        entries = [n for n, f in self.flows.items() if self.slopes[n] and not self._taken(f)]
        if is_mixed and len(entries) > 1:
            raise unclear
        if (reached := self._downstream(gains, infected)) & {*slopes}:
            return True
        cases = self._downstream({n for f in self._contagions for n in _gains(f)}, infected)
        if not cases or reached & (cases | _named_as_cases(self._d, ["I"])):
            raise unclear
        return False

    def home_of(self, name: str) -> str:
        """The source of the first infection that leads there."""
        leading = (
            f for f in self._contagions if name in self._downstream(_gains(f), self.infected)
        )
        return next((source for flow in leading for source in flow.needs), "")

    def taken_by_imports(self, flow: Flow) -> Collection[str]:
        return flow.needs if _gains(flow).intersection(self.infected) else ()

    def check_imports(self, name: str, homes: set[str]) -> None:
        """Cases that come without any being there are left out, if they are sure to be imported."""
        flow = self.flows[name]
        if self._taken(flow) or not (resting := _resting(flow.rate, self.infected)):
            return
        former = self._downstream(self.infected, self._d.initial.keys() - homes)
        doubtful = (self._affected - self._susceptible - homes) | former
        if degree_in(flow.rate, self.infected) > 1:
            raise ValueError(
                f"the flow {name} goes on without cases, and is not linear in them: give imported "
                "cases a flow of their own, such as -> I : 0.1"
            )
        if names := sorted(set().union(*(names_in(each, doubtful) for each in resting))):
            cure = ": if that is infected, name it in active" if names[0] in self._d.initial else ""
            raise ValueError(f"the flow {name} goes on without cases, through {names[0]}{cure}")

    def fixed_amounts(self, carriers: set[str]) -> Iterator[tuple[str, Tree]]:
        for name, flow in self.flows.items():
            if carriers & {*flow.needs}:
                yield from ((name, each) for each in _resting(flow.rate, self.infected))


def not_by_head(flow: str) -> str:
    return f"the flow {flow} does not take cases at a rate for one person"


def _named_as_cases(d: Declaration, curves: Iterable[str]) -> set[str]:
    """The compartments behind those of these curves that are 0 without them."""
    trees = [d.outputs.get(name, name) for name in curves]
    return {n for tree in trees if vanishes(tree, d.initial) for n in names_in(tree, d.initial)}


def _gains(flow: Flow) -> set[str]:
    return {name for name, change in flow.changes.items() if change > 0}


def _slopes(rate: Tree, empty: Collection[str]) -> dict[str, Tree]:
    counts = sorted(names_in(rate, empty))
    return {count: slope for count in counts if (slope := linearised(rate, empty, count)[1])}


def _resting(rate: Tree, empty: Collection[str]) -> list[Tree]:
    """What is left of a rate as these counts fall to 0, unless that is sure to be nothing."""
    if vanishes(rate, empty):
        return []
    values = (linearised(rate, empty, count)[0] for count in ("", *sorted(names_in(rate, empty))))
    return list(filter(None, dict.fromkeys(values)))


def _is_driven(flow: Flow, compartments: Collection[str]) -> bool:
    """Whether its rate rises with other people than those whom it takes."""
    others = {*compartments} - {*flow.needs}
    stops = substituted(_bare(flow.rate), dict.fromkeys(others, 0.0)) == 0
    return bool(names_in(flow.rate, others) and (stops or _factors(flow.rate, others)))


def _factors(tree: Tree, among: Collection[str]) -> set[str]:
    """The names that it plainly rises with."""
    match tree:
        case ("add" | "multiply", a, b):
            return _factors(a, among) | _factors(b, among)
        case ("subtract" | "divide" | "power" | "mix", a, *_):
            return _factors(a, among)
    return {tree} if isinstance(tree, str) and tree in among else set()


def _bare(tree: Tree) -> Tree:
    """Without mix and without denominators, which do not decide whether it is 0."""
    if not isinstance(tree, tuple):
        return tree
    return _bare(tree[1]) if tree[0] in ("mix", "divide") else (tree[0], *map(_bare, tree[1:]))


def _closure(start: Iterable[str], further: Callable[[set[str]], Iterable[str]]) -> set[str]:
    found = set(start)
    while more := set(further(found)) - found:
        found |= more
    return found
