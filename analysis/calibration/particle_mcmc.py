"""Particle MCMC: the posterior from unbiased estimates of the likelihood, with a uniform prior.

Sequential Monte Carlo tempers its way in from the prior, and so finds the mode and a proposal.
Particle MCMC then samples exactly, in chains whose agreement can be checked. Both work on normal
scores, in which the prior is a standard normal and has no edge.

R-hat and the effective sizes of bulk and tails are those of Vehtari and others (2021).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import rankdata

LogLikelihood = Callable[[np.ndarray, int], np.ndarray]
"""Fresh estimates at points of the unit cube, from this many particles. -inf where it fails."""
Move = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Proposed points, their log-likelihoods, and the Hastings correction."""
State = tuple[np.ndarray, np.ndarray]  # each chain's point and log-likelihood

# An R-hat of 1.01 takes about 100 effective samples in each chain, so more chains cost more.
CHAINS, LEAST_EFFECTIVE, MOST_R_HAT = 8, 400, 1.01
CONVERGENCE = (
    f"an R-hat of at most {MOST_R_HAT}, and {LEAST_EFFECTIVE} effective samples in the bulk and in "
    "the tails"
)
_TAILS = (0.025, 0.05, 0.95, 0.975)  # the ends of the 95% interval, and the usual two quantiles
_KEPT_SHARE, _MOVED_SHARE, _MOST_MOVES = 0.4, 0.6, 8  # of the population, in a stage of tempering
_NOISE, _PROBES = 1.3, 24  # the standard deviation that an estimate may have
_FEWEST_CYCLES, _JUMPS = 16, 3  # a cycle has this many independent proposals, and one local step
_WARM_UP, _GROWTH = 0.2, 0.25  # of the draws so far: those dropped, and those that a round adds
_SLOW = 40  # draws for one effective sample, beyond which more particles may help
_MOST_POINTS = 4000  # to which a proposal is fitted
_PARTS, _FREEDOM = 24, 6  # of the proposal's mixture of Student's distributions
_WIDENING = 1.5  # of a part's covariance
_REFINEMENTS = 4
_WHOLE = 0.15  # the weight of one wide part over the whole cloud, which keeps the tails in reach


@dataclass(frozen=True)
class Chains:
    units: np.ndarray
    """By draw, chain and parameter."""
    log_likelihood: np.ndarray
    effective_size: float
    tail_effective_size: float
    r_hat: float
    """Each for the worst parameter."""
    particles: int
    noise: float
    """The standard deviation of one estimate of the log-likelihood."""
    evaluations: int

    @property
    def has_converged(self) -> bool:
        fewest = min(self.effective_size, self.tail_effective_size)
        return fewest >= LEAST_EFFECTIVE and self.r_hat <= MOST_R_HAT

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The draw and chain of at most so many, evenly spaced along one chain after the other."""
        total = self.log_likelihood.size
        places = np.linspace(0, total - 1, min(total, count)).round().astype(int)
        return np.divmod(places, len(self.units))[::-1]


class Mixture:
    """A proposal that follows a cloud of points, also along a curved ridge.

    It mixes Student's distributions, each first fitted to the neighbours of one of the points.
    """

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        self._rng, (count, self._size) = rng, points.shape
        whole = _covariance(points) + 1e-14 * np.eye(self._size)
        scaled = np.linalg.solve(np.linalg.cholesky(whole), points.T).T
        near = min(count, max(count // 4, 15 * self._size))
        means, covariances = [points.mean(axis=0)], [2 * whole]
        for centre in scaled[rng.integers(count, size=_PARTS)]:
            distances = ((scaled - centre) ** 2).sum(axis=1)
            neighbours = points[np.argsort(distances, kind="stable")[:near]]
            means.append(neighbours.mean(axis=0))
            covariances.append(_WIDENING * _covariance(neighbours) + 0.01 * whole)
        self._place(np.array(means), np.array(covariances), np.ones(_PARTS))
        self._refine(points)

    def draw(self, count: int) -> np.ndarray:
        parts, offsets = self._offsets(count)
        stretch = np.sqrt(_FREEDOM / self._rng.chisquare(_FREEDOM, (count, 1)))
        return self._means[parts] + offsets * stretch

    def steps(self, count: int) -> np.ndarray:
        """For a random walk: symmetric, and of several lengths."""
        lengths = np.exp(self._rng.uniform(-1.5, 0.3, (count, 1))) * 2.38 / np.sqrt(self._size)
        return self._offsets(count)[1] * lengths

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return logsumexp(self._log_parts(points), axis=1)

    def _place(self, means: np.ndarray, covariances: np.ndarray, sizes: np.ndarray) -> None:
        self._means, self._covariances = means, covariances
        self._roots = np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._roots)
        self._weights = np.array([_WHOLE, *(1 - _WHOLE) * sizes / sizes.sum()])
        self._heights = np.log(self._weights) - np.linalg.slogdet(self._roots)[1]

    def _refine(self, points: np.ndarray) -> None:
        """Expectation maximisation, which brings parts to a ridge's ends, where chains would stall.

        A part's first form counts as some points, so one with few of its own keeps that form.
        """
        means, covariances = self._means.copy(), self._covariances.copy()
        prior, distinct = (self._size + 1) ** 2 / 4, len(np.unique(points, axis=0)) / len(points)
        prior_sums, prior_scatter = prior * means[1:], prior * covariances[1:]
        for _ in range(_REFINEMENTS):
            shares = distinct * softmax(self._log_parts(points)[:, 1:], axis=1).T
            sizes = shares.sum(axis=1) + prior
            means[1:] = (np.einsum("kn,ni->ki", shares, points) + prior_sums) / sizes[:, None]
            offsets = points - means[1:, None]
            scatter = np.einsum("kni,knj->kij", shares[..., None] * offsets, offsets)
            covariances[1:] = (scatter + prior_scatter) / sizes[:, None, None]
            self._place(means, covariances, sizes)

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        scaled = np.einsum("kij,nkj->nki", self._inverses, points[:, None] - self._means)
        tails = (_FREEDOM + self._size) / 2 * np.log1p((scaled**2).sum(axis=2) / _FREEDOM)
        return self._heights - tails

    def _offsets(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        parts = self._rng.choice(len(self._weights), count, p=self._weights)
        normal = self._rng.standard_normal((count, self._size))
        return parts, np.einsum("nij,nj->ni", self._roots[parts], normal)


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))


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
        z, is_tempered = self.tempered(z, logs)
        return self.chains(z, is_tempered)

    def tempered(self, z: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, bool]:
        """The population, and whether it reached the posterior within half of the budget."""
        power = 0.0
        while power < 1 and self._spent < self._budget / 2:
            rise = _largest_rise(logs, 1 - power)
            power = 1.0 if rise == 1 - power else power + rise
            chosen = np.searchsorted(softmax(rise * logs).cumsum(), self._systematic_draws(len(z)))
            z, logs = z[chosen], logs[chosen]
            if self._has_added_particles(z, power):
                logs = self._at(z)
            proposal, has_moved = Mixture(z, self._rng), np.zeros(len(z), bool)
            for move in range(_MOST_MOVES):
                if move > 1 and has_moved.mean() >= _MOVED_SHARE:
                    break
                propose = self._walk if move % 2 else self._jump
                has_moved |= self._accept(z, logs, propose(proposal, z), power)
        return z, power == 1

    def chains(self, population: np.ndarray, is_tempered: bool = True) -> Chains:
        """Each round has a proposal that is learnt from the draws so far.

        Rounds grow, so that this adaptation dies away.
        """
        z = population[self._rng.choice(len(population), CHAINS, replace=False)]
        logs, states, seen = self._at(z), list[State](), population
        while True:
            proposal = Mixture(seen, self._rng)
            steps = min(_GROWTH * len(states), (self._budget - self._spent) / CHAINS)
            for _ in range(max(_FEWEST_CYCLES, int(steps / (_JUMPS + 1)))):
                states += self._cycle(proposal, z, logs)
            kept = states[int(_WARM_UP * len(states)) :]
            found = self._diagnosed(kept, is_tempered)
            if found.has_converged or self._spent >= self._budget or not is_tempered:
                return found
            seen = self._rng.permutation(np.vstack([population, *(state for state, _ in kept)]))
            seen = seen[:_MOST_POINTS]
            is_slow = len(kept) * CHAINS > _SLOW * found.effective_size
            if is_slow and self._has_added_particles(z, 1):
                logs, states = self._at(z), []

    def _cycle(self, proposal: Mixture, z: np.ndarray, logs: np.ndarray) -> list[State]:
        """Independent proposals need not wait for each other, so they are computed together."""
        states, jumps = [], proposal.draw(_JUMPS * len(z))
        estimates = self._at(jumps)
        for new, fresh in zip(np.split(jumps, _JUMPS), np.split(estimates, _JUMPS), strict=True):
            correction = proposal.log_density(z) - proposal.log_density(new)
            self._accept(z, logs, (new, fresh, correction))
            states.append((z.copy(), logs.copy()))
        self._accept(z, logs, self._walk(proposal, z))
        return [*states, (z.copy(), logs.copy())]

    def _jump(self, proposal: Mixture, z: np.ndarray) -> Move:
        new = proposal.draw(len(z))
        return new, self._at(new), proposal.log_density(z) - proposal.log_density(new)

    def _walk(self, proposal: Mixture, z: np.ndarray) -> Move:
        new = z + proposal.steps(len(z))
        return new, self._at(new), np.zeros(len(z))

    def _accept(self, z: np.ndarray, logs: np.ndarray, move: Move, power: float = 1) -> np.ndarray:
        new, fresh, correction = move
        prior = 0.5 * ((z**2).sum(axis=1) - (new**2).sum(axis=1))
        with np.errstate(invalid="ignore"):
            log_ratio = power * (fresh - logs) + prior + correction
            taken = -self._rng.exponential(size=len(z)) < log_ratio
        z[taken], logs[taken] = new[taken], fresh[taken]
        return taken

    def _has_added_particles(self, z: np.ndarray, power: float) -> bool:
        """Doubles them while estimates are noisy: a lucky one stalls a chain for many steps."""
        before = self._particles
        while before > 1:
            pairs = self._at(np.tile(z[self._rng.integers(len(z), size=_PROBES)], (2, 1)))
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(abs(pairs[:_PROBES] - pairs[_PROBES:]), nan=0, posinf=1e9)
            self._noise = float(np.quantile(gaps, 0.68) / np.sqrt(2))
            if power * self._noise <= _NOISE or self._particles >= self._most:
                break
            self._particles = min(2 * self._particles, self._most)
        return self._particles > before

    def _diagnosed(self, states: list[State], is_tempered: bool) -> Chains:
        z, logs = map(np.array, zip(*states, strict=True))
        each = np.moveaxis(units := ndtr(z), -1, 0)
        bulk = min(map(effective_size, each)) if is_tempered else 0.0
        tail = min(map(tail_effective_size, each)) if is_tempered else 0.0
        facts = self._particles, self._noise, self._spent
        return Chains(units, logs, bulk, tail, max(map(r_hat, each)), *facts)

    def _at(self, z: np.ndarray) -> np.ndarray:
        self._spent += len(z)
        return self._function(ndtr(z), self._particles)

    def _systematic_draws(self, count: int) -> np.ndarray:
        return (np.arange(count) + self._rng.random()) / count * (1 - 1e-12)


def _largest_rise(logs: np.ndarray, most: float) -> float:
    """The largest rise of the likelihood's power that keeps enough of the population effective."""

    def keeps_enough(rise: float) -> bool:
        return bool(1 / np.sum(softmax(rise * logs) ** 2) >= _KEPT_SHARE * np.isfinite(logs).sum())

    if keeps_enough(most):
        return most
    low, high = 1e-30, most
    for _ in range(20):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return low


def r_hat(draws: np.ndarray) -> float:
    """From draws by step and chain: the worse of that for their centre and for their tails."""
    spreads = (_variances(_scores(each)) for each in (draws, abs(draws - np.median(draws))))
    return max(float(np.sqrt(pooled / within)) if within else np.inf for within, pooled in spreads)


def effective_size(draws: np.ndarray) -> float:
    """That of the bulk, which decides how well the median is known."""
    return _effective_size(_scores(draws))


def tail_effective_size(draws: np.ndarray) -> float:
    """That of the worst of the outer quantiles."""
    return min(_effective_size(_halves(draws <= end)) for end in np.quantile(draws, _TAILS))


def _effective_size(halves: np.ndarray) -> float:
    within, pooled = _variances(halves)
    if not pooled:
        return 0.0
    length = len(halves)
    power = abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:length].mean(axis=1) / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    # Geyer's rule: sums of two neighbours are positive and fall, until noise takes over.
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(halves.size / max(2 * pairs[pairs > 0].sum() - 1, 1))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    return np.hstack([draws[:half], draws[-half:]], dtype=float)


def _scores(draws: np.ndarray) -> np.ndarray:
    halves = _halves(draws)
    return ndtri((rankdata(halves).reshape(halves.shape) - 0.375) / (halves.size + 0.25))


def _variances(scores: np.ndarray) -> tuple[float, float]:
    within = float(scores.var(axis=0, ddof=1).mean())
    return within, within * (1 - 1 / len(scores)) + float(scores.mean(axis=0).var(ddof=1))
