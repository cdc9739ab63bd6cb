"""Small outbreaks on small and vast lattices: `python -m benchmarks.lattices`."""

import resource
import subprocess
import sys
from functools import partial

import episweep
from benchmarks.timing import compare, environment, print_row

ROUNDS, REPLICAS = 9, 1000
SMALL, LARGE, VAST = 200, 4096, 16384
MOST_COST, MOST_MEMORY = 2, 1e9
OUTBREAKS = {
    "`ising-contact`, T = 3": ("ising-contact", {"T": 3}),
    "`grid`, one case anywhere": ("grid", {"beta": 0.3, "gamma": 1, "initial": 1}),
    "`grid`, one central case": (
        "grid",
        {"beta": 0.3, "gamma": 1, "initial": 1, "start": "centre"},
    ),
}


def run(outbreak, L, seed):
    model, parameters = OUTBREAKS[outbreak]
    episweep.simulate(model, replicas=REPLICAS, seed=seed, L=L, **parameters)
    return 1


def resident_bytes(outbreak):
    """The peak of a whole process that runs these outbreaks on the vast lattice."""
    command = [sys.executable, "-m", "benchmarks.lattices", outbreak]
    return int(subprocess.run(command, capture_output=True, check=True).stdout)


def main():
    print_row(
        "Outbreaks", f"L = {LARGE}, ms", f"L = {SMALL}, ms", "Ratio (range)", f"L = {VAST}, MB"
    )
    print_row(*["---"] * 5)
    met = True
    for outbreak in OUTBREAKS:
        run(outbreak, SMALL, 0)  # compile outside the timing
        costs = compare(*(partial(run, outbreak, L) for L in (LARGE, SMALL)), ROUNDS)
        memory = resident_bytes(outbreak)
        print_row(outbreak, *costs.cells(), f"{memory / 1e6:.0f}")
        met &= costs.ratio <= MOST_COST and memory < MOST_MEMORY
    print(f"\n{environment('numba', 'numpy')}")
    print(f"At most {MOST_COST}× the cost, and under 1 GB: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    if sys.argv[1:]:
        run(sys.argv[1], VAST, 0)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    else:
        sys.exit(main())
