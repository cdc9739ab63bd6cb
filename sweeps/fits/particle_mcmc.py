"""The best parameters and their intervals by (particle) MCMC, where there is a likelihood."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from episweep.analysis.calibration.particle_mcmc import CHAINS, CONVERGENCE, Chains, Sampler
from episweep.errors import RunFailed
from episweep.kernels.interface.calling import Outputs
from episweep.sweeps.fits.intervals import Intervals, of_samples
from episweep.sweeps.fits.problem import Candidate, Candidates, Problem
from episweep.sweeps.fits.space import values_at

log = logging.getLogger("episweep")

_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 4096
_BUDGET = 200_000  # estimates of the likelihood
_SAMPLES = 2000
_FINALS = ((64, 2), (16, 8), (4, 32))  # in each round: finalists, and the estimates of each
_MISSED_MODE = 5  # in log-likelihood
_COLLAPSED = 2  # effective particles
_REPORT_EVERY = 10  # seconds

Filter = Callable[..., tuple[Outputs, list[str]]]
"""`ObservedGoal.observe`, with its problem."""
Namer = Callable[[int], str]
"""Names an observation by its number."""


def by_mcmc(
    problem: Problem, leaders: Candidates, observe: Filter, named: Namer, is_filtered: bool
) -> tuple[Candidate, Intervals]:
    """`leaders` are the best trials. They would show a mode that the posterior has missed."""
    chains, space = _sampled(problem, observe, is_filtered), problem.space
    units, logs = chains.units.reshape(-1, len(space)), chains.log_likelihood.ravel()
    _, firsts = np.unique(units, axis=0, return_index=True)
    ranked = firsts[np.argsort(-logs[firsts], kind="stable")]
    highest = partial(_highest, problem, observe, chains.particles)
    best, height = highest([values_at(space, units[k]) for k in ranked])
    rival, other = highest(leaders) if leaders else (best, height)
    best = rival if other > height else best
    places = chains.thinned(_SAMPLES)
    rows = [values_at(space, each) for each in chains.units[places]]
    refusal = _refusal(problem, chains, best, observe, named)
    if not refusal and other > height + _MISSED_MODE:
        refusal = "a trial matches far better than any sample, so the posterior has missed a mode"
    method, how = "particle-mcmc", f"particle MCMC, with {chains.particles:,} particles"
    if not is_filtered:
        method, how = "mcmc", "MCMC on the likelihood"
    found = of_samples(space, rows, method, f"{how}: {CHAINS} chains, {_figures(chains)}")
    each = zip(space.items(), np.moveaxis(chains.units, -1, 0), strict=True)
    found = found.in_chains({name: d.values_at(own.T) for (name, d), own in each}, *places[::-1])
    facts = ("effective_size", "tail_effective_size", "r_hat", "particles", "noise", "evaluations")
    found.diagnostics.update({name: getattr(chains, name) for name in facts}, converged=not refusal)
    return Candidate(best, {}), found.refused(refusal) if refusal else found


def log_mean(logs: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, over the last dimension."""
    return logsumexp(logs, axis=-1) - math.log(logs.shape[-1])


def collapse_in(named: Namer, fewest: np.ndarray, worst: np.ndarray) -> str:
    """Where the filter collapses, if it does in most of its repeats at one point."""
    if np.median(fewest) >= _COLLAPSED:
        return ""
    where = named(int(np.bincount(worst[fewest < _COLLAPSED].astype(int)).argmax()))
    return f"the filter collapses at {where}, which hardly any particle can explain"


def _sampled(problem: Problem, observe: Filter, is_filtered: bool) -> Chains:
    seed, spent, due = problem.seed_for("posterior"), 0, time.monotonic() + _REPORT_EVERY

    def log_likelihood(units: np.ndarray, particles: int) -> np.ndarray:
        nonlocal spent, due
        candidates = [values_at(problem.space, each) for each in units]
        found, _ = observe(candidates, seed, particles, first=spent)
        spent += len(units)
        if time.monotonic() > due:
            due = time.monotonic() + _REPORT_EVERY
            log.info(f"Posterior: {spent:,} estimates of the likelihood so far.")
        return found["log_likelihood"][:, 0]

    given = problem.definition.particles if is_filtered else 1
    particles = (given, given) if given else (_FEWEST_PARTICLES, _MOST_PARTICLES)
    budget, rng = problem.definition.uncertainty.simulations or _BUDGET, np.random.default_rng(seed)
    if not (chains := Sampler(log_likelihood, len(problem.space), particles, budget, rng).sample()):
        raise RunFailed("The likelihood fails almost everywhere within the bounds. Narrow them.")
    return chains


def _highest(
    problem: Problem, observe: Filter, particles: int, finalists: Candidates
) -> tuple[dict[str, Any], float]:
    """The highest of many noisy estimates is partly luck, so the best are estimated again."""
    for count, repeats in _FINALS if particles > 1 else _FINALS[:1]:
        seed, finalists = problem.seed_for(f"final {count}"), finalists[:count]
        logs = log_mean(observe(finalists, seed, particles, repeats)[0]["log_likelihood"])
        finalists = [finalists[k] for k in np.argsort(-logs, kind="stable")]
    return finalists[0], float(logs.max())


def _figures(chains: Chains) -> str:
    return (
        f"{chains.effective_size:,.0f} effective samples ({chains.tail_effective_size:,.0f} in the "
        f"tails), R-hat {chains.r_hat:.3f}"
    )


def _refusal(
    problem: Problem, chains: Chains, best: dict[str, Any], observe: Filter, named: Namer
) -> str:
    if chains.particles > 1:
        found, _ = observe([best], problem.seed_for("collapse"), chains.particles, 9)
        collapse = collapse_in(named, found["fewest"][0], found["worst"][0])
        if collapse and not (chains.has_converged and found["fewest"].any()):
            return f"{collapse}. Check that value, or allow more noise"
    if chains.has_converged:
        return ""
    return (
        f"the chains have not converged, which takes {CONVERGENCE}. They have {_figures(chains)}. "
        "Fix a parameter, narrow the bounds, or raise uncertainty.simulations"
    )
