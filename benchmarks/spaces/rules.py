"""The declarations and graphs that the benchmarks of models in space share."""

from types import SimpleNamespace

import episweep
from benchmarks.peers.contest import endemic
from episweep.kernels.spaces import graphs

NODES = 100_000
POWER_LAW = {"kind": "power-law", "N": NODES, "degree": 6, "exponent": 2.5, "graph": "shared"}
ENDEMIC_BETA, ENDEMIC_TIME = 0.1, 100  # about three times that graph's threshold, at gamma = 1
CRITICAL_RATE = 1.64877

CONTACT = {
    "space": {"kind": "square"},
    "parameters": {"rate": CRITICAL_RATE},
    "initial": {"S": "rest", "I": 1},
    "flows": {"infection": "S -> I : rate * mix(I) / 4", "recovery": "I -> S : 1"},
    "outputs": {"C": "1 + infection"},
}
ISING = {
    "space": {"kind": "square", "L": 200},
    "parameters": {"T": 0.4, "D": 3.0},
    "initial": {"S": "rest", "I": 1, "R": 0},
    "flows": {
        "infection": "S -> I : (mix(I) > 0) * min(1, exp((D - mix(S + R)) / T))",
        "recovery": "I -> R : min(1, exp((mix(S + R) - D) / T))",
    },
    "outputs": {"C": "1 + infection"},
}
SYNCHRONOUS_SIR = {
    "method": "synchronous",
    "space": {"kind": "square", "L": 200, "edges": "closed"},
    "parameters": {"beta": 0.3, "gamma": 0.05, "first": 1},
    "initial": {"S": "rest", "I": "first", "R": 0},
    "flows": {"infection": "S -> I : min(1, beta * mix(I))", "recovery": "I -> R : gamma"},
    "outputs": {"C": "first + infection"},
}


def with_vacancies(rule, share):
    return rule | {"initial": rule["initial"] | {"V": f"{share} * N"}}


def sis(space, beta, gamma, first, method="exact"):
    """`beta` is the rate along one edge, or its chance in a step."""
    infection = "beta * mix(I)" if method == "exact" else "1 - (1 - beta)^mix(I)"
    return {
        "method": method,
        "space": space,
        "start": "random",
        "parameters": {"beta": beta, "gamma": gamma},
        "initial": {"S": "rest", "I": first},
        "flows": {"infection": f"S -> I : {infection}", "recovery": "I -> S : gamma"},
    }


def simulated_endemic(rule, population, t_max, replicas, seed):
    runs = episweep.simulate(rule, t_max=t_max, record_every=1, replicas=replicas, seed=seed)
    return endemic(runs["I"].values, population)


def shared_graph(space):
    """The very graph on which a declaration with this space runs."""
    defaults = {name: each.default for name, each in graphs.PARAMETERS.items()}
    return graphs.graph_for(SimpleNamespace(**defaults | space), None)
