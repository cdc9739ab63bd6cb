"""Declared models against plain numba loops, rebop and Epydemix, and their cost by groups.

The plain loops use `np.random.binomial`, keep S and I, and stop drawing when nobody is infectious.
rebop runs by its law of mass action, which is its quickest way, in one call for each replica.
"""

from datetime import timedelta
from functools import partial

import numba
import numpy as np

import episweep
from benchmarks.peers.chain_binomial import FIRST_DAY
from benchmarks.peers.contest import contest, measured
from benchmarks.table import Row
from benchmarks.timing import compare

STEPS, BETA, SIGMA, GAMMA, FIRST = 200, 0.3, 0.2, 0.05, 3
GROUPS, EACH = 16, 10_000


def declaration(method, contacts=None):
    sir = {
        "method": method,
        "t_max": STEPS,
        "population": "N",
        "parameters": {"N": 1000, "beta": BETA, "sigma": SIGMA, "gamma": GAMMA},
        "initial": {"S": f"N - {FIRST}", "I": FIRST, "R": 0},
        "flows": {"infection": "S -> I : beta * S * I / N", "recovery": "I -> R : gamma * I"},
        "outputs": {"C": "N - S"},
    }
    if contacts is None:
        return sir
    flows = {"infection": "S -> E : beta * S * mix(I / N)", "onset": "E -> I : sigma * E"}
    groups = {"groups": [f"g{k}" for k in range(len(contacts))], "contacts": contacts}
    return sir | groups | {"initial": sir["initial"] | {"E": 0}, "flows": sir["flows"] | flows}


def mixing(groups, reach):
    """One contact a day in all, with the groups up to `reach` places away on a ring."""
    apart = abs(np.subtract.outer(*[np.arange(groups)] * 2))
    weights = (apart := np.minimum(apart, groups - apart)) <= reach
    return (weights := weights / (1 + apart)) / weights.sum(axis=1, keepdims=True)


def ours(model, N, replicas, seed):
    runs = episweep.simulate(model, N=N, replicas=replicas, seed=seed, record=["S", "I"])
    return {name: runs[name].values for name in ("final_size", "peak")}


@numba.njit
def plain_sir(N, replicas, seed):
    np.random.seed(seed)
    S, I = np.empty((2, replicas, STEPS + 1), np.int64)
    recovery = 1 - np.exp(-GAMMA)
    for r in range(replicas):
        s, i = N - FIRST, FIRST
        for step in range(STEPS + 1):
            S[r, step], I[r, step] = s, i
            if i and step < STEPS:
                new = np.random.binomial(s, 1 - np.exp(-BETA * i / N))
                s, i = s - new, i + new - np.random.binomial(i, recovery)
    return S, I


@numba.njit
def plain_seir(contacts, replicas, seed):
    np.random.seed(seed)
    S, I = np.empty((2, replicas, STEPS + 1), np.int64)
    onset, recovery, force = 1 - np.exp(-SIGMA), 1 - np.exp(-GAMMA), np.empty(GROUPS)
    for r in range(replicas):
        s, e, i = np.full(GROUPS, EACH - FIRST), np.zeros(GROUPS, np.int64), np.full(GROUPS, FIRST)
        for step in range(STEPS + 1):
            S[r, step], I[r, step] = s.sum(), i.sum()
            for g in range(GROUPS):
                force[g] = 0
                for h in range(GROUPS):
                    force[g] += contacts[g, h] * i[h]
            for g in range(GROUPS * (step < STEPS)):
                new = np.random.binomial(s[g], 1 - np.exp(-BETA * force[g] / EACH))
                ill, well = np.random.binomial(e[g], onset), np.random.binomial(i[g], recovery)
                s[g], e[g], i[g] = s[g] - new, e[g] + new - ill, i[g] + ill - well
    return S, I


def plain(loop, first, population, replicas, seed):
    return measured(*loop(first, replicas, seed), population)


def by_rebop(N, replicas, seed):
    import rebop

    model, rng = rebop.Gillespie(), np.random.default_rng(seed)
    model.add_reaction(BETA / N, ["S", "I"], ["I", "I"])
    model.add_reaction(GAMMA, ["I"], ["R"])
    start = {"S": N - FIRST, "I": FIRST}
    runs = [model.run(start, STEPS, STEPS, rng=rng, var_names=["S", "I"]) for _ in range(replicas)]
    return measured(*(np.array([run[name].values for run in runs]) for name in "SI"), N)


def by_epydemix(contacts, seed):
    from epydemix import EpiModel
    from epydemix.population import Population

    people = Population()
    people.add_population(np.full(GROUPS, EACH))
    people.add_contact_matrix(contacts)
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(people)
    model.add_transition("S", "E", params=(BETA, "I"), kind="mediated")
    model.add_transition("E", "I", params=SIGMA, kind="spontaneous")
    model.add_transition("I", "R", params=GAMMA, kind="spontaneous")
    start = {
        c: np.full(GROUPS, n) for c, n in zip("SEIR", (EACH - FIRST, 0, FIRST, 0), strict=True)
    }
    days = str(FIRST_DAY), str(FIRST_DAY + timedelta(STEPS - 1))
    runs = model.run_simulations(*days, start, Nsim=50, resample_frequency=None, rng=seed)
    curves = runs.get_stacked_compartments()
    return measured(curves["S_total"], curves["I_total"], GROUPS * EACH)


def _contest(work, against, theirs, own, target, rounds):
    for side in (theirs, own):  # compile outside the timing
        side(0)
    return contest(work, against, theirs, own, target, rounds)


def rows(rounds):
    for N, target in ((1000, 2.5), (10**6, 1)):
        sides = (
            partial(plain, plain_sir, N, N, 10_000),
            partial(ours, declaration("binomial"), N, 10_000),
        )
        yield _contest(f"A declared SIR, N = {N:,}", "a plain numba loop", *sides, target, rounds)
    for N, replicas in ((1000, 1000), (10**6, 5)):
        sides = partial(by_rebop, N, replicas), partial(ours, declaration("exact"), N, replicas)
        yield _contest(f"The same with `exact`, N = {N:,}", "rebop", *sides, 1.5, rounds)
    contacts = mixing(GROUPS, GROUPS)
    own = partial(ours, declaration("binomial", contacts), EACH, 1000)
    loop = partial(plain, plain_seir, contacts, GROUPS * EACH, 1000)
    for against, rival in (
        ("a plain numba loop", loop),
        ("Epydemix", partial(by_epydemix, contacts)),
    ):
        yield _contest(f"A declared SEIR with {GROUPS} groups", against, rival, own, None, rounds)
    yield from _by_groups(rounds)


def _by_groups(rounds):
    """Ten times the groups, each of the same size, against ten or a hundred times the time."""

    def timed(model, replicas, share, _):
        episweep.simulate(model, N=300, replicas=replicas, seed=1, record=["S", "I"])
        return share

    for method, replicas in (("binomial", 1024), ("exact", 8), ("ode", 1)):
        for kind, reach, factor, target in (("banded", 2, 10, 0.9), ("full", 10**6, 100, 1)):
            few, many = (declaration(method, mixing(groups, reach)) for groups in (20, 200))
            sides = partial(timed, few, replicas, 1 / factor), partial(timed, many, replicas, 1)
            sides[0](0)
            work = f"`{method}` with 200 groups and a {kind} matrix"
            yield Row(work, f"{factor} times that of 20 groups", compare(*sides, rounds), target)
