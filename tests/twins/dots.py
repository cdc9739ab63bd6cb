"""The `dots` model as its rules read: every case is compared with every susceptible."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel

CURVES = ("S", "I", "R", "C", "dead")
NEVER = 2**62


def dots(p, replicas, steps, seed, start=None):
    """The curves by replica and step. `start` is (position, velocity, who is infectious)."""
    rng = np.random.default_rng(seed)
    counts = np.empty((replicas, len(CURVES), steps + 1), np.int32)
    for replica in counts:
        position, velocity, ill = start or _random_start(p, rng)
        doomed = rng.random(p.N) < p.mortality
        born = np.where(ill, 0, NEVER)
        _all_pairs(position, velocity, born, doomed, p.L, p.radius, p.duration, replica)
    return dict(zip(CURVES, counts.swapaxes(0, 1), strict=True))


def _random_start(p, rng):
    angle = rng.uniform(0, 2 * np.pi, p.N)
    speed = p.v * (rng.permutation(p.N) >= p.quarantined)
    velocity = speed * np.array([np.cos(angle), np.sin(angle)])
    return rng.uniform(0, p.L, (2, p.N)), velocity, rng.permutation(p.N) < p.initial


@kernel("void(f8[:, ::1], f8[:, ::1], i8[::1], b1[::1], f8, f8, i8, i4[:, ::1])")
def _all_pairs(position, velocity, born, doomed, L, radius, duration, counts):
    N, (x, y) = len(born), (position[0], position[1])
    I = C = dead = 1
    for t in range(counts.shape[1]):
        if I > 0:
            for i in range(N if t else 0):
                x[i], y[i] = (x[i] + velocity[0, i]) % L, (y[i] + velocity[1, i]) % L
            for i in range(N):
                if born[i] < t <= born[i] + duration:
                    for j in range(N):
                        if born[j] == NEVER:
                            dx, dy = abs(x[j] - x[i]), abs(y[j] - y[i])
                            if min(dx, L - dx) ** 2 + min(dy, L - dy) ** 2 <= radius**2:
                                born[j] = t
            I = C = dead = 0
            for i in range(N):
                C += born[i] <= t
                I += born[i] <= t < born[i] + duration
                dead += doomed[i] and born[i] + duration <= t
        for curve, value in enumerate((N - C, I, C - I - dead, C, dead)):
            counts[curve, t] = value
