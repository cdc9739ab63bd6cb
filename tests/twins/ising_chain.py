"""The exact law of the Ising-SIR model on a tiny lattice, from the paper's Hamiltonian."""

from functools import cache
from itertools import product

import numpy as np
from scipy import sparse


@cache
def exact_laws(T, D, L, airborne, t_max):
    """For each time from 0, the chance of every value of S · (L² + 1) + I."""
    sites = L * L
    spins = np.array(list(product((1, 0, -1), repeat=sites)))
    grid = spins.reshape(-1, L, L)
    bonds = sum((grid * np.roll(grid, 1, axis)) ** 2 for axis in (1, 2))
    energy = (D * grid**2 - bonds).sum(axis=(1, 2))
    exposed = np.any([np.roll(grid == 0, by, axis) for by in (1, -1) for axis in (1, 2)], axis=0)
    may_change = (grid == 0) | (grid == 1) & (exposed | airborne)

    strides = 3 ** np.arange(sites)[::-1]
    before, site = np.nonzero(may_change.reshape(-1, sites))
    after = before + strides[site]
    chance = np.exp(np.minimum(0, (energy[before] - energy[after]) / T)) / sites
    moves = sparse.csr_array((chance, (after, before)), shape=(len(spins),) * 2)
    stays = np.maximum(0, 1 - moves.sum(axis=0))

    outcome = (spins == 1).sum(axis=1) * (sites + 1) + (spins == 0).sum(axis=1)
    state = np.zeros(len(spins))
    state[0 if airborne else strides[L // 2 * L + L // 2]] = 1
    laws = []
    for _ in range(t_max + 1):
        laws.append(np.bincount(outcome, state))
        for _ in range(sites):
            state = moves @ state + stays * state
    return laws
