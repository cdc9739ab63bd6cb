"""`chain-binomial` against Epydemix and a plain loop, at the model's defaults.

With one age group and a contact matrix of 1, Epydemix has the same rules. Its replicas run in one
call of `run_simulations`, which shares their preparation, and without resampling. Its linear
approximation is left off: that changes the law, and saves no time. It also stores the flows
between compartments, where episweep stores C and four summaries.
"""

from datetime import date, timedelta
from functools import partial

import numpy as np

from benchmarks.peers.contest import contest, measured, simulated
from episweep.kernels.models.chain_binomial import chain_binomial

STEPS, TARGET = 200, 300
THEIR_REPLICAS, OUR_REPLICAS = 200, 10_000
FIRST_DAY = date(2020, 1, 1)


def epydemix():
    from epydemix import EpiModel

    p = chain_binomial.bind({})
    model = EpiModel(compartments=["S", "I", "R"], default_population_size=p.N)  # no download
    model.add_transition("S", "I", params=(p.contacts * p.transmission, "I"), kind="mediated")
    model.add_transition("I", "R", params=p.gamma, kind="spontaneous")
    start = {"S": np.array([p.N - p.initial]), "I": np.array([p.initial]), "R": np.array([0])}
    days = str(FIRST_DAY), str(FIRST_DAY + timedelta(STEPS - 1))  # a step for each, ends included

    def run(seed):
        results = model.run_simulations(
            *days, start, Nsim=THEIR_REPLICAS, resample_frequency=None, rng=seed
        )
        curves = results.get_stacked_compartments()
        return measured(curves["S_total"], curves["I_total"], p.N)

    return run


def rows(rounds):
    from benchmarks.peers.declared import plain, plain_sir

    N = chain_binomial.defaults["N"]
    ours = partial(simulated, "chain-binomial", t_max=STEPS, replicas=OUR_REPLICAS)
    for name, theirs, target in [
        ("a plain numba loop", partial(plain, plain_sir, N, N, OUR_REPLICAS), None),
        ("Epydemix", epydemix(), TARGET),
    ]:
        theirs(0), ours(0)  # compile outside the timing
        yield contest(f"`chain-binomial`, {STEPS} steps", name, theirs, ours, target, rounds)
