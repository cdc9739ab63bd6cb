"""The Ising-SIR model as the paper states it: every attempt is made."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 1, 0, -1


def ising(T, D, L, airborne, replicas, t_max, seed, changes=None):
    """The curves S, I, R and C, by replica and time."""
    counts, rows = np.empty((4, replicas, t_max + 1), np.int64), by_step(t_max, changes, T=T, D=D)
    _literal_loop(rows, airborne, seed, np.empty((L, L), np.int8), counts)
    return dict(zip("SIRC", counts, strict=True))


@kernel("void(f8[:, ::1], b1, u4, i1[:, ::1], i8[:, :, ::1])")
def _literal_loop(rows, airborne, seed, spin, counts):
    np.random.seed(seed)
    L = len(spin)
    for replica in range(counts.shape[1]):
        spin[:] = SUSCEPTIBLE
        S, I, R = L * L, 0, 0
        if not airborne:
            spin[L // 2, L // 2] = INFECTIOUS
            S, I = S - 1, 1
        C = I
        for time in range(counts.shape[2]):
            T, D, immunise, isolate = rows[time - 1]
            for site in range(L * L if time and immunise + isolate else 0):
                old = spin.flat[site]
                if old != RECOVERED and np.random.random() < (immunise if old else isolate):
                    spin.flat[site], S, I, R = RECOVERED, S - old, I - (1 - old), R + 1
            over = I == 0 and (S == 0 or not airborne)
            for _ in range(0 if time == 0 or over else L * L):
                x, y = divmod(np.random.randint(0, L * L), L)
                old = spin[x, y]
                if old == RECOVERED:
                    continue
                n = (
                    spin[(x - 1) % L, y] ** 2
                    + spin[(x + 1) % L, y] ** 2
                    + spin[x, (y - 1) % L] ** 2
                    + spin[x, (y + 1) % L] ** 2
                )
                if old == SUSCEPTIBLE and n == 4 and not airborne:
                    continue
                new = old - 1
                change = (D - n) * (new**2 - old**2)  # of H = −Σ (sᵢsⱼ)² + D Σ sᵢ²
                if change < 0 or np.exp(-change / T) > np.random.random():
                    spin[x, y] = new
                    if new == INFECTIOUS:
                        S, I, C = S - 1, I + 1, C + 1
                    else:
                        I, R = I - 1, R + 1
            counts[0, replica, time] = S
            counts[1, replica, time] = I
            counts[2, replica, time] = R
            counts[3, replica, time] = C
