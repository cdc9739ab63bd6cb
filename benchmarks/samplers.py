"""Three ways to a posterior: `python -m benchmarks.samplers`.

Each gives the 95% interval of beta for Consett's measles, from several seeds. The less the ends
vary between seeds, the better the way.
"""

import warnings

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.timing import environment, print_row
from episweep.analysis.calibration.particle_mcmc import Sampler
from episweep.sweeps.fits.space import values_at
from tests.sweeps.fits.local import posed
from tests.sweeps.fits.surveillance import CONSETT_BEST, CONSETT_BOUNDS, consett
from tests.sweeps.fits.test_coverage import on_two_cores

BUDGET, PARTICLES, SEEDS = 10_000, 128, range(4)


def random_walk(estimate, start, rng):
    """One adaptive chain of particle MCMC, which is even given the best point to start from."""
    z, height, chain, root = start, estimate(ndtr(start[None]))[0], [], 0.05 * np.eye(3)
    for step in range(BUDGET):
        if step % 250 == 249:
            root = np.linalg.cholesky(2.38**2 / 3 * np.cov(np.transpose(chain)) + 1e-6 * np.eye(3))
        new = z + root @ rng.standard_normal(3)
        fresh = estimate(ndtr(new[None]))[0]
        if np.log(rng.random()) < fresh - height + (z @ z - new @ new) / 2:
            z, height = new, fresh
        chain.append(z)
    return ndtr(chain[BUDGET // 5 :])


def tempering(estimate, _, rng):
    z = rng.standard_normal((BUDGET // 30, 3))
    sampler = Sampler(lambda units, _: estimate(units), 3, (1, 1), 10 * BUDGET, rng)
    return ndtr(sampler.tempered(z, estimate(ndtr(z)))[0])


def both(estimate, _, rng):
    sampler = Sampler(lambda units, _: estimate(units), 3, (1, 1), 2 * BUDGET, rng)
    return sampler.sample().units.reshape(-1, 3)


def interval(way, seed):
    warnings.simplefilter("ignore")
    problem, spent = posed(consett(CONSETT_BOUNDS)), [0]

    def estimate(units):
        rows = [values_at(problem.space, each) for each in units]
        found, _ = problem.goal.observe(problem, rows, seed, PARTICLES, first=spent[0])
        spent[0] += len(rows)
        return found["log_likelihood"][:, 0]

    start = ndtri([each.unit_of(CONSETT_BEST[name]) for name, each in problem.space.items()])
    units = way(estimate, start, np.random.default_rng(seed))
    return [
        *(values_at(problem.space, u)["beta"] for u in np.quantile(units, [0.025, 0.975], 0)),
        *spent,
    ]


def main():
    print_row("Way", "Filters", "Lower end", "Upper end")
    print_row(*["---"] * 4)
    ways = {"One random walk": random_walk, "Tempering alone": tempering, "Both, as built": both}
    for name, way in ways.items():
        *ends, spent = np.transpose(on_two_cores(interval, [way] * len(SEEDS), SEEDS))
        print_row(name, f"{spent.mean():,.0f}", *(f"{min(e):.1f} to {max(e):.1f}" for e in ends))
    print(f"\n{environment('numba', 'numpy')}")


if __name__ == "__main__":
    main()
