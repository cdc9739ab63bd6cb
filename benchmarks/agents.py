"""How a model of moving agents scales: time and memory a step, at tenfold agents."""

import time
import timeit
import tracemalloc
from functools import partial
from statistics import median

import numpy as np

from benchmarks.timing import print_row
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import replica_streams

SIZES, ROUNDS = (1_000, 10_000, 100_000), 5
MOST_GROWTH, MOST_BYTES = 30, 1e9  # all pairs would grow a hundredfold


def run(model, p, replicas, recorded, seed=1):
    return run_replicas(model, p, replica_streams(seed, np.arange(replicas)), recorded)


def scales(model, steps, step_length=1):
    """Print the table, at the default density with 1% infectious. True if the limits hold."""
    print_row("N", "µs a step", "MB")
    print_row(*["---"] * 3)
    costs = []
    for N in SIZES:
        L = model.defaults["L"] * (N / model.defaults["N"]) ** 0.5
        p, replicas = model.bind({"N": N, "L": L, "initial": N // 100}), SIZES[-1] // N
        recorded = np.array([0, steps * step_length])
        run(model, p, 1, recorded[:1])  # compile outside the timing
        once = partial(run, model, p, replicas, recorded)
        rounds = timeit.repeat(once, timer=time.process_time, number=1, repeat=ROUNDS)
        seconds = median(rounds) / replicas / steps
        tracemalloc.start()  # sees everything, since kernels cannot allocate
        run(model, p, 1, recorded)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        print_row(f"{N:,}", f"{1e6 * seconds:.0f}", f"{costs[-1][1] / 1e6:.2f}")
    costs = np.array(costs)
    return (costs[1:] / costs[:-1]).max() <= MOST_GROWTH and costs[-1, 1] < MOST_BYTES
