"""The `brownian` model as its rules read: every pair is looked at in every step."""

import numpy as np
from numba import uint64

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step

CURVES = ("S", "I", "R", "C", "direct", "indirect")
NEVER = 2**62
GONE = -NEVER  # as the time of infection of whoever is recovered, immunised or isolated


@kernel(
    "void(i8, f8, f8, f8, f8, f8[:, ::1], i8, i8, b1, f8[:, ::1], f8[:, ::1], i8[::1],"
    " f8[:, :, ::1], i4[:, :, ::1])"
)
def all_pairs(seed, L, d, dt, v, rows, initial, turn_every, given, pos, vel, born, past, counts):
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
        I, direct, indirect, immune, tail = initial, 0, 0, 0, 0
        for t in range(counts.shape[2]):
            pace, tau, delta, immunise, isolate = rows[max(t - 1, 0)]
            n, tail = round(tau / dt), min(tail + 1, int(delta))  # what has faded does not return
            for i in range(N if t and immunise + isolate else 0):
                if np.random.random() < (immunise if born[i] == NEVER else isolate):
                    immune, born[i] = immune + (born[i] == NEVER), GONE
            if t > 0 and I > 0:
                for axis in range(2):
                    for i in range(N):
                        pos[axis, i] += vel[axis, i] * (dt * pace)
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
                for age in range(min(tail, t) + 1):  # the present first: touch takes precedence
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
                    born[i] = GONE if born[i] + n <= t else born[i]
                    I += GONE < born[i] <= t
            C = initial + direct + indirect
            for curve, value in enumerate((N - C - immune, I, C - I + immune, C, direct, indirect)):
                counts[replica, curve, t] = value


def brownian(p, replicas, steps, seed, start=None, loop=all_pairs, changes=None):
    """The curves by replica and step. `start` is (position, velocity, who is infectious)."""
    pos, vel, ill = start or (np.empty((2, p.N)), np.empty((2, p.N)), np.zeros(p.N, bool))
    counts = np.empty((replicas, len(CURVES), steps + 1), np.int32)
    rows = by_step(steps, changes, v=p.v, tau=p.tau, delta=p.delta)
    rows[:, 0] /= p.v or 1
    rules = p.L, p.diameter, p.dt, p.v, rows, p.initial
    state = pos, vel, np.where(ill, 0, NEVER), np.empty((p.N, int(rows[:, 2].max()) + 1, 2))
    loop(seed, *rules, round(p.reorientation / p.dt), bool(start), *state, counts)
    return dict(zip(CURVES, counts.swapaxes(0, 1), strict=True))
