"""The bootstrap filter for Consett's measles, as one would write it by hand."""

import math

import numpy as np

from episweep.kernels.toolkit.compiling import kernel


def consett(reports, particles, seed, beta, eta, cases_fraction):
    state = np.empty((2, 3, particles), np.int64)
    return _filter(
        np.array(reports, float), beta, eta, cases_fraction, seed, state, np.empty(particles)
    )


@kernel("f8(f8[::1], f8, f8, f8, u4, i8[:, :, ::1], f8[::1])")
def _filter(reports, beta, eta, rho, seed, state, weights):
    np.random.seed(seed)
    N, k, count, total = 38_000, 10.0, len(weights), 0.0
    old, new, recovery = state[0], state[1], 1 - math.exp(-2 / 7)
    for i in range(count):
        old[0, i], old[1, i] = round(eta * N), 1
    for y in reports:
        constant, whole = math.lgamma(y + k) - math.lgamma(k) - math.lgamma(y + 1), 0.0
        for i in range(count):
            S, I, H = old[0, i], old[1, i], 0
            for _ in range(7 if I else 0):
                infected = np.random.binomial(S, 1 - math.exp(-beta * I / N / 7))
                recovered = np.random.binomial(I, recovery)
                S, I, H = S - infected, I + infected - recovered, H + recovered
            old[0, i], old[1, i], mean = S, I, rho * H + 1e-6
            whole += math.exp(
                constant + k * math.log(k / (k + mean)) + y * math.log(mean / (k + mean))
            )
            weights[i] = whole
        total += math.log(whole / count)
        parent, offset = 0, np.random.random()
        for i in range(count):
            while weights[parent] < (i + offset) / count * whole and parent < count - 1:
                parent += 1
            new[0, i], new[1, i] = old[0, parent], old[1, parent]
        old, new = new, old
    return total
