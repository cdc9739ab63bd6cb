"""The well-mixed models as they are stated: person by person, or by scipy's solver."""

import numpy as np
from scipy.integrate import solve_ivp

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step


def sir_ode(p, times, method="DOP853", tolerance=1e-12):
    """The curves S, I, R and C at the given times."""

    def slopes(_, counts):
        S, I, _, _ = counts
        infections, recoveries = p.beta * S * I / p.N, p.gamma * I
        return -infections, infections - recoveries, recoveries, infections

    start = p.N - p.initial, p.initial, 0, p.initial
    solution = solve_ivp(slopes, (0, times[-1]), start, method, times, rtol=tolerance, atol=1e-20)
    return dict(zip("SIRC", solution.y, strict=True))


def branching(p, replicas, generations, seed, changes=None):
    """The curves I, R and C, by replica and generation."""
    I = np.zeros((replicas, generations + 1), np.int64)
    I[:, 0] = p.initial
    _case_by_case(by_step(generations, changes, R0=p.R0, k=p.k), p.pool, seed, I)
    return {"I": I, "R": I.cumsum(axis=1) - I, "C": I.cumsum(axis=1)}


@kernel("void(f8[:, ::1], i8, u4, i8[:, ::1])")
def _case_by_case(rows, pool, seed, I):
    np.random.seed(seed)
    for replica in range(len(I)):
        for generation in range(1, I.shape[1]):
            R0, k, _, isolate = rows[generation - 1]
            for _ in range(I[replica, generation - 1]):
                if isolate and np.random.random() < isolate:
                    continue
                own = np.random.gamma(k, R0 / k) if k else R0
                offspring = np.random.binomial(pool, R0 / pool) if pool else np.random.poisson(own)
                I[replica, generation] += offspring


def chain_binomial(p, replicas, steps, seed, by_person=True, changes=None):
    """The curves S, I, R and C, by replica and step, from every meeting or from two binomials."""
    S, I, C = counts = np.empty((3, replicas, steps + 1), np.int64)
    rows = by_step(steps, changes, contacts=p.contacts, transmission=p.transmission, gamma=p.gamma)
    _meetings(p.N, p.initial, rows, p.dt, p.sources == "ever-infected", by_person, seed, counts)
    return {"S": S, "I": I, "R": p.N - S - I, "C": C}


@kernel("void(i8, i8, f8[:, ::1], f8, b1, b1, u4, i8[:, :, ::1])")
def _meetings(N, initial, rows, dt, lasting, by_person, seed, counts):
    np.random.seed(seed)
    for replica in range(counts.shape[1]):
        S, I, C, gamma = N - initial, initial, initial, -1.0
        for step in range(counts.shape[2]):
            counts[0, replica, step], counts[1, replica, step], counts[2, replica, step] = S, I, C
            meetings, r1, immunise, isolate = (
                rows[step, 0] * dt,
                rows[step, 1],
                rows[step, 3],
                rows[step, 4],
            )
            if rows[step, 2] != gamma:
                gamma = rows[step, 2]
                recovery = 1 - np.exp(-gamma * dt)
            if immunise + isolate:
                S, I = S - np.random.binomial(S, immunise), I - np.random.binomial(I, isolate)
            r2 = C / N if lasting else I / N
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
            S, I, C = S - infected, I + infected - recovered, C + infected
