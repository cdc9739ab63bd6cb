"""What one change costs a replica of each built-in model: `python -m benchmarks.changes`."""

import sys
import warnings
from functools import partial

import numpy as np

from benchmarks.table import duration
from benchmarks.timing import compare, environment, print_row, spread
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep

ROUNDS, MOST = 15, 1.3
# The parameter, a time while the epidemic grows, a count that it reaches, and a batch's replicas.
MODELS = {
    "ising-contact": ("T", 30, 1000, 30),
    "ising-airborne": ("T", 5, 1000, 20),
    "brownian": ("v", 0.5, 5, 200),
    "network": ("beta", 20, 500, 60),
    "grid": ("gamma", 50, 1000, 30),
    "dots": ("v", 50, 30, 60),
    "branching": ("R0", 10, 100, 10_000),
    "chain-binomial": ("contacts", 20, 100, 4000),
    "sir-ode": ("beta", 20, 100, 1),
}


def contender(model, replicas, changes=None):
    """The same streams on both sides. A deterministic model runs many points in their place."""
    points = {"N": list(range(1000, 1300))} if replicas == 1 else {}
    keys = {"model": model, "replicas": replicas, "seed": 1, "parameters": points}
    plan = plan_sweep(load_sweep(keys | {"changes": changes}))
    shape = plan.layout.shape
    batch = plan.batch(plan.layout, np.unravel_index(np.arange(np.prod(shape)), shape))
    plan.compute(batch[:1])  # compile outside the timing
    return lambda _: plan.compute(batch).count


def main():
    warnings.simplefilter("ignore")
    print_row("Model", "A replica", "Factor 1", "Factor 1 + 10⁻⁹", "The same on a condition")
    print_row(*["---"] * 5)
    missed = []
    for model, (parameter, start, level, replicas) in MODELS.items():
        side = partial(contender, model, replicas)
        idle = {"parameter": parameter, "factor": 1, "start": start}
        slight = idle | {"factor": 1 + 1e-9}
        changes = idle, slight, slight | {"start": 0, "when": f"I > {level}"}
        found = [compare(side({"it": change}), side(), ROUNDS) for change in changes]
        print_row(model, duration(np.median(found[0].ours)), *(spread(c.ratios) for c in found))
        missed += [model] * (max(each.ratio for each in found[:2]) > MOST)
    print(f"\n{environment('numba', 'numpy')}")
    print(f"One change adds at most 30%: {'MISSED by ' + ', '.join(missed) if missed else 'met'}")
    return bool(set(missed) - {"sir-ode"})  # docs/methods/benchmarks.md says why


if __name__ == "__main__":
    sys.exit(main())
