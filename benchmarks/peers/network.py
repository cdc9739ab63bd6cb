"""`network` against six packages, on one Barabási–Albert graph, for the headline table.

Each peer's function builds its own form of the graph, outside the timing, and returns what runs a
replica. Its docstring gives the settings, and where the rules differ from episweep's.
"""

import json
import math
import os
import random
import tempfile
import time
from array import array
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
import psutil

import episweep
from benchmarks.peers.contest import contest, measured, simulated

NODES, M, INITIAL, STEPS = 100_000, 3, 100, 100
BETA, GAMMA = 0.05, 0.1
TARGET, OUR_REPLICAS = 40, 100
CASCADE_BETA = 0.2
DEBIANS_PYTHON = "/usr/bin/python3"


def epiworldpy(edges, seeds):
    """`ModelSIR`, with queuing off and the threshold for pushing at 1.

    No other mix of its queuing and transmission modes was quicker on this work, nor `run_multiple`
    on one thread. Edges are not independent: a susceptible's chance is conditioned on at most one
    transmitting, which puts it slightly below 1 − (1 − beta)ⁿ.
    """
    from epiworldpy.epimodels import ModelSIR

    model = ModelSIR("disease", INITIAL / NODES, BETA, GAMMA)
    model.agents_from_edgelist(*edges.T.tolist(), NODES, False)
    model.verbose_off().queuing_off().set_transmission_mode("auto", 1.0)
    model.run(1, 0)  # the first run also backs up the population

    def run(seed):
        counts = model.run(STEPS, seed).get_db().get_hist_total()["counts"]
        return np.reshape(counts, (-1, 3)).T[:2]

    return run


def starsim(edges, seeds):
    """`SIR` on a fixed `Network`, without common random numbers, ageing or deaths.

    Its numba routines are compiled first, and all of `Sim.init` is left out of the timing. A case
    draws its period when it falls ill, and recovers before that step's transmissions. A period of
    one step plus an exponential therefore transmits as in episweep, and is counted one step longer.
    """
    os.environ.setdefault("STARSIM_INSTALL_FONTS", "0")  # or it rebuilds matplotlib's font cache
    import starsim as ss

    ss.options.set(crn=False)

    class Fixed(ss.Network):  # `StaticNet` is the same, but takes half a minute to start
        def step(self):
            pass

    def prepared(seed):
        p1, p2 = np.ascontiguousarray(edges.T)
        disease = ss.SIR(
            beta=ss.probperyear(BETA),  # a step is a year
            init_prev=ss.choose_n(INITIAL),
            dur_inf=ss.gamma(a=1, loc=1, scale=-1 / math.log(1 - GAMMA)),
            p_death=0,
        )
        network = Fixed(p1=p1, p2=p2, beta=np.ones(len(edges), np.float32))
        steps = {"start": 1, "stop": STEPS, "dt": 1}
        quick = {"use_aging": False, "verbose": 0}
        sim = ss.Sim(
            n_agents=NODES, diseases=disease, networks=network, rand_seed=seed, **steps, **quick
        )
        return sim.init()

    prepared(0).run()
    sims = {seed: prepared(seed) for seed in seeds}

    def run(seed):
        results = sims[seed].run(check_method_calls=False).results.sir
        S, R = results.n_susceptible.values, results.n_recovered.values
        return S, NODES - S[:-1] - R[1:]  # those who will transmit in the next step

    return run


def ndlib(edges, seeds):
    """`SIRModel`, returning counts and no node's status. The rules are the same."""
    from ndlib.models.epidemics import SIRModel
    from ndlib.models.ModelConfig import Configuration

    model, configuration = SIRModel(as_networkx(edges)), Configuration()
    for name, value in {"beta": BETA, "gamma": GAMMA, "fraction_infected": INITIAL / NODES}.items():
        configuration.add_model_parameter(name, value)
    model.set_initial_status(configuration)

    def run(seed):
        np.random.seed(seed)
        steps = model.reset().iteration_bunch(STEPS + 1, node_status=False)  # with the start
        return np.array([[step["node_count"][state] for step in steps] for state in (0, 1)])

    return run


def eon(edges, seeds):
    """The event-driven `fast_nonMarkov_SIR`, given geometric waits, which makes the rules the same.

    That is quicker than `fast_SIR`, whose time is continuous. EoN's discrete routines end every
    case after one step.
    """
    import EoN

    graph, dice = as_networkx(edges), random.Random()
    draw, log = dice.random, math.log
    edge_scale, period_scale = 1 / log(1 - BETA), 1 / log(1 - GAMMA)

    def waits(_, susceptible):
        period = 1 + int(log(1 - draw()) * period_scale)
        within = {
            node: wait
            for node in susceptible
            if (wait := 1 + int(log(1 - draw()) * edge_scale)) <= period
        }
        return within, period

    def run(seed):
        dice.seed(seed)
        cases = dice.sample(range(NODES), INITIAL)
        times, S, I, _ = EoN.fast_nonMarkov_SIR(
            graph, trans_and_rec_time_fxn=waits, initial_infecteds=cases, tmax=STEPS + 0.5
        )
        last_events = np.searchsorted(times, np.arange(STEPS + 1), side="right") - 1
        return S[last_events], I[last_events]

    return run


@contextmanager
def graph_tool(edges, state="SIRState"):
    """That class of state with `iterate_sync`, on one thread. The rules are the same.

    It is Debian's python3-graph-tool, so it runs in that Python. This also gives a CPU clock
    that includes that process.
    """
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "edges.npy"), edges)
        server, rules = Path(__file__).with_name("graph_tool_server.py"), [NODES, INITIAL, STEPS]
        command = [DEBIANS_PYTHON, "-I", server, file, json.dumps([state, *rules, BETA, GAMMA])]
        with psutil.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as process:

            def run(seed):
                print(seed, file=process.stdin, flush=True)
                if not (counts := process.stdout.readline()):
                    raise RuntimeError("graph-tool did not run. Install python3-graph-tool.")
                return np.array(json.loads(counts))

            def clock():
                return time.process_time() + sum(process.cpu_times()[:2])

            run(0)
            yield run, clock


def cynetdiff(edges):
    """The independent cascade, which is SIR with gamma = 1, and so cannot do the others' work."""
    from cynetdiff.models import IndependentCascadeModel

    both = np.concatenate([edges, edges[:, ::-1]])
    both = both[both[:, 0].argsort()]
    starts, ends = both[:, 0].searchsorted(np.arange(NODES)), both[:, 1]
    model = IndependentCascadeModel(
        array("I", starts), array("I", ends), activation_prob=CASCADE_BETA, rng=1
    )

    def run(seed):
        model.set_seeds(np.random.default_rng(seed).choice(NODES, INITIAL, replace=False).tolist())
        C = [0, INITIAL]
        while C[-1] > C[-2] and len(C) < STEPS + 2:
            model.advance_model()
            C.append(model.get_num_activated_nodes())
        return NODES - np.array(C[1:]), np.diff(C)

    return run


def _replicas(run, count, seed):
    each = [_one_replica(run, count * seed + k) for k in range(count)]
    return {name: np.concatenate([one[name] for one in each]) for name in each[0]}


def as_networkx(edges):
    import networkx as nx

    graph = nx.empty_graph(NODES)
    graph.add_edges_from(edges.tolist())
    return graph


def _one_replica(run, seed):
    S, I = run(seed)
    return measured(S[None], I[None], NODES)


PEERS = {"epiworldpy": epiworldpy, "Starsim": starsim, "NDlib": ndlib, "EoN": eon}


def rows(rounds):
    graph = episweep.barabasi_albert(NODES, M)
    rules = {"graph": graph, "beta": BETA, "gamma": GAMMA, "initial": INITIAL}
    ours = partial(simulated, "network", t_max=STEPS, replicas=OUR_REPLICAS, **rules)
    ours(0)  # compile outside the timing
    work = f"`network`, {NODES:,} nodes"
    with graph_tool(graph.edges) as (run, clock):
        yield contest(work, "graph-tool", partial(_replicas, run, 5), ours, TARGET, rounds, clock)
    for name, peer in PEERS.items():
        theirs = partial(_one_replica, peer(graph.edges, range(1, rounds + 1)))
        yield contest(work, name, theirs, ours, TARGET, rounds)
    sides = (
        partial(_replicas, cynetdiff(graph.edges), 30),
        partial(ours, beta=CASCADE_BETA, gamma=1),
    )
    yield contest(f"{work}, gamma = 1", "cyNetDiff", *sides, None, rounds)
