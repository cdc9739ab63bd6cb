"""The Ising-SIR kernels against the paper's literal loop: `python -m benchmarks.ising`."""

import argparse
import sys
from functools import partial
from itertools import count, product
from statistics import geometric_mean

import numpy as np

from benchmarks.timing import compare, environment, print_row, spread
from episweep.kernels.ising import airborne, contact
from episweep.kernels.replicas import run_replicas
from episweep.kernels.streams import key_of, replica_streams
from tests.twins.ising import ising

L, D, STEPS = 200, 3.0, 300
TEMPERATURES = (0.1, 0.2, 0.4, 0.7, 1.0)
TAKE_OFF = 0.01 * L**2  # cases
MEAN_TARGET, LEAST_TARGET = 60, 10


def literal(model, T, seed):
    return ising(T, D, L, model is airborne, 1, STEPS, seed % 2**32)


def tuned(model, T, seed):
    streams = replica_streams(seed, np.arange(20))
    return run_replicas(model, model.bind({"T": T, "D": D, "L": L}), streams, np.arange(STEPS + 1))


def take_offs(simulate, model, T, wanted, round_number):
    """Simulate until enough replicas have taken off. Those that died count only in the time."""
    total, batches = 0, count()
    while total < wanted:
        cases = simulate(model, T, key_of(round_number, next(batches)))["C"][:, -1]
        total += np.count_nonzero(cases > TAKE_OFF)
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be at least 1")
    for simulate in (literal, tuned):  # compile outside the timing
        simulate(contact, 1.0, 0)

    print_row("Model", "T", "Literal loop, ms", "episweep, ms", "Ratio (range)")
    print_row(*["---"] * 5)
    results = []
    for model, T in product((contact, airborne), TEMPERATURES):
        baseline = partial(take_offs, literal, model, T, 2)
        results.append(compare(baseline, partial(take_offs, tuned, model, T, 20), rounds))
        print_row(f"`{model.name}`", T, *results[-1].cells())
    means = [geometric_mean(each) for each in zip(*(r.ratios for r in results), strict=True)]
    print_row("Geometric mean", "", "", "", spread(means))

    met = np.median(means) >= MEAN_TARGET and min(r.ratio for r in results) >= LEAST_TARGET
    print(f"\n{environment('numba', 'numpy')}")
    print(
        f"{MEAN_TARGET}× in the mean and {LEAST_TARGET}× everywhere: {'met' if met else 'MISSED'}"
    )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
