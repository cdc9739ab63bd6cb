"""How far three kernels are from what the processor allows: `python -m benchmarks.floors`.

A kernel's floor is the work that its bits oblige it to do, at what each kind of work costs in a
loop of its own. Those loops stand in for the processor's counters, which virtual machines hide.
"""

import time
from collections import Counter
from functools import partial
from itertools import product
from statistics import geometric_mean, median

import numpy as np
from numba import uint64

from benchmarks import ising
from benchmarks.peers import chain_binomial as mixed, network as linked
from benchmarks.table import duration
from benchmarks.timing import environment, print_row
from episweep.kernels.models.ising.dynamics import DENSE, LENGTH
from episweep.kernels.models.network import barabasi_albert
from episweep.kernels.random.streams import replica_streams
from episweep.kernels.random.xoshiro import fill_exponential, seeded, word
from episweep.kernels.registry import find_model
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.intrinsics import prefetch

ROUNDS, REPEATS = 5, 2**20
SEED = replica_streams(0, np.arange(1))[0]
WORDS, EXPONENTIALS, BRANCHES, CHAINED, SCATTERED, DIVISIONS = range(6)


@kernel("u8(i8, u8[::1], u4[::1], u1[::1], f8[::1])")
def _loop(kind, stream, places, memory, reals):
    rng, total = seeded(stream), uint64(0)
    if kind == WORDS:
        for _ in range(REPEATS):
            rng, bits = word(rng)
            total ^= bits
    elif kind == EXPONENTIALS:
        for _ in range(REPEATS // reals.size):
            rng = fill_exponential(rng, reals)
    elif kind == BRANCHES:
        for i in range(REPEATS):
            if places[i] & 1:
                prefetch(memory, 0)  # or the compiler would do without the branch
    elif kind == CHAINED:
        for _ in range(REPEATS):
            total = uint64(memory[total])
    elif kind == SCATTERED:
        for i in range(REPEATS):
            total += uint64(memory[places[i]])
    else:
        for _ in range(REPEATS // reals.size):
            for i in range(reals.size):
                reals[i] = 1.0 / reals[i]
    return total


@kernel("i8(u8[::1], u8[::1])")
def words_between(before, after):
    rng, count = seeded(before), 0
    while rng[0] != after[0] or rng[1] != after[1]:
        rng, count = word(rng)[0], count + 1
    return count


def seconds(work):
    times = []
    for _ in range(ROUNDS + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return median(times[1:])  # the first compiles


def unit_costs(graph):
    def cost(kind, size=2):
        places = np.random.default_rng(0).integers(size, size=REPEATS, dtype=np.uint32)
        arrays = places, np.ones(size, np.uint8), np.ones(128)
        return seconds(partial(_loop, kind, SEED, *arrays)) / REPEATS

    return {
        "random words": (a_word := cost(WORDS)),
        "logarithms": cost(EXPONENTIALS) - a_word,
        "divisions": cost(DIVISIONS),
        "mispredicted branches": 2 * (cost(BRANCHES) - cost(BRANCHES, 1)),
        "dependent reads": cost(CHAINED),
        "reads of a state": cost(SCATTERED, graph.nodes),
        "reads of the graph": cost(SCATTERED, graph.offsets.nbytes + graph.neighbours.nbytes),
    }


def ising_work(start, streams):
    """A flip in the sparse form decides the next pick, after reading the list, a neighbour and
    the table. Of a branch's two ways, the rarer in each step is taken to be mispredicted."""
    run, work, sites = start(streams), Counter(), ising.L**2
    for cohort in run.cohorts():
        stream = run.streams[cohort.start]
        for step in range(1, ising.STEPS + 1):
            before = stream.copy()
            run.advance(step)
            work["random words"] += (words := words_between(before, stream))
            if (floor := run._choice[0]) == DENSE:
                work["reads of a state"] += words
                continue
            shared = int(floor * sites) + 1
            share = shared / (run._tally[LENGTH] + shared)
            picks = words / (2 + share)  # a wait and a slot, and for a shared slot a site
            flips = np.diff(run.counts[2:, cohort.start, step - 1 : step + 1]).sum()
            listed = picks * (1 - share)
            work["logarithms"] += picks
            work["dependent reads"] += 3 * flips
            rarer = min(listed, picks - listed) + max(min(flips, listed - flips), 0)
            work["mispredicted branches"] += rarer
    return work


def network_work(start, streams, graph):
    """A case reads where its neighbours are listed, that list, and the state of each of them."""
    run, work = start(streams), Counter()
    for cohort in run.cohorts():
        run.advance(linked.STEPS)
        words = words_between(streams[cohort.start], run.streams[cohort.start])
        degrees = graph.degrees[run.states() > 0]
        work.update({"random words": words, "logarithms": words})
        work.update({"reads of a state": degrees.sum(), "reads of the graph": 2 * len(degrees)})
    return work


def chain_binomial_work(start, streams):
    """An exponential counts as a logarithm. A step needs one for its chance. An inversion needs two
    more unless it gives 0, a division for each success, and a branch to stop at a random count."""
    run = start(streams)
    _, I, R, C, _ = run.unchanged(mixed.STEPS)
    drawn = np.diff([R, C])
    inverted = drawn[(drawn > 0) & (drawn < 16)]  # by their counts, which are near their means
    return {
        "random words": sum(map(words_between, streams, run._streams)),
        "logarithms": np.count_nonzero(I[:, :-1]) + 2 * len(inverted),
        "divisions": inverted.sum() + 3 * np.count_nonzero(drawn >= 16),
        "mispredicted branches": len(inverted),
    }


def report(label, name, values, steps, replicas, count, costs):
    model, streams = find_model(name), replica_streams(1, np.arange(replicas))
    start = partial(model.function, model.bind(values), times=np.arange(steps + 1))
    taken = seconds(lambda: start(streams).unchanged(steps)) / replicas
    work = {kind: total / replicas for kind, total in count(start, streams).items()}
    floor = sum(costs[kind] * number for kind, number in work.items())
    counts = ", ".join(f"{number:,.0f} {kind}" for kind, number in work.items())
    print_row(label, counts, duration(floor), duration(taken), f"{taken / floor:.1f}×")
    return taken / floor


def main():
    graph = barabasi_albert(linked.NODES, linked.M)
    costs = unit_costs(graph)
    print("Each takes, in ns:", ", ".join(f"{k} {1e9 * s:.2f}" for k, s in costs.items()), "\n")
    print_row("Kernel", "A replica's work", "Floor", "Time", "Over the floor")
    print_row(*["---"] * 5)
    multiples = []
    for name, T in product(ising.MODELS, ising.TEMPERATURES):
        values = {"T": T, "D": ising.D, "L": ising.L}
        label = f"`{name}`, T = {T:g}"
        multiples.append(report(label, name, values, ising.STEPS, 20, ising_work, costs))
    print_row("Ising-SIR, geometric mean", "", "", "", f"{geometric_mean(multiples):.1f}×")
    values = {"graph": graph, "beta": linked.BETA, "gamma": linked.GAMMA, "initial": linked.INITIAL}
    count = partial(network_work, graph=graph)
    report("`network`", "network", values, linked.STEPS, 20, count, costs)
    report("`chain-binomial`", "chain-binomial", {}, mixed.STEPS, 500, chain_binomial_work, costs)
    print(f"\n{environment('numba', 'numpy')}")


if __name__ == "__main__":
    main()
