"""The grid as the paper states it: every cell is visited in every step."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 0, 1, 2


def grid(p, replicas, t_max, seed, changes=None):
    """The curves S, I, R and C, by replica and time."""
    rng = np.random.default_rng(seed)
    S, I, R, immune = counts = np.zeros((4, replicas, t_max + 1), np.int64)
    rows = by_step(t_max, changes, beta=p.beta, gamma=p.gamma)
    rules = rows, p.rule == "linear", p.neighbours == 8, p.edges == "periodic"
    for replica in range(replicas):
        cells = np.zeros((p.L, p.L), np.int8)
        if p.start == "random":
            cells.flat[rng.choice(p.L**2, p.initial, replace=False)] = INFECTIOUS
        else:
            distance = ((np.indices(cells.shape) - p.L // 2) ** 2).sum(axis=0)
            cells.flat[distance.argsort(axis=None, kind="stable")[: p.initial]] = INFECTIOUS
        _literal_loop(*rules, rng.integers(2**32), cells, cells.copy(), counts[:, replica])
    return {"S": S, "I": I, "R": R, "C": I + R - immune.cumsum(axis=1)}


@kernel("void(f8[:, ::1], b1, b1, b1, u4, i1[:, ::1], i1[:, ::1], i8[:, :])")
def _literal_loop(rows, linear, diagonals, periodic, seed, old, new, counts):
    np.random.seed(seed)
    L = len(old)
    for state in old.flat:
        counts[state, 0] += 1
    for time in range(1, counts.shape[1]):
        beta, gamma, immunise, isolate = rows[time - 1]
        for cell in range(L * L if immunise + isolate else 0):
            state = old.flat[cell]
            if state != RECOVERED and np.random.random() < (isolate if state else immunise):
                old.flat[cell] = RECOVERED
                counts[3, time] += state == SUSCEPTIBLE
        if counts[INFECTIOUS, time - 1] == 0 and not immunise:
            for state in range(3):
                counts[state, time] = counts[state, time - 1]
            continue
        for x in range(L):
            for y in range(L):
                state = old[x, y]
                if state == INFECTIOUS and np.random.random() < gamma:
                    state = RECOVERED
                elif state == SUSCEPTIBLE:
                    n = 0
                    for i in range(x - 1, x + 2):
                        for j in range(y - 1, y + 2):
                            if diagonals or i == x or j == y:
                                if 0 <= i < L and 0 <= j < L:
                                    n += old[i, j] == INFECTIOUS
                                elif periodic:
                                    n += old[i % L, j % L] == INFECTIOUS
                    if n and np.random.random() < (beta * n if linear else 1 - (1 - beta) ** n):
                        state = INFECTIOUS
                new[x, y] = state
                counts[state, time] += 1
        old, new = new, old
