"""The posterior for a likelihood that is known only by unbiased estimates. The prior is uniform.

Sequential Monte Carlo tempers its way in from the prior, and so finds the mode and a proposal.
Particle MCMC then samples exactly, in chains whose agreement can be checked. Both work on normal
scores, in which the prior is a standard normal and has no edge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from episweep.analysis.calibration.convergence import effective_size, r_hat
from episweep.analysis.calibration.proposals import Mixture

LogLikelihood = Callable[[np.ndarray, int], np.ndarray]
"""Fresh estimates at points of the unit cube, from this many particles. -inf where it fails."""

CHAINS, ENOUGH, AGREEMENT = 16, 400, 1.05
_KEPT_SHARE, _MOVED_SHARE, _MOST_MOVES = 0.4, 0.6, 8  # of the population, in a stage of tempering
_NOISE, _PROBES = 1.3, 24  # the standard deviation that an estimate may have
_FIRST_CYCLES, _JUMPS = 8, 3  # a cycle has this many independent proposals, and one local step


@dataclass(frozen=True)
class Chains:
    units: np.ndarray
    """By draw, chain and parameter."""
    log_likelihood: np.ndarray
    effective_size: float
    r_hat: float
    """Both for the worst parameter."""
    particles: int
    noise: float
    """The standard deviation of one estimate of the log-likelihood."""
    evaluations: int

    @property
    def has_converged(self) -> bool:
        return self.effective_size >= ENOUGH and self.r_hat <= AGREEMENT


class Sampler:
    def __init__(
        self,
        log_likelihood: LogLikelihood,
        dimensions: int,
        particles: tuple[int, int],
        budget: int,
        rng: np.random.Generator,
    ) -> None:
        """`particles` are the fewest and the most, and `budget` limits the estimates."""
        self._function, self._dimensions, self._rng = log_likelihood, dimensions, rng
        (self._particles, self._most), self._budget = particles, budget
        self._spent, self._noise = 0, 0.0

    def sample(self) -> Chains | None:
        """None if the likelihood fails everywhere."""
        z = self._rng.standard_normal((128 + 24 * self._dimensions, self._dimensions))
        if not np.isfinite(logs := self._at(z)).any():
            return None
        z, is_whole = self.tempered(z, logs)
        return self.chains(z, is_whole)

    def tempered(self, z: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, bool]:
        """A population from about the posterior, unless half the budget ran out first."""
        heat = 0.0
        while heat < 1 and self._spent < self._budget / 2:
            rise = _largest_rise(logs, 1 - heat)
            heat = 1.0 if rise == 1 - heat else heat + rise
            chosen = np.searchsorted(softmax(rise * logs).cumsum(), self._marks(len(z)))
            z, logs = z[chosen], logs[chosen]
            if self._has_added_particles(z, heat):
                logs = self._at(z)
            proposal, has_moved = Mixture(z, self._rng), np.zeros(len(z), bool)
            for move in range(_MOST_MOVES):
                if move > 1 and has_moved.mean() >= _MOVED_SHARE:
                    break
                propose = self._walk if move % 2 else self._jump
                has_moved |= self._accept(z, logs, *propose(proposal, z), heat)
        return z, heat == 1

    def chains(self, population: np.ndarray, is_whole: bool = True) -> Chains:
        """Each round doubles in length, with a proposal that is learnt from the rounds before."""
        z = population[self._rng.choice(len(population), CHAINS, replace=False)]
        logs, cycles, seen = self._at(z), _FIRST_CYCLES, population
        while True:
            proposal, states = Mixture(seen, self._rng), []
            while True:
                for _ in range(cycles):
                    states += self._cycle(proposal, z, logs)
                found = self._judged(states, is_whole)
                # Only a round that has kept its proposal counts, so a promising one goes on.
                is_promising = (
                    found.r_hat < 1.15 and len(states) * CHAINS < 40 * found.effective_size
                )
                if found.has_converged or self._spent >= self._budget or not is_whole:
                    return found
                if not is_promising:
                    break
            seen = np.vstack([seen, *(state for state, _ in states[len(states) // 4 :])])
            seen = seen[-min(len(seen), 4000) :]
            if self._has_added_particles(z, 1):
                logs = self._at(z)
            cycles = min(
                2 * cycles, max((self._budget - self._spent) // (CHAINS * (_JUMPS + 1)), 8)
            )

    def _cycle(
        self, proposal: Mixture, z: np.ndarray, logs: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Independent proposals need not wait for each other, so they are computed together."""
        states, jumps = [], proposal.draw(_JUMPS * len(z))
        estimates = self._at(jumps)
        for new, fresh in zip(np.split(jumps, _JUMPS), np.split(estimates, _JUMPS), strict=True):
            self._accept(
                z, logs, new, fresh, proposal.log_density(z) - proposal.log_density(new), 1
            )
            states.append((z.copy(), logs.copy()))
        self._accept(z, logs, *self._walk(proposal, z), 1)
        return [*states, (z.copy(), logs.copy())]

    def _jump(self, proposal: Mixture, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        new = proposal.draw(len(z))
        return new, self._at(new), proposal.log_density(z) - proposal.log_density(new)

    def _walk(self, proposal: Mixture, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        new = z + proposal.steps(len(z))
        return new, self._at(new), np.zeros(len(z))

    def _accept(
        self,
        z: np.ndarray,
        logs: np.ndarray,
        new: np.ndarray,
        fresh: np.ndarray,
        correction: np.ndarray,
        heat: float,
    ) -> np.ndarray:
        prior = 0.5 * ((z**2).sum(axis=1) - (new**2).sum(axis=1))
        with np.errstate(invalid="ignore"):
            taken = -self._rng.exponential(size=len(z)) < heat * (fresh - logs) + prior + correction
        z[taken], logs[taken] = new[taken], fresh[taken]
        return taken

    def _has_added_particles(self, z: np.ndarray, heat: float) -> bool:
        """A lucky estimate holds a chain for about exp(variance) steps."""
        before = self._particles
        while before > 1:
            pairs = self._at(np.tile(z[self._rng.integers(len(z), size=_PROBES)], (2, 1)))
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(abs(pairs[:_PROBES] - pairs[_PROBES:]), nan=0, posinf=1e9)
            self._noise = float(np.quantile(gaps, 0.68) / np.sqrt(2))
            if heat * self._noise <= _NOISE or self._particles >= self._most:
                break
            self._particles = min(2 * self._particles, self._most)
        return self._particles > before

    def _judged(self, states: list[tuple[np.ndarray, np.ndarray]], is_whole: bool) -> Chains:
        z, logs = map(np.array, zip(*states, strict=True))
        each = np.moveaxis(z, -1, 0)
        size, agreement = min(map(effective_size, each)), max(map(r_hat, each))
        facts = self._particles, self._noise, self._spent
        return Chains(ndtr(z), logs, size * is_whole, agreement, *facts)

    def _at(self, z: np.ndarray) -> np.ndarray:
        self._spent += len(z)
        return self._function(ndtr(z), self._particles)

    def _marks(self, count: int) -> np.ndarray:
        return (np.arange(count) + self._rng.random()) / count * (1 - 1e-12)


def _largest_rise(logs: np.ndarray, most: float) -> float:
    """In the likelihood's power, that keeps enough of the population effective."""

    def is_bearable(rise: float) -> bool:
        return bool(1 / np.sum(softmax(rise * logs) ** 2) >= _KEPT_SHARE * np.isfinite(logs).sum())

    if is_bearable(most):
        return most
    low, high = 1e-30, most
    for _ in range(20):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_bearable(middle) else (low, middle)
    return low
