"""The `dots` model as its rules read: every case is compared with every susceptible."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step

CURVES = ("S", "I", "R", "C", "dead")
NEVER = 2**62
RECOVERED, DEAD = 1, 2


def dots(p, replicas, steps, seed, start=None, changes=None):
    """The curves by replica and step. `start` is (position, velocity, who is infectious)."""
    rng = np.random.default_rng(seed)
    counts = np.empty((replicas, len(CURVES), steps + 1), np.int32)
    rows = by_step(
        steps, changes, v=p.v, radius=p.radius, duration=p.duration, mortality=p.mortality
    )
    rows[:, 0] /= p.v or 1
    for replica in counts:
        position, velocity, ill = start or _random_start(p, rng)
        born, fate = np.where(ill, 0, NEVER), np.zeros(p.N, np.int8)
        _all_pairs(rng.integers(2**32), position, velocity, born, fate, p.L, rows, replica)
    return dict(zip(CURVES, counts.swapaxes(0, 1), strict=True))


def _random_start(p, rng):
    angle = rng.uniform(0, 2 * np.pi, p.N)
    speed = p.v * (rng.permutation(p.N) >= p.quarantined)
    velocity = speed * np.array([np.cos(angle), np.sin(angle)])
    return rng.uniform(0, p.L, (2, p.N)), velocity, rng.permutation(p.N) < p.initial


@kernel("void(u4, f8[:, ::1], f8[:, ::1], i8[::1], i1[::1], f8, f8[:, ::1], i4[:, ::1])")
def _all_pairs(seed, position, velocity, born, fate, L, rows, counts):
    np.random.seed(seed)
    N, (x, y) = len(born), (position[0], position[1])
    S = I = C = dead = 1
    for t in range(counts.shape[1]):
        pace, radius, duration, mortality, immunise, isolate = rows[max(t - 1, 0)]
        if I > 0 or immunise:
            for i in range(N if t else 0):
                if not fate[i] and immunise + isolate:
                    fate[i] = np.random.random() < (immunise if born[i] == NEVER else isolate)
                if not fate[i] and born[i] + duration < t:
                    fate[i] = DEAD if np.random.random() < mortality else RECOVERED
                x[i], y[i] = (x[i] + pace * velocity[0, i]) % L, (y[i] + pace * velocity[1, i]) % L
            for i in range(N):
                if born[i] < t and not fate[i]:
                    for j in range(N):
                        if born[j] == NEVER and not fate[j]:
                            dx, dy = abs(x[j] - x[i]), abs(y[j] - y[i])
                            if min(dx, L - dx) ** 2 + min(dy, L - dy) ** 2 <= radius**2:
                                born[j] = t
            S = I = C = dead = 0
            for i in range(N):
                if not fate[i] and born[i] + duration <= t:
                    fate[i] = DEAD if np.random.random() < mortality else RECOVERED
                S += born[i] == NEVER and not fate[i]
                I += born[i] <= t and not fate[i]
                C += born[i] <= t
                dead += fate[i] == DEAD
        for curve, value in enumerate((S, I, N - S - I - dead, C, dead)):
            counts[curve, t] = value
