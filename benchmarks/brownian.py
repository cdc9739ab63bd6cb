"""`brownian` against the plain all-pairs loop under numba, for the headline table.

The rules are the same. The loop has `fastmath`, and stops when the epidemic is over.
`python -m benchmarks.brownian` measures how the model scales instead.
"""

import sys
from functools import partial

import numba

from benchmarks.agents import scales
from benchmarks.peers.contest import contest, measured, simulated
from benchmarks.timing import environment
from episweep.kernels.models.brownian import brownian
from tests.twins import brownian as twin

SETTINGS = ((0.5, 1.0, 8), (1.0, 1.0, 0), (1.1, 0.6, 25))
TARGET, REPLICAS = 6, 200
AGAINST = "the all-pairs loop under numba"

fast_math = numba.njit(fastmath=True, error_model="numpy")(twin.all_pairs.__wrapped__)


def plain(values, seed):
    p = brownian.bind(values)
    curves = twin.brownian(p, REPLICAS, round(brownian.t_max / p.dt), seed, loop=fast_math)
    return measured(curves["S"], curves["I"], p.N)


def tuned(values, seed):
    return simulated("brownian", seed, replicas=5 * REPLICAS, **values)


def rows(rounds):
    for side in (plain, tuned):  # compile outside the timing
        side({"N": 2}, 0)
    for tau, v, delta in SETTINGS:
        sides = (partial(side, {"tau": tau, "v": v, "delta": delta}) for side in (plain, tuned))
        work = f"`brownian`, τ = {tau:g}, v = {v:g}, δ = {delta}"
        yield contest(work, AGAINST, *sides, TARGET, rounds)


def main():
    met = scales(brownian, 60, brownian.defaults["dt"])
    print(f"\n{environment('numba', 'numpy')}")
    print(f"Cost in proportion to N: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
