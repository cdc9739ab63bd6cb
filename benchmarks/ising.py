"""The Ising-SIR models against the paper's literal loop under numba, for the headline table.

The rules are the same. The loop draws from `np.random`, and stops when the epidemic is over.
Times are for a replica that took off: those that died at once count only in the time.
"""

from functools import partial
from itertools import product
from statistics import geometric_mean

import numpy as np

from benchmarks.peers.contest import contest, measured, simulated
from benchmarks.table import Row
from benchmarks.timing import Comparison
from episweep.kernels.random.streams import key_of
from tests.twins.ising import ising

L, D, STEPS = 200, 3.0, 300
MODELS, TEMPERATURES = ("ising-contact", "ising-airborne"), (0.1, 0.2, 0.4, 0.7, 1.0)
TAKE_OFF = 0.01  # of the lattice
MEAN_TARGET, LEAST_TARGET = 110, 10
AGAINST = "the literal loop under numba"


def literal(model, T, seed):
    curves = ising(T, D, L, model == "ising-airborne", 1, STEPS, seed)
    return measured(curves["S"], curves["I"], L**2)


def tuned(model, T, seed):
    return simulated(model, seed, T=T, D=D, L=L, t_max=STEPS, replicas=100)


def take_offs(side, seed):
    """The replicas that took off, of as many runs as it takes to have two."""
    runs = []
    while sum(len(run["peak"]) for run in runs) < 2:
        run = side(key_of(seed, len(runs)) % 2**32)
        runs.append({name: values[run["final_size"] > TAKE_OFF] for name, values in run.items()})
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


def rows(rounds):
    for side, model in product((literal, tuned), MODELS):  # compile outside the timing
        side(model, 1.0, 0)
    comparisons = []
    for model, T in product(MODELS, TEMPERATURES):
        sides = (partial(take_offs, partial(side, model, T)) for side in (literal, tuned))
        row = contest(f"`{model}`, T = {T:g}", AGAINST, *sides, LEAST_TARGET, rounds)
        comparisons.append(row.comparison)
        yield row
    means = Comparison(
        [geometric_mean(each.baseline[i] for each in comparisons) for i in range(rounds)],
        [geometric_mean(each.ours[i] for each in comparisons) for i in range(rounds)],
    )
    yield Row("Ising-SIR, geometric mean", AGAINST, means, MEAN_TARGET)
