"""The exact law of a declared model on a few sites, from all of its configurations."""

from itertools import pairwise, product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply


class Chain:
    """`law` has the chance of each row of `states`, and `events` each flow's mean total."""

    def __init__(self, rule):
        self.rule, count, size = rule, len(rule.compartments), rule.space.size
        self.states = np.array(list(product(range(count), repeat=size)))
        self.counts = (self.states[:, :, None] == np.arange(count)).sum(axis=1)
        self._digits = count ** np.arange(size)[::-1]
        self._no_events = np.zeros((len(self.states), len(rule.flows)))  # no rate may read them
        self.law, self.events = self._first_law(), np.zeros(len(rule.flows))

    def _first_law(self):
        rule = self.rule
        cases = sum(rule.first_counts()[k] for k in rule.central())
        is_case = np.isin(self.states, rule.central())
        fits = (self.counts == rule.first_counts()).all(axis=1)
        laws = [
            fits & is_case[:, rule.space.from_centre(centre)[:cases]].all(axis=1)
            for centre in rule.space.centres()
        ]
        return np.mean([each / each.sum() for each in laws], axis=0)

    def advance(self, times):
        """In steps, or else by the master equation with the rates midway between these times."""
        for start, end in pairwise(times):
            if self.rule.is_exact:
                both = np.concatenate([self.law, self.events])
                both = expm_multiply(self._generator((start + end) / 2).T * (end - start), both)
                self.law, self.events = np.split(both.clip(0), [len(self.law)])
            else:
                for time in range(start, end):
                    self._step(time)
        return self

    def _generator(self, time):
        """It has a further column for each flow, which sums up its rate."""
        rates = self.rule.move_rates(self.states, self._no_events, time)
        before, move = rates.nonzero()
        flow, i, first, j, second = self.rule.moves()[move].T
        after, rows = self.states[before], np.arange(len(before))
        after[rows, i], after[rows, j] = first, second
        rate, size = rates[before, move], len(self.law) + len(self.events)
        columns = np.concatenate([after @ self._digits, before, len(self.law) + flow])
        entries = np.concatenate([rate, -rate, rate])
        return sparse.csr_array((entries, (np.tile(before, 3), columns)), shape=(size, size))

    def _step(self, time):
        chances = self.rule.site_rates(self.states, self._no_events, time)
        self.events = self.events + np.sum(chances, axis=2) @ self.law
        is_in = np.eye(len(self.rule.compartments))
        next_of_site = is_in[self.states]  # by configuration, site and compartment
        for flow, chance in zip(self.rule.flows.values(), chances, strict=True):
            next_of_site += chance[..., None] * (is_in[flow.after[0]] - is_in[flow.before[0]])
        sites = range(self.rule.space.size)
        matrix = np.prod([next_of_site[:, i, self.states[:, i]] for i in sites], axis=0)
        self.law = (self.law @ matrix).clip(0)
