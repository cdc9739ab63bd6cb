"""Two declared models as one would write them by hand: one in steps, and one with Erlang stays."""

import numpy as np

from tests.twins.changes import by_step

DECLARATION = {
    "dt": 0.5,
    "t_max": 12,
    "parameters": {"beta": 0.004, "death": 0.1},
    "initial": {"S": 200, "I": 5, "R": 0, "P": 0},
    "flows": {
        "birth": "-> S : 3",
        "infection": "S + I -> 2 I : beta * S * I",
        "recovery": "I -> R : 0.2 * I",
        "dying": "I -> : death * I",
        "relapse": "I -> S : 0.05 * I",
        "pairing": "2 R -> P : 0.1 * R",
    },
}


def run(replicas, seed=0, beta=0.004, death=0.1, dt=0.5, t_max=12, changes=None, linear=False):
    def chance(rate):
        return np.minimum(rate * dt, 1) if linear else 1 - np.exp(-rate * dt)

    rng = np.random.default_rng(seed)
    S, I, R, P = (np.full(replicas, count) for count in (200, 5, 0, 0))
    history = [(S, I, R, P)]
    rows = by_step(round(t_max / dt), changes, beta=beta, death=death)
    for beta, death, immunise, isolate in rows[:-1]:
        if immunise + isolate:
            immunised, isolated = rng.binomial(S, immunise), rng.binomial(I, isolate)
            S, I, R = S - immunised, I - isolated, R + immunised + isolated
        exits = np.array([0.2, death, 0.05])
        infected = rng.binomial(S, chance(beta * I))
        leaving = rng.binomial(I, chance(exits.sum()))
        recovered, _, relapsed = rng.multinomial(leaving, exits / exits.sum()).T
        paired = rng.binomial(R // 2, chance(0.1 * R / np.maximum(R // 2, 1)))
        S = S - infected + relapsed + rng.poisson(3 * dt, replicas)
        I, R, P = I + infected - leaving, R + recovered - 2 * paired, P + paired
        history.append((S, I, R, P))
    return dict(zip("SIRP", np.transpose(history[:: round(1 / dt)], (1, 2, 0)), strict=True))


STAGED = {
    "method": "exact",
    "t_max": 12,
    "stages": {"E": 2, "I": 3},
    "parameters": {"beta": 0.02},
    "initial": {"S": 40, "E": 0, "I": 2, "R": 0, "D": 0},
    "flows": {
        "infection": "S -> E : beta * S * I",
        "onset": "E -> I : 0.5 * E",
        "recovery": "I -> R : 0.2 * I",
        "dying": "I -> D : 0.05 * I",
    },
}


def staged(replicas, seed=0, beta=0.02, t_max=12):
    """Person by person, with stays drawn from their gamma laws. It knows no stages."""
    rng, people, times = np.random.default_rng(seed), 42, np.arange(t_max + 1)
    latent = rng.gamma(2, 2 / 2, (replicas, people))
    infectious = rng.gamma(3, 4 / 3, (replicas, people))
    latent[:, :2] = 0
    waits = rng.exponential(1 / beta, (replicas, people, people))  # until one would infect another
    passages = np.where(waits < infectious[..., None], latent[..., None] + waits, np.inf)
    infected = np.tile(np.where(np.arange(people) < 2, 0, np.inf), (replicas, 1))
    while ((sooner := (infected[..., None] + passages).min(axis=1)) < infected).any():
        infected = np.minimum(infected, sooner)
    moments = infected, infected + latent, infected + latent + infectious
    exposed, ill, over = (each[..., None] <= times for each in moments)
    dies = rng.random((replicas, people, 1)) < 0.2
    states = ~exposed, exposed & ~ill, ill & ~over, over & ~dies, over & dies
    return {name: each.sum(axis=1) for name, each in zip("SEIRD", states, strict=True)}
