"""The Ising-SIR model as the paper states it: every attempt is made."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 1, 0, -1


def ising(T, D, L, airborne, replicas, t_max, seed):
    """The curves S, I, R and C, by replica and time."""
    S, I, R = counts = np.empty((3, replicas, t_max + 1), np.int64)
    _literal_loop(T, D, airborne, seed, np.empty((L, L), np.int8), counts)
    return {"S": S, "I": I, "R": R, "C": I + R}


@kernel("void(f8, f8, b1, u4, i1[:, ::1], i8[:, :, ::1])")
def _literal_loop(T, D, airborne, seed, spin, counts):
    np.random.seed(seed)
    L = len(spin)
    for replica in range(counts.shape[1]):
        spin[:] = SUSCEPTIBLE
        S, I, R = L * L, 0, 0
        if not airborne:
            spin[L // 2, L // 2] = INFECTIOUS
            S, I = S - 1, 1
        for time in range(counts.shape[2]):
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
                        S, I = S - 1, I + 1
                    else:
                        I, R = I - 1, R + 1
            counts[0, replica, time] = S
            counts[1, replica, time] = I
            counts[2, replica, time] = R
