"""Writes tests/reference/network_ndlib.csv: `python -m benchmarks.ndlib_reference`. Needs ndlib."""

from importlib.metadata import version
from pathlib import Path

import networkx as nx
import numpy as np
from ndlib.models.epidemics import SIRModel
from ndlib.models.ModelConfig import Configuration

from episweep.kernels.models.network import barabasi_albert

N, M, INITIAL, REPLICAS = 300, 3, 5, 600
POINTS = ((0.05, 0.1), (0.3, 0.6))
TIMES = (1, 2, 5, 10, 20, 40)
FILE = Path(__file__).parents[1] / "tests/reference/network_ndlib.csv"


def replica(graph, beta, gamma, seed):
    """I and C at each of TIMES. NDlib's first iteration is the initial state."""
    model, configuration = SIRModel(graph, seed=seed), Configuration()
    configuration.add_model_parameter("beta", beta)
    configuration.add_model_parameter("gamma", gamma)
    cases = np.random.default_rng(seed).choice(N, INITIAL, replace=False)
    configuration.add_model_initial_configuration("Infected", cases.tolist())
    model.set_initial_status(configuration)
    counts = [model.iteration(node_status=False)["node_count"] for _ in range(TIMES[-1] + 1)]
    return [(counts[time][1], N - counts[time][0]) for time in TIMES]


def main():
    graph = nx.Graph(barabasi_albert(N, M, 0).edges.tolist())
    lines = [
        f"# SIRModel of NDlib {version('ndlib')} on barabasi_albert({N}, {M}, 0), from {INITIAL} "
        "random cases.",
        "# Made by `python -m benchmarks.ndlib_reference`.",
        "beta,gamma,time,curve,mean,deviation,replicas",
    ]
    for beta, gamma in POINTS:
        runs = np.array([replica(graph, beta, gamma, seed) for seed in range(REPLICAS)])
        for time, at_time in zip(TIMES, runs.transpose(1, 2, 0), strict=True):
            for curve, values in zip("IC", at_time, strict=True):
                moments = f"{values.mean():.4f},{values.std(ddof=1):.4f}"
                lines.append(f"{beta},{gamma},{time},{curve},{moments},{REPLICAS}")
    FILE.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
