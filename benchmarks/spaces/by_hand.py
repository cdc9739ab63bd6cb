"""What a physicist would write under numba for one rule. Each gives curves by replica and time."""

import numba
import numpy as np

SUSCEPTIBLE, INFECTIOUS, RECOVERED, VACANT = 1, 0, -1, 2


@numba.njit(fastmath=True)
def contact_process(rate, L, t_max, mean_waits, replicas, seed):
    """I, from a full lattice. One draw picks a case from their list, and what it does.

    With `mean_waits`, time advances by each wait's mean, which saves a draw but is not exact.
    """
    np.random.seed(seed)
    N, I = L * L, np.zeros((replicas, t_max + 1), np.int64)
    neighbours = np.empty((N, 4), np.int32)
    for site in range(N):
        x, y = divmod(site, L)
        neighbours[site] = (
            (site + L) % N,
            (site - L) % N,
            x * L + (y + 1) % L,
            x * L + (y - 1) % L,
        )
    recovery = 1 / (1 + rate)
    to_direction = 4 / (1 - recovery)
    for replica in range(replicas):
        ill, cases = np.ones(N, np.bool_), np.arange(N, dtype=np.int32)
        count, t, recorded = N, 0.0, 0
        while count and recorded <= t_max:
            t += (1.0 if mean_waits else np.random.standard_exponential()) * recovery / count
            while recorded <= t_max and recorded < t:
                I[replica, recorded] = count
                recorded += 1
            draw = np.random.random() * count
            k = int(draw)
            site, action = cases[k], draw - k
            if action < recovery:
                count -= 1
                ill[site], cases[k] = False, cases[count]
            else:
                other = neighbours[site, int((action - recovery) * to_direction) & 3]
                if not ill[other]:
                    ill[other], cases[count] = True, other
                    count += 1
    return I


@numba.njit
def ising_with_vacancies(T, D, L, vacancies, t_max, seed):
    """C and I of one replica, by the paper's loop. Vacancies stay put and carry no energy."""
    np.random.seed(seed)
    spin = np.full((L, L), SUSCEPTIBLE, np.int8)
    spin[L // 2, L // 2] = INFECTIOUS
    while vacancies:
        x, y = divmod(np.random.randint(0, L * L), L)
        if spin[x, y] == SUSCEPTIBLE:
            spin[x, y], vacancies = VACANT, vacancies - 1
    C, I = np.ones((2, 1, t_max + 1), np.int64)
    ever, now = 1, 1
    for time in range(1, t_max + 1):
        for _ in range(L * L if now else 0):
            x, y = divmod(np.random.randint(0, L * L), L)
            old = spin[x, y]
            if old != SUSCEPTIBLE and old != INFECTIOUS:
                continue
            a, b = spin[(x - 1) % L, y], spin[(x + 1) % L, y]
            c, d = spin[x, (y - 1) % L], spin[x, (y + 1) % L]
            if old == SUSCEPTIBLE and a * b * c * d:  # no infectious neighbour
                continue
            n = (a & 1) + (b & 1) + (c & 1) + (d & 1)  # of the spins ±1
            change = n - D if old == SUSCEPTIBLE else D - n
            if change < 0 or np.exp(-change / T) > np.random.random():
                spin[x, y] = old - 1
                if old == SUSCEPTIBLE:
                    ever, now = ever + 1, now + 1
                else:
                    now -= 1
        C[0, time], I[0, time] = ever, now
    return C, I


@numba.njit(fastmath=True)
def optimised_gillespie(offsets, neighbours, beta, split, t_max, replicas, seed):
    """I of SIS with gamma = 1, from a full graph, by Cota and Ferreira's algorithm.

    A case is picked in proportion to its degree, by rejection, and then tries one neighbour. Cases
    with a degree over `split` have a list of their own, so that fewer picks are rejected.
    """
    np.random.seed(seed)
    degrees = (offsets[1:] - offsets[:-1]).astype(np.int32)
    N, bounds = len(degrees), np.array([split, degrees.max()])
    I, cases = np.zeros((replicas, t_max + 1), np.int64), np.empty((2, N), np.int32)
    for replica in range(replicas):
        ill, counts, edges = np.ones(N, np.bool_), np.zeros(2, np.int64), np.zeros(2, np.int64)
        for node in range(N):
            group = int(degrees[node] > split)
            cases[group, counts[group]] = node
            counts[group] += 1
            edges[group] += degrees[node]
        t, recorded = 0.0, 0
        while counts[0] + counts[1] > 0 and recorded <= t_max:
            count = counts[0] + counts[1]
            total = count + beta * (edges[0] + edges[1])
            t += np.random.standard_exponential() / total
            while recorded <= t_max and recorded < t:
                I[replica, recorded] = count
                recorded += 1
            draw = np.random.random() * total
            if draw < count:
                group = int(draw >= counts[0])
                k = int(draw) - group * counts[0]
                node = cases[group, k]
                counts[group] -= 1
                edges[group] -= degrees[node]
                ill[node], cases[group, k] = False, cases[group, counts[group]]
                continue
            group = int(edges[1] > 0 and draw - count >= beta * edges[0])
            other = -1
            while other < 0:
                draw = np.random.random() * counts[group]
                node, edge = cases[group, int(draw)], int((draw - int(draw)) * bounds[group])
                if edge < degrees[node]:
                    other = neighbours[offsets[node] + edge]
            if not ill[other]:
                group = int(degrees[other] > split)
                ill[other], cases[group, counts[group]] = True, other
                counts[group] += 1
                edges[group] += degrees[other]
    return I
