"""The well-mixed models beside their twins: `python -m benchmarks.mixing`."""

from statistics import median

import numpy as np

from benchmarks.timing import compare, environment, print_row
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import replica_streams
from episweep.kernels.registry import find_model
from tests.twins import mixing

ROUNDS = 3


def binomials(p, replicas, steps, seed):
    mixing.chain_binomial(p, replicas, steps, seed, by_person=False)


def scipy(p, _, t_max, __):
    mixing.sir_ode(p, np.arange(t_max + 1.0), tolerance=1e-9)


def report(name, values, t_max, label, twin, twin_replicas):
    model = find_model(name)
    p, times = model.bind(values), np.arange(t_max + 1)
    calls, replicas = (200, 1) if model.deterministic else (5, 1000)

    def theirs(seed):
        twin(p, twin_replicas, t_max, seed)
        return twin_replicas

    def ours(seed):
        streams = replica_streams(seed, np.arange(replicas))
        for _ in range(calls):
            run_replicas(model, p, streams, times)
        return calls * replicas

    compare(theirs, ours, 1)  # compile outside the timing
    result = compare(theirs, ours, ROUNDS)
    micros = (f"{1e6 * median(seconds):.1f}" for seconds in (result.baseline, result.ours))
    ratio = f"{result.ratio:.1f}× ({min(result.ratios):.1f}–{max(result.ratios):.1f})"
    setting = ", ".join(f"{key} = {value:,.0f}" for key, value in values.items())
    print_row(f"`{name}`", setting or "defaults", label, *micros, ratio)


def main():
    print_row("Model", "Parameters", "Against", "Twin, µs", "episweep, µs", "Ratio (range)")
    print_row(*["---"] * 6)
    report("sir-ode", {}, 100, "scipy", scipy, 1)
    report("sir-ode", {"beta": 20, "N": 1e10}, 100, "scipy", scipy, 1)
    report("branching", {}, 15, "case by case", mixing.branching, 30)
    report("chain-binomial", {}, 200, "every meeting", mixing.chain_binomial, 5)
    for N in (1000, 10**6, 8 * 10**9):
        report("chain-binomial", {"N": N}, 200, "numba's binomial", binomials, 1000)
    print(f"\n{environment('numba', 'numpy', 'scipy')}")


if __name__ == "__main__":
    main()
