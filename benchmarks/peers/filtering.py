"""The particle filter on Consett's measles, against pypomp and a plain numba filter."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.table import Row
from benchmarks.timing import compare
from tests.sweeps.fits.local import between, posed
from tests.sweeps.fits.surveillance import CHECKS, CONSETT_BEST, consett
from tests.twins import filtering as twin

PARTICLES, REPEATS, TARGET = 5000, 8, 2


def ours(problem, seed):
    found, _ = problem.goal.observe(problem, [CONSETT_BEST], seed, PARTICLES)
    return found["log_likelihood"].item()


def pypomp_filter(reports):
    """With its quick, approximate binomials, in single precision, resampling as episweep does."""
    import jax
    import jax.numpy as jnp
    import pypomp
    from jax.scipy.special import gammaln
    from pypomp.random import fast_binomial

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * 38_000), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key)
        infected = fast_binomial(
            first, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / 38_000 * dt)
        )
        recovered = fast_binomial(second, X_["I"], -jnp.expm1(-2 * dt))
        return {
            "S": X_["S"] - infected,
            "I": X_["I"] + infected - recovered,
            "H": X_["H"] + recovered,
        }

    def dmeas(Y_, X_, theta_, covars, t):
        y, k, mean = Y_["reports"], 10.0, theta_["cases_fraction"] * X_["H"] + 1e-6
        constant = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return constant + k * jnp.log(k / (k + mean)) + y * jnp.log(mean / (k + mean))

    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": reports}, np.arange(1.0, len(reports) + 1)),
        theta=pypomp.PompParameters(CONSETT_BEST),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["H"],
    )

    def run(seed):
        model.pfilter(PARTICLES, key=jax.random.key(seed), thresh=0.5)
        return float(np.asarray(model.results_history[-1].logLiks).item())

    return run


def rows(rounds):
    if not CHECKS.exists():
        print("The particle filter's benchmark needs consett_1948.csv in ../shared/data/checks.")
        return
    with warnings.catch_warnings(action="ignore"):
        problem = posed(consett(CONSETT_BEST | {"beta": between(1, 9)}))
    reports = problem.goal.series[0].values
    rivals = {"pypomp": pypomp_filter(reports)}
    rivals["a plain numba filter"] = partial(twin.consett, reports, PARTICLES, **CONSETT_BEST)
    for name, rival in rivals.items():
        found = [[rival(0)], [ours(problem, 0)]]  # which compiles outside the timing

        def side(one, results, number):
            results += [one(1 + REPEATS * number + k) for k in range(REPEATS)]
            return REPEATS

        sides = map(partial, [side] * 2, (rival, partial(ours, problem)), found)
        comparison = compare(*sides, rounds)
        check = "mean log-likelihood {:.2f}, and episweep's {:.2f}".format(*np.mean(found, axis=1))
        yield Row(f"Consett's likelihood, {PARTICLES:,} particles", name, comparison, TARGET, check)
