"""The well-mixed models as they are stated: person by person, or by scipy's solver."""

import numpy as np
from scipy.integrate import solve_ivp

from episweep.kernels.toolkit.compiling import kernel


def sir_ode(p, times, method="DOP853", tolerance=1e-12):
    """The curves S, I, R and C at the given times."""

    def slopes(_, counts):
        S, I, _, _ = counts
        infections, recoveries = p.beta * S * I / p.N, p.gamma * I
        return -infections, infections - recoveries, recoveries, infections

    start = p.N - p.initial, p.initial, 0, p.initial
    solution = solve_ivp(slopes, (0, times[-1]), start, method, times, rtol=tolerance, atol=1e-20)
    return dict(zip("SIRC", solution.y, strict=True))


def branching(p, replicas, generations, seed):
    """The curves I, R and C, by replica and generation."""
    I = np.zeros((replicas, generations + 1), np.int64)
    I[:, 0] = p.initial
    _case_by_case(p.R0, p.pool, seed, I)
    return {"I": I, "R": I.cumsum(axis=1) - I, "C": I.cumsum(axis=1)}


@kernel("void(f8, i8, u4, i8[:, ::1])")
def _case_by_case(R0, pool, seed, I):
    np.random.seed(seed)
    for replica in range(len(I)):
        for generation in range(1, I.shape[1]):
            for _ in range(I[replica, generation - 1]):
                offspring = np.random.binomial(pool, R0 / pool) if pool else np.random.poisson(R0)
                I[replica, generation] += offspring


def chain_binomial(p, replicas, steps, seed, by_person=True):
    """The curves S, I, R and C, by replica and step, from every meeting or from two binomials."""
    S, I = counts = np.empty((2, replicas, steps + 1), np.int64)
    rates = p.contacts * p.dt, p.transmission, p.gamma * p.dt
    _meetings(p.N, p.initial, *rates, p.sources == "ever-infected", by_person, seed, counts)
    return {"S": S, "I": I, "R": p.N - S - I, "C": p.N - S}


@kernel("void(i8, i8, f8, f8, f8, b1, b1, u4, i8[:, :, ::1])")
def _meetings(N, initial, meetings, r1, healing, lasting, by_person, seed, counts):
    np.random.seed(seed)
    recovery = 1 - np.exp(-healing)
    for replica in range(counts.shape[1]):
        S, I = N - initial, initial
        for step in range(counts.shape[2]):
            counts[0, replica, step], counts[1, replica, step] = S, I
            r2 = 1 - S / N if lasting else I / N
            infected = recovered = 0
            if r2 > 0 and by_person:
                for _ in range(S):
                    escaped = True
                    for _ in range(np.random.poisson(meetings)):
                        if np.random.random() < r2 and np.random.random() < r1:
                            escaped = False
                    infected += not escaped
                for _ in range(I):
                    recovered += np.random.random() < recovery
            elif r2 > 0:
                infected = np.random.binomial(S, 1 - np.exp(-meetings * r1 * r2))
                recovered = np.random.binomial(I, recovery)
            S, I = S - infected, I + infected - recovered
