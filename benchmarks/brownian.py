"""`brownian` against the plain all-pairs loop, and its scaling: `python -m benchmarks.brownian`."""

import sys
from functools import partial

import numba
import numpy as np

from benchmarks.agents import run, scales
from benchmarks.timing import compare, environment, print_row
from episweep.kernels.brownian import brownian
from tests.twins import brownian as twin

SETTINGS = ((0.5, 1.0, 8), (1.0, 1.0, 0), (1.1, 0.6, 25))
TARGET, ROUNDS, REPLICAS = 6, 5, 200
RECORDED = np.arange(round(brownian.t_max / brownian.record_every) + 1) * brownian.record_every

fast_math = numba.njit(fastmath=True, error_model="numpy")(twin.all_pairs.__wrapped__)


def plain(p, seed):
    twin.brownian(p, REPLICAS, round(brownian.t_max / p.dt), seed, loop=fast_math)
    return REPLICAS / 1000


def tuned(p, seed):
    run(brownian, p, 5 * REPLICAS, RECORDED, seed)
    return 5 * REPLICAS / 1000


def main():
    for contender in (plain, tuned):  # compile outside the timing
        contender(brownian.bind({"N": 2}), 0)
    print_row("τ, v, δ", "All pairs, µs", "episweep, µs", "Ratio (range)")
    print_row(*["---"] * 4)
    ratios = []
    for tau, v, delta in SETTINGS:
        p = brownian.bind({"tau": tau, "v": v, "delta": delta})
        comparison = compare(partial(plain, p), partial(tuned, p), ROUNDS)
        print_row(f"{tau:g}, {v:g}, {delta}", *comparison.cells())
        ratios.append(comparison.ratio)
    print()
    met = scales(brownian, 60, brownian.defaults["dt"]) and min(ratios) >= TARGET
    print(f"\n{environment('numba', 'numpy')}")
    print(f"{TARGET}× everywhere, and cost in proportion to N: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
