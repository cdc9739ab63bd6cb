"""A plug-in: `episweep run examples/seir.toml`."""

import numba
import numpy as np

import episweep
from episweep import Parameter


@episweep.model(
    parameters={
        "N": Parameter(int, 1000, "people", low=3),
        "beta": Parameter(float, 0.5, "infecting contacts of a case", unit="1/day", low=0),
        "sigma": Parameter(float, 0.2, "chance a day of becoming infectious", low=0, high=1),
        "gamma": Parameter(float, 0.1, "chance a day of recovering", low=0, high=1),
    },
    curves=["S", "E", "I", "R", "C"],
    active=("E", "I"),
    population=lambda p: p.N,
    t_max=200,
    time_unit="days",
)
@numba.njit
def seir(p, rng, times):
    """SIR with a latent stage, in a well-mixed population, from three cases."""
    S, E, I, R = np.zeros((4, len(times)), np.int64)
    S[0], I[0] = p.N - 3, 3
    for t in range(len(times) - 1):
        exposed = rng.binomial(S[t], 1 - np.exp(-p.beta * I[t] / p.N))
        onsets = rng.binomial(E[t], p.sigma)
        recoveries = rng.binomial(I[t], p.gamma)
        S[t + 1] = S[t] - exposed
        E[t + 1] = E[t] + exposed - onsets
        I[t + 1] = I[t] + onsets - recoveries
        R[t + 1] = R[t] + recoveries
    return S, E, I, R, p.N - S
