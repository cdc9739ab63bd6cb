"""Declared models on graphs against EoN, dynSIS and graph-tool, for the headline table.

Both sides get the same graph, which is built outside the timing.
"""

import random
import resource
import subprocess
import tempfile
import time
from functools import partial
from importlib.metadata import distribution
from math import log
from pathlib import Path

import EoN
import numpy as np

import episweep
from benchmarks.peers import network
from benchmarks.peers.contest import contest, endemic, measured
from benchmarks.peers.network import BETA, GAMMA, INITIAL, NODES, STEPS
from benchmarks.spaces import rules

BARABASI_ALBERT = {"kind": "barabasi-albert", "N": NODES, "degree": 6, "graph": "shared"}
SIGMA, SEIR_TIME, SIS_TIME = 0.2, 200, 50
OUR_REPLICAS = 20
SEIR = {
    "space": BARABASI_ALBERT,
    "start": "random",
    "parameters": {"beta": BETA, "sigma": SIGMA, "gamma": GAMMA},
    "initial": {"S": "rest", "E": 0, "I": INITIAL, "R": 0},
    "flows": {
        "infection": "S -> E : beta * mix(I)",
        "onset": "E -> I : sigma",
        "recovery": "I -> R : gamma",
    },
}


def at_whole_times(times, counts, t_max):
    return counts[None, np.searchsorted(times, np.arange(t_max + 1), side="right") - 1]


def eon_sis(graph, seed):
    """`fast_SIS`, which beats `fast_simple_contagion` and `Gillespie_SIS`."""
    rng = np.random.default_rng(seed)
    cases = rng.choice(NODES, INITIAL, replace=False).tolist()
    times, _, I = EoN.fast_SIS(graph, BETA, GAMMA, cases, tmax=SIS_TIME, rng=rng)
    return endemic(at_whole_times(times, I, SIS_TIME), NODES)


def eon_seir(graph, seed):
    """`fast_nonMarkov_SIR`, with the latent period added to every wait. Its I is our E + I.

    That is three times as quick as `fast_simple_contagion`, EoN's quickest with a state for E.
    """
    dice = random.Random(seed)
    draw, cases = dice.random, set(dice.sample(range(NODES), INITIAL))

    def waits(case, susceptible):
        latent = 0 if case in cases else -log(1 - draw()) / SIGMA
        period = -log(1 - draw()) / GAMMA
        within = {
            node: latent + wait
            for node in susceptible
            if (wait := -log(1 - draw()) / BETA) < period
        }
        return within, latent + period

    times, S, I, _ = EoN.fast_nonMarkov_SIR(
        graph, trans_and_rec_time_fxn=waits, initial_infecteds=sorted(cases), tmax=SEIR_TIME
    )
    return measured(*(at_whole_times(times, each, SEIR_TIME) for each in (S, I)), NODES)


def our_seir(seed):
    runs = episweep.simulate(
        SEIR, t_max=SEIR_TIME, record_every=1, replicas=OUR_REPLICAS, seed=seed
    )
    return measured(runs["S"].values, (runs["E"] + runs["I"]).values, NODES)


def against_eon(rounds):
    graph = network.as_networkx(rules.shared_graph(BARABASI_ALBERT).edges)
    rule = rules.sis(BARABASI_ALBERT, BETA, GAMMA, INITIAL)
    our_sis = partial(rules.simulated_endemic, rule, NODES, SIS_TIME, OUR_REPLICAS)
    for name, theirs, ours in (("SIS", eon_sis, our_sis), ("SEIR", eon_seir, our_seir)):
        ours(0)  # compile outside the timing
        yield contest(f"{name}, {NODES:,} nodes", "EoN", partial(theirs, graph), ours, 100, rounds)


def dynsis(folder, seed, *options):
    """The CPU seconds of its Fortran program, whose quicker sampler here is the binary tree."""
    program = distribution("dynSIS").locate_file("dynSIS/bin/dynSIS_sampling")
    command = [program, "--edges-file", "edges.txt", "--output", "./", "--remove-files", "true"]
    command += ["--sampler", "btree", "--time-scale", "uniform", "--verbose", "false"]
    command += ["--lambda", rules.ENDEMIC_BETA, "--n-samples", 1, "--seed", seed, *options]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(list(map(str, command)), cwd=folder, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def against_dynsis(rounds):
    rule = rules.sis(rules.POWER_LAW, rules.ENDEMIC_BETA, 1, "N")
    ours = partial(rules.simulated_endemic, rule, NODES, rules.ENDEMIC_TIME, OUR_REPLICAS)
    ours(0)  # compile outside the timing
    spent = []

    def clock():
        return time.process_time() + sum(spent)

    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "edges.txt"), rules.shared_graph(rules.POWER_LAW).edges + 1, "%d")

        def theirs(seed):
            # A run of one case takes only the time to read the graph, which does not count.
            spent.append(-dynsis(folder, seed, "--tmax", 1, "--initial-number", 1))
            # It records the whole times above 0 and below tmax.
            spent.append(dynsis(folder, seed, "--tmax", rules.ENDEMIC_TIME + 1))
            shares = np.loadtxt(Path(folder, "_results.dat"), usecols=1)
            return endemic(np.array([[1, *shares]]), 1)

        yield contest("SIS on a power-law graph", "dynSIS", theirs, ours, 1, rounds, clock)


def against_graph_tool(rounds):
    rule = rules.sis(rules.POWER_LAW, BETA, GAMMA, INITIAL, "synchronous")
    ours = partial(rules.simulated_endemic, rule, NODES, STEPS, OUR_REPLICAS)
    ours(0)  # compile outside the timing
    with network.graph_tool(rules.shared_graph(rules.POWER_LAW).edges, "SISState") as (run, clock):

        def theirs(seed):
            return endemic(np.array([run(5 * seed + k)[1] for k in range(5)]), NODES)

        work = "Synchronous SIS on a power-law graph"
        yield contest(work, "graph-tool", theirs, ours, 10, rounds, clock)


def rows(rounds):
    for part in (against_eon, against_dynsis, against_graph_tool):
        yield from part(rounds)
