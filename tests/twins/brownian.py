"""The `brownian` model as its rules read: every pair is looked at in every step."""

import numpy as np
from numba import uint64

from episweep.kernels.toolkit.compiling import kernel

CURVES = ("S", "I", "R", "C", "direct", "indirect")
NEVER = 2**62


@kernel(
    "void(i8, f8, f8, f8, f8, i8, i8, i8, b1, f8[:, ::1], f8[:, ::1], i8[::1], f8[:, :, ::1],"
    " i4[:, :, ::1])"
)
def all_pairs(seed, L, d, dt, v, n, initial, turn_every, given, pos, vel, born, past, counts):
    np.random.seed(seed)
    N, slots = len(born), past.shape[1]
    x, y, vx, vy = pos[0], pos[1], vel[0], vel[1]
    low, high = d / 2, L - d / 2
    for replica in range(len(counts)):
        if not given:
            placed = 0
            while placed < N:
                x[placed], y[placed] = np.random.uniform(low, high), np.random.uniform(low, high)
                free = True
                for j in range(placed):
                    free &= (x[j] - x[placed]) ** 2 + (y[j] - y[placed]) ** 2 > d * d
                placed += free
            for i in range(N):
                angle = np.random.uniform(0, 2 * np.pi)
                vx[i], vy[i], born[i] = v * np.cos(angle), v * np.sin(angle), NEVER
            chosen = 0
            while chosen < initial:
                i = np.random.randint(0, N)
                chosen += born[i] == NEVER
                born[i] = 0
        I, direct, indirect = initial, 0, 0
        for t in range(counts.shape[2]):
            if t > 0 and I > 0:
                for axis in range(2):
                    for i in range(N):
                        pos[axis, i] += vel[axis, i] * dt
                        while not low <= pos[axis, i] <= high:
                            wall = low if pos[axis, i] < low else high
                            pos[axis, i], vel[axis, i] = 2 * wall - pos[axis, i], -vel[axis, i]
                for i in range(N):
                    for j in range(uint64(i + 1), uint64(N)):
                        dx, dy = x[j] - x[i], y[j] - y[i]
                        if dx * dx + dy * dy <= d * d:
                            closing = (vx[j] - vx[i]) * dx + (vy[j] - vy[i]) * dy
                            if closing < 0:
                                share = closing / (dx * dx + dy * dy)
                                vx[i], vy[i] = vx[i] + share * dx, vy[i] + share * dy
                                vx[j], vy[j] = vx[j] - share * dx, vy[j] - share * dy
            if I > 0:
                for i in range(N):
                    past[i, t % slots, 0], past[i, t % slots, 1] = x[i], y[i]
                for age in range(min(slots, t + 1)):  # the present first: touch takes precedence
                    slot = (t - age) % slots
                    for i in range(N):
                        if born[i] < t <= born[i] + n and born[i] <= t - age:
                            px, py = past[i, slot, 0], past[i, slot, 1]
                            for j in range(N):
                                dx, dy = x[j] - px, y[j] - py
                                if dx * dx + dy * dy <= d * d and born[j] == NEVER:
                                    born[j] = t
                                    direct, indirect = direct + (age == 0), indirect + (age > 0)
                if t > 0 and turn_every and t % turn_every == 0:
                    for i in range(N):
                        angle, speed = np.random.uniform(0, 2 * np.pi), np.hypot(vx[i], vy[i])
                        vx[i], vy[i] = speed * np.cos(angle), speed * np.sin(angle)
                I = 0
                for i in range(N):
                    I += born[i] <= t < born[i] + n
            C = initial + direct + indirect
            for curve, value in enumerate((N - C, I, C - I, C, direct, indirect)):
                counts[replica, curve, t] = value


def brownian(p, replicas, steps, seed, start=None, loop=all_pairs):
    """The curves by replica and step. `start` is (position, velocity, who is infectious)."""
    pos, vel, ill = start or (np.empty((2, p.N)), np.empty((2, p.N)), np.zeros(p.N, bool))
    counts = np.empty((replicas, len(CURVES), steps + 1), np.int32)
    rules = p.L, p.diameter, p.dt, p.v, round(p.tau / p.dt), p.initial
    state = pos, vel, np.where(ill, 0, NEVER), np.empty((p.N, p.delta + 1, 2))
    loop(seed, *rules, round(p.reorientation / p.dt), bool(start), *state, counts)
    return dict(zip(CURVES, counts.swapaxes(0, 1), strict=True))
