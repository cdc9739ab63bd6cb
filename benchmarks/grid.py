"""The grid beside its literal loop, and at ten times the cells: `python -m benchmarks.grid`."""

import sys
from functools import partial
from statistics import median

import numpy as np

from benchmarks.timing import compare, environment, print_row
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.models.grid import grid
from episweep.kernels.random.streams import replica_streams
from tests.twins import grid as twin

ROUNDS, STEPS = 3, 100
SIDES = 200, 632, 2000
MOST_GROWTH = 20  # at ten times the cells


def literal(p, replicas, steps, seed):
    twin.grid(p, replicas, steps, seed)
    return replicas


def tuned(p, replicas, steps, seed):
    run_replicas(grid, p, replica_streams(seed, np.arange(replicas)), np.arange(steps + 1))
    return replicas


def main():
    for simulate in (literal, tuned):  # compile outside the timing
        simulate(grid.bind({}), 1, 1, 0)
    print_row("Parameters", "Literal loop, ms", "episweep, ms", "Ratio (range)")
    print_row(*["---"] * 4)
    for values in ({}, {"neighbours": 8}, {"beta": 0.05}):
        p = grid.bind(values)
        result = compare(partial(literal, p, 2, 300), partial(tuned, p, 20, 300), ROUNDS)
        print_row(values or "defaults", *result.cells())

    print()
    print_row("L", "µs a step")
    print_row(*["---"] * 2)
    costs = []
    for L in SIDES:
        p = grid.bind({"L": L, "initial": round(3 * (L / 200) ** 2)})
        run = partial(tuned, p, max(1, 10**6 // L**2), STEPS)
        costs.append(1e6 * median(compare(run, run, ROUNDS).ours) / STEPS)
        print_row(L, f"{costs[-1]:.1f}")
    met = (np.divide(costs[1:], costs[:-1]) <= MOST_GROWTH).all()
    print(f"\n{environment('numba', 'numpy')}")
    print(f"At most {MOST_GROWTH}× the cost at 10× the cells: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
