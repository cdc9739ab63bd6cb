"""The network kernels against their twin, and at tenfold sizes: `python -m benchmarks.network`."""

import multiprocessing
import resource
import sys
import time
import timeit
from functools import partial
from statistics import median

import numpy as np

from benchmarks.timing import compare, environment, print_row
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.models.network import barabasi_albert, network
from episweep.kernels.random.streams import replica_streams
from tests.twins.network import network as twin

NODES, STEPS, ROUNDS = 100_000, 100, 3
RATES = {"m": 3, "beta": 0.05, "gamma": 0.1}
CASES = {
    "SIR, given graph": {"graph": "shared"},
    "SIR, fresh graphs": {},
    "J = 2, given graph": {"graph": "shared", "J": 2.0},
    "SIS, given graph": {"graph": "shared", "immunity": False},
}
SCALED = {"SIR, fresh graphs": {}, "J = 2, q = 0.5": {"graph": "shared", "J": 2.0, "q": 0.5}}
MOST_GROWTH, MOST_BYTES = 32, 10**9  # 32 lies midway between tenfold and a hundredfold


def tuned(values, replicas, seed, nodes=NODES):
    p = network.bind(RATES | values | {"N": nodes, "initial": nodes // 1000})
    run_replicas(network, p, replica_streams(seed, np.arange(replicas)), np.arange(STEPS + 1))
    return replicas


def plain(values, edges, seed):
    rules = {name: value for name, value in values.items() if name != "graph"}
    own = edges if "graph" in values else None
    twin(1, STEPS, seed, N=NODES, initial=NODES // 1000, own=own, **RATES, **rules)
    return 1


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def scaling(values):
    """For each size, seconds a step, and the process's peak memory before and after."""
    tuned(values, 1, 0, 1000)
    idle, rows = peak_bytes(), []
    for nodes in (10**4, 10**5, 10**6):
        tuned(values, 1, 0, nodes)
        replicas = 10**6 // nodes
        once = partial(tuned, values, replicas, 1, nodes)
        seconds = median(timeit.repeat(once, timer=time.process_time, number=1, repeat=ROUNDS))
        rows.append((nodes, seconds / replicas / STEPS, idle, peak_bytes()))
    return rows


def main():
    # First, since a child inherits its parent's record of peak memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        scaled = pool.map(scaling, SCALED.values(), chunksize=1)
    print_row("Case", "Nodes", "µs a step", "Added memory, MB", "Whole process, MB")
    print_row(*["---"] * 5)
    met = True
    for label, rows in zip(SCALED, scaled, strict=True):
        for nodes, seconds, idle, peak in rows:
            sizes = (f"{size / 1e6:.0f}" for size in (peak - idle, peak))
            print_row(label, f"{nodes:,}", f"{1e6 * seconds:.0f}", *sizes)
        growth = np.exp(np.diff(np.log([row[1] for row in rows])))
        met &= growth.max() < MOST_GROWTH and rows[-1][-1] < MOST_BYTES

    print()
    print_row("Case", "Twin, ms", "episweep, ms", "Ratio (range)")
    print_row(*["---"] * 4)
    edges = barabasi_albert(NODES, RATES["m"]).edges
    for label, values in CASES.items():
        contenders = partial(plain, values, edges), partial(tuned, values, 10)
        for contender in contenders:  # compile outside the timing
            contender(0)
        print_row(label, *compare(*contenders, ROUNDS).cells())
    print(f"\n{environment('numba', 'numpy')}")
    print(f"Growth under {MOST_GROWTH}×, and memory under 1 GB: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
