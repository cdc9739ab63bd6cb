"""`dots` against the plain all-pairs loop, and its scaling: `python -m benchmarks.dots`."""

import sys

import numpy as np

from benchmarks.agents import run, scales
from benchmarks.timing import compare, environment, print_row
from episweep.kernels.models.dots import dots
from tests.twins import dots as twin

ROUNDS, REPLICAS = 5, 100
DEFAULTS = dots.bind({})


def plain(seed):
    return len(twin.dots(DEFAULTS, REPLICAS, dots.t_max, seed)["I"])


def tuned(seed):
    return len(run(dots, DEFAULTS, REPLICAS, np.arange(dots.t_max + 1), seed)["I"])


def main():
    for contender in (plain, tuned):  # compile outside the timing
        contender(0)
    print_row("All pairs, ms", "episweep, ms", "Ratio (range)")
    print_row(*["---"] * 3)
    print_row(*compare(plain, tuned, ROUNDS).cells())
    print()
    met = scales(dots, 20)
    print(f"\n{environment('numba', 'numpy')}")
    print(f"Cost in proportion to N: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
