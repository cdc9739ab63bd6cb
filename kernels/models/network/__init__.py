"""SIR and SIS on a graph, with risk perception."""

from functools import lru_cache
from typing import Any

from episweep.errors import EpisweepError, size_text
from episweep.kernels.interface.graph import MOST_EDGES, Graph
from episweep.kernels.interface.model import Model, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people
from episweep.kernels.spaces.graphs import refuse_idle_seed

_BYTES_A_NODE, _BYTES_AN_EDGE = 50, 70  # upper bounds, which cover building a shared graph

_PARAMETERS = {
    "N": Parameter(int, 10_000, "size of the Barabási–Albert graph", unit="nodes", low=2),
    "m": Parameter(int, 3, "links that each node makes as it joins", low=1),
    "beta": Parameter(float, 0.05, "chance that an edge transmits", unit="per step", low=0, high=1),
    "gamma": Parameter(float, 0.1, "chance of recovery", unit="per step", low=0, high=1),
    "initial": Parameter(int, 10, "cases at time 0, chosen at random", unit="nodes", low=1),
    "graph": Parameter(
        Graph,
        "fresh",
        "a new graph for each replica, one for all, or your own",
        choices=("fresh", "shared"),
    ),
    "graph_seed": Parameter(int, 0, "which graph is the shared one", low=0),
    "J": Parameter(float, 0.0, "risk perception: how much known cases deter contact", low=0),
    "q": Parameter(float, 0.0, "virtual share of the information network", low=0, high=1),
    "immunity": Parameter(bool, True, "if false, the recovered are susceptible again"),
}


def barabasi_albert(N: int, m: int, seed: int = 0) -> Graph:
    """A Barabási–Albert graph, its nodes numbered in the order in which they joined.

    Parameters
    ----------
    N, m : int
        The number of nodes, and the links that each makes as it joins. `m` must be below `N`.
    seed : int
        Which graph it is. The `network` model shares the same one when `graph_seed` is `seed`.

    Returns
    -------
    Graph
        The graph, which can be given to the `network` model as `graph`.

    Examples
    --------
    >>> graph = episweep.barabasi_albert(1000, 3, seed=1)
    >>> len(graph.edges), int(graph.degrees.min()), int(graph.degrees.max())
    (2994, 3, 109)
    """
    N, m = _PARAMETERS["N"].parse("N", N), _PARAMETERS["m"].parse("m", m)
    seed = _PARAMETERS["graph_seed"].parse("seed", seed)
    try:
        _refuse_impossible_growth(N, m)
    except ValueError as error:
        raise EpisweepError(str(error)) from None
    from episweep.kernels.spaces.wiring import seeded_graph

    return seeded_graph(N, m, seed)


_shared_graph = lru_cache(maxsize=1)(barabasi_albert)


def fixed_graph(p: Any) -> Graph | None:
    """The graph that all replicas run on, or None if each grows its own."""
    if isinstance(p.graph, Graph):
        return p.graph
    return _shared_graph(p.N, p.m, p.graph_seed) if p.graph == "shared" else None


def _population(p: Any) -> int:
    return p.graph.nodes if isinstance(p.graph, Graph) else p.N


def _check(p: Any) -> None:
    own, nodes = isinstance(p.graph, Graph), _population(p)
    if p.N not in (nodes, _PARAMETERS["N"].default):
        raise ValueError(f"N = {p.N:,} contradicts the graph, which has {nodes:,} nodes. Omit N.")
    refuse_idle_seed(p)
    if not own or (p.J and p.q):
        _refuse_impossible_growth(nodes, p.m)
    refuse_more_cases_than_people(p.initial, nodes, "the graph's nodes" if own else "N")


def _refuse_impossible_growth(N: int, m: int) -> None:
    if m >= N:
        raise ValueError(f"m = {m:,} must be below the number of nodes, N = {N:,}. Lower m.")
    if N * m > MOST_EDGES:
        raise ValueError(
            f"N = {N:,} and m = {m:,} would need about {size_text(_bytes(N, N * m))} of memory; "
            f"the limit is N·m = {MOST_EDGES:,}."
        )


def _memory(p: Any) -> int:
    nodes = _population(p)
    edges = len(p.graph.neighbours) // 2 if isinstance(p.graph, Graph) else nodes * p.m
    return _bytes(nodes, edges + (nodes * p.m if p.J and p.q else 0))


def _bytes(nodes: int, edges: int) -> int:
    return _BYTES_A_NODE * nodes + _BYTES_AN_EDGE * edges


network = Model(
    name="network",
    description="SIR or SIS on a Barabási–Albert graph or your own, with risk perception.",
    function=lazily("models.network.outbreak:Outbreak"),
    parameters=_PARAMETERS,
    dtype="int32",
    t_max=200,
    population=_population,
    check=_check,
    memory=_memory,
    frames=True,
    changeable=("beta", "gamma", "J", "immunise", "isolate"),
    batched=True,
    version=1,
)
