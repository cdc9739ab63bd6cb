"""The kinds of space that a declaration may name, with their parameters and their limits.

Nothing here imports numba.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from episweep.errors import EpisweepError, size_text, unknown
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.parameters import Parameter, spelled_out
from episweep.kernels.spaces import graphs

DIMENSIONS = {"chain": 1, "square": 2, "triangular": 2, "honeycomb": 2, "cubic": 3}
MOST_SITES = 2**31 - 1
BYTES_A_SITE = 30  # for its class, its entries in the lists, and laying it out
_IN_FORMULAS = ("L", "degree", "speed", "reach", "delta")
_OF_WHOLE_DEGREE = ("regular", "small-world", "barabasi-albert")
_HINTS = {
    "N": "The number of sites follows from L or from the graph, so leave N out of space.",
    "start": "start belongs beside space, and not in it.",
}
_TINY, _VAST = 1e-9, 1e9  # between these, no square overflows


@dataclass(frozen=True, eq=False)
class Space:
    """A declaration's table `space`. The methods take a point's parameters."""

    parameters: dict[str, Parameter]
    """With the table's values as their defaults."""
    still: tuple[str, ...] = ()
    """On a plane, the compartments that do not move."""
    graph: Any = None
    """A user's graph, as it was given."""

    PARAMETERS: ClassVar[dict[str, Parameter]]
    OWN_KEYS: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The parameters that only one of its kinds uses."""
    OTHER_KEYS: ClassVar[tuple[str, ...]] = ()
    CHANGEABLE: ClassVar[tuple[str, ...]] = ()

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: each.default for name, each in self.parameters.items()}

    @property
    def numbers(self) -> list[str]:
        """What formulas may use. A number that only one kind has would mislead with another."""
        return ["N", *(name for name in _IN_FORMULAS if name in self.parameters)]

    def sites(self, p: Any) -> int:
        return p.N

    def memory(self, p: Any) -> float:
        return BYTES_A_SITE * self.sites(p)

    def check(self, p: Any) -> None:
        for kind, names in self.OWN_KEYS.items():
            for name in names:
                if kind != p.kind and getattr(p, name) != self.parameters[name].default:
                    raise ValueError(_only_for(name, kind))


class Lattice(Space):
    PARAMETERS = {
        "kind": Parameter(str, "square", "which of the lattices", choices=tuple(DIMENSIONS)),
        "L": Parameter(int, 100, "side of the lattice", unit="sites", low=1),
        "edges": Parameter(
            str, "periodic", "whether opposite edges are joined", choices=("periodic", "closed")
        ),
        "neighbours": Parameter(int, 4, "on a square lattice, 8 adds diagonals", choices=(4, 8)),
    }
    OWN_KEYS = {"square": ("neighbours",)}

    def sites(self, p: Any) -> int:
        return p.L ** DIMENSIONS[p.kind]

    def check(self, p: Any) -> None:
        super().check(p)
        if self.sites(p) > MOST_SITES:
            raise ValueError(
                f"L = {p.L:,} would need about {size_text(self.memory(p))} of memory; the limit is "
                f"{MOST_SITES:,} sites. Lower L."
            )
        if p.edges == "periodic" and p.L < 3:
            raise ValueError(
                f"L = {p.L} is too small for periodic edges: a site's neighbours would coincide. "
                "Use an L of at least 3."
            )
        if p.edges == "periodic" and p.kind == "honeycomb" and p.L % 2:
            raise ValueError(
                f"L = {p.L:,} is odd, so the edges of a honeycomb do not fit together. Use an "
                'even L, or edges = "closed".'
            )


class RandomGraph(Space):
    PARAMETERS = graphs.PARAMETERS
    OWN_KEYS = graphs.OWN_KEYS

    def memory(self, p: Any) -> float:
        return super().memory(p) + graphs.bytes_to_wire(p)

    def check(self, p: Any) -> None:
        super().check(p)
        graphs.check(p)


class OwnGraph(Space):
    PARAMETERS = {"graph": Parameter(Graph, None, "who is whose neighbour")}
    OTHER_KEYS = ("path", "file")  # other names for graph

    def sites(self, p: Any) -> int:
        return p.graph.nodes

    def memory(self, p: Any) -> float:
        return super().memory(p) + 32 * len(p.graph.neighbours)  # with weights and their sums


class Plane(Space):
    PARAMETERS = {
        "N": Parameter(int, 500, "number of agents", low=1, high=_VAST),
        "L": Parameter(
            float, 100.0, "side of the periodic box", unit="length", low=_TINY, high=_VAST
        ),
        "speed": Parameter(float, 1.0, "speed", unit="length/step", low=0, high=_VAST),
        "reach": Parameter(
            float, 2.0, "distance between neighbours, at most", unit="length", low=_TINY, high=_VAST
        ),
        "delta": Parameter(
            int, 0, "earlier positions that still count", unit="steps", low=0, high=_VAST
        ),
    }
    OTHER_KEYS = ("still",)
    CHANGEABLE = ("speed", "reach")

    def memory(self, p: Any) -> float:
        return super().memory(p) + (90 + 16 * p.delta) * p.N


_KINDS: dict[str, type[Space]] = {
    **dict.fromkeys(DIMENSIONS, Lattice),
    **dict.fromkeys(graphs.OWN_KEYS, RandomGraph),
    "file": OwnGraph,
    "plane": Plane,
}
KEYS = list(
    dict.fromkeys(k for each in _KINDS.values() for k in (*each.PARAMETERS, *each.OTHER_KEYS))
)


def parse_space(given: Any) -> Space:
    if not isinstance(given, Mapping) or not isinstance(given.get("kind"), str):
        raise EpisweepError(
            f'space must be a table such as {{ kind = "square", L = 200 }}, not {given!r:.60}. '
            f"The kinds are {', '.join(_KINDS)}."
        )
    if (kind := given["kind"]) not in _KINDS:
        raise unknown("kind of space", kind, _KINDS)
    family, keys = _KINDS[kind], {spelled_out(str(key)): value for key, value in given.items()}
    allowed = list(dict.fromkeys(["kind", *family.PARAMETERS, *family.OTHER_KEYS]))
    if strange := [key for key in keys if key not in allowed]:
        if strange[0] in _HINTS:
            raise EpisweepError(_HINTS[strange[0]])
        raise unknown(f"key of a {kind} space", strange[0], allowed)
    for other, names in family.OWN_KEYS.items():
        if other != kind and (misplaced := keys.keys() & names):
            raise EpisweepError(_only_for(min(misplaced), other))
    if family is OwnGraph:
        return OwnGraph(family.PARAMETERS, graph=_given_graph(keys))
    declared = dict(family.PARAMETERS)
    if kind in _OF_WHOLE_DEGREE:  # so that fits and searches try only those
        declared["degree"] = replace(declared["degree"], type=int)
    parameters = {
        name: replace(each, default=_default(name, each, keys.get(name, each.default)))
        for name, each in declared.items()
    }
    still = keys.get("still", ())
    return family(parameters, tuple(still) if isinstance(still, list | tuple) else (still,))


def _default(name: str, parameter: Parameter, value: Any) -> Any:
    if isinstance(value, list | tuple | Mapping):
        raise EpisweepError(
            f"space takes one value of {name}. To sweep it, list its values under the sweep's "
            "[parameters]."
        )
    return parameter.parse(name, value)


def _given_graph(keys: Mapping[str, Any]) -> Any:
    names = [name for name in keys if name != "kind"]
    if len(names) > 1:
        raise EpisweepError(f"space gives its graph twice, as {' and '.join(names)}. Keep one.")
    return keys[names[0]] if names else None


def _only_for(name: str, kind: str) -> str:
    return f'{name} has no effect unless kind = "{kind}". Set that, or omit {name}.'
