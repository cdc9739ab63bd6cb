"""Runs graph-tool's SIR or SIS for each seed on its input. Debian's own Python runs this file."""

import json
import sys

import graph_tool
import numpy as np
from graph_tool import dynamics

edges = np.load(sys.argv[1])
state, nodes, initial, steps, beta, gamma = json.loads(sys.argv[2])
graph_tool.openmp_set_num_threads(1)
graph = graph_tool.Graph(directed=False)
graph.add_vertex(nodes)
graph.add_edge_list(edges)

for seed in map(int, sys.stdin):
    graph_tool.seed_rng(seed + 1)
    states = graph.new_vertex_property("int")
    states.a[np.random.default_rng(seed).choice(nodes, initial, replace=False)] = 1
    run = getattr(dynamics, state)(graph, beta=beta, gamma=gamma, s=states)
    S, I = [nodes - initial], [initial]
    for _ in range(steps):
        run.iterate_sync()
        now = run.get_state().a
        S.append(nodes - int(np.count_nonzero(now)))
        I.append(int(np.count_nonzero(now == 1)))
    print(json.dumps([S, I]), flush=True)
