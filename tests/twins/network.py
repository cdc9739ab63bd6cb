"""The network model as its rules read: every edge and every node is visited in every step."""

import numpy as np

from episweep.kernels.toolkit.compiling import kernel
from tests.twins.changes import by_step

SUSCEPTIBLE, INFECTIOUS, RECOVERED = 0, 1, 2


def network(
    replicas,
    t_max,
    seed,
    *,
    N,
    m,
    beta,
    gamma,
    initial,
    J=0,
    q=0,
    immunity=True,
    own=None,
    changes=None,
):
    """The curves S, I, R and C, by replica and time. `own` is the edges of a user's graph."""
    rng = np.random.default_rng(seed)
    counts = np.empty((replicas, 4, t_max + 1), np.int64)
    rows = by_step(t_max, changes, beta=beta, gamma=gamma, J=J)
    for replica in counts:
        contacts = news = barabasi_albert(N, m, rng) if own is None else own
        if rows[:, 2].any() and q:
            virtual = barabasi_albert(N, m, rng)
            if own is not None:
                virtual = rng.permutation(N)[virtual]
            kept = contacts[rng.random(len(contacts)) < 1 - q]
            taken = virtual[rng.random(len(virtual)) < q]
            news = np.unique(np.sort(np.concatenate([kept, taken])), axis=0)
        nodes = np.zeros((5, N), np.int32)
        nodes[0, rng.choice(N, initial, replace=False)] = INFECTIOUS
        _steps(rows, immunity, rng.integers(2**32), contacts, news, nodes, replica)
    return dict(zip("SIRC", counts.swapaxes(0, 1), strict=True))


def barabasi_albert(N, m, rng):
    edges = np.empty((N * m - m * (m + 1) // 2, 2), np.int64)
    _grow(N, m, rng.integers(2**32), edges)
    return edges


@kernel("void(i8, i8, u4, i8[:, ::1])")
def _grow(N, m, seed, edges):
    np.random.seed(seed)
    made = 0
    for node in range(N):
        earlier = made
        while made - earlier < min(node, m):
            other = made - earlier
            if node > m:
                other = edges[np.random.randint(0, earlier), np.random.randint(0, 2)]
            new = True
            for edge in range(earlier, made):
                new &= edges[edge, 1] != other
            if new:
                edges[made, 0], edges[made, 1] = node, other
                made += 1


@kernel("void(f8[:, ::1], b1, u4, i8[:, :], i8[:, :], i4[:, ::1], i8[:, ::1])")
def _steps(rows, immunity, seed, contacts, news, nodes, counts):
    np.random.seed(seed)
    state, before, ever, sources, alarming = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
    for time in range(counts.shape[1]):
        for row in range(4):
            counts[row, time] = counts[row, time - 1] if time else 0
        beta, gamma, J, immunise, isolate = rows[time]
        if time and counts[INFECTIOUS, time] == 0 and not immunise + rows[time - 1, 3]:
            continue
        for row in range(4):
            counts[row, time] = 0
        for node in range(len(state)):
            before[node], sources[node], alarming[node] = state[node], 0, 0
            ever[node] |= state[node] == INFECTIOUS
            counts[state[node], time] += 1
            counts[3, time] += ever[node]
        for node in range(len(state) if immunise + isolate else 0):
            share = immunise if state[node] == SUSCEPTIBLE else isolate
            if np.random.random() < share:
                state[node] = before[node] = RECOVERED
        for edge in range(len(news) if J else 0):
            for side in range(2):
                sources[news[edge, side]] += 1
                alarming[news[edge, side]] += before[news[edge, 1 - side]] == INFECTIOUS
        for edge in range(len(contacts)):
            for side in range(2):
                node, other = contacts[edge, side], contacts[edge, 1 - side]
                if before[node] == SUSCEPTIBLE and before[other] == INFECTIOUS:
                    f = alarming[node] / sources[node] if sources[node] else 0.0
                    if np.random.random() < (beta * np.exp(-J * f) if J else beta):
                        state[node] = INFECTIOUS
        for node in range(len(state)):
            if before[node] == INFECTIOUS and np.random.random() < gamma:
                state[node] = RECOVERED if immunity else SUSCEPTIBLE
