"""The best parameters and their intervals, for a model whose likelihood can be computed."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from episweep.analysis.calibration.sampling import AGREEMENT, CHAINS, ENOUGH, Chains, Sampler
from episweep.errors import RunFailed
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.intervals import Intervals, of_samples
from episweep.sweeps.fits.problems.objective import Candidate
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.problems.space import values_at

log = logging.getLogger("episweep")

_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 4096
_BUDGET = 60_000  # estimates of the likelihood
_SAMPLES = 2000
_HEATS = ((64, 2), (16, 8), (4, 32))  # finalists, and the estimates of each
_MISSED_MODE = 5  # in log-likelihood
_COLLAPSED = 2  # effective particles
_REPORT_EVERY = 10  # seconds


def by_likelihood(
    problem: Problem, leaders: Sequence[dict[str, Any]], run: Runner
) -> tuple[Candidate, Intervals]:
    """`leaders` are the best trials. They would show a mode that the posterior has missed."""
    chains, space = _sampled(problem, run), problem.space
    units, logs = chains.units.reshape(-1, len(space)), chains.log_likelihood.ravel()
    _, firsts = np.unique(units, axis=0, return_index=True)
    finalists = [
        values_at(space, units[k]) for k in firsts[np.argsort(-logs[firsts], kind="stable")]
    ]
    best, height = _highest(problem, finalists, run, chains.particles)
    rival, other = (
        _highest(problem, list(leaders), run, chains.particles) if leaders else (best, height)
    )
    best = rival if other > height else best
    every = np.linspace(0, len(units) - 1, min(len(units), _SAMPLES)).round().astype(int)
    rows = [values_at(space, each) for each in units[every]]
    refusal = _refusal(problem, chains, best, run)
    if not refusal and other > height + _MISSED_MODE:
        refusal = "a trial matches far better than any sample, so the posterior has missed a mode"
    exact = problem.model.deterministic
    how = (
        "MCMC on the likelihood" if exact else f"particle MCMC, with {chains.particles:,} particles"
    )
    words = (
        f"Intervals by {how}: {CHAINS} chains, {chains.effective_size:,.0f} effective samples, "
        f"R-hat {chains.r_hat:.3f}."
    )
    facts = ("effective_size", "r_hat", "particles", "noise", "evaluations")
    diagnostics = {name: getattr(chains, name) for name in facts} | {"converged": not refusal}
    found = of_samples(space, rows, "mcmc" if exact else "particle-mcmc", words, diagnostics)
    return Candidate(best, {}), found.refused(refusal) if refusal else found


def log_mean(logs: np.ndarray) -> np.ndarray:
    """Of likelihoods, over the last dimension."""
    return logsumexp(logs, axis=-1) - math.log(logs.shape[-1])


def collapse_in(goal: ObservedGoal, fewest: np.ndarray, worst: np.ndarray) -> str:
    """For repeats of the filter at one point. Empty unless it mostly collapses."""
    if np.median(fewest) >= _COLLAPSED:
        return ""
    where = goal.named(int(np.bincount(worst[fewest < _COLLAPSED].astype(int)).argmax()))
    return f"the filter collapses at {where}, which hardly any particle can explain"


def _sampled(problem: Problem, run: Runner) -> Chains:
    seed, spent, due = problem.seed_for("posterior"), 0, time.monotonic() + _REPORT_EVERY

    def log_likelihood(units: np.ndarray, particles: int) -> np.ndarray:
        nonlocal spent, due
        candidates = [values_at(problem.space, each) for each in units]
        found, _ = problem.observe(run, candidates, seed, particles, first=spent)
        spent += len(units)
        if time.monotonic() > due:
            due = time.monotonic() + _REPORT_EVERY
            log.info(f"Posterior: {spent:,} estimates of the likelihood so far.")
        return found["log_likelihood"][:, 0]

    given = 1 if problem.model.deterministic else problem.definition.particles
    particles = (given, given) if given else (_FEWEST_PARTICLES, _MOST_PARTICLES)
    budget, rng = problem.definition.uncertainty.simulations or _BUDGET, np.random.default_rng(seed)
    if not (chains := Sampler(log_likelihood, len(problem.space), particles, budget, rng).sample()):
        raise RunFailed("The likelihood fails almost everywhere within the bounds. Narrow them.")
    return chains


def _highest(
    problem: Problem, finalists: list[dict[str, Any]], run: Runner, particles: int
) -> tuple[dict[str, Any], float]:
    """The highest of many noisy estimates is partly luck, so the best are estimated again."""
    for count, repeats in _HEATS[:1] if problem.model.deterministic else _HEATS:
        seed, finalists = problem.seed_for(f"final {count}"), finalists[:count]
        logs = log_mean(
            problem.observe(run, finalists, seed, particles, repeats)[0]["log_likelihood"]
        )
        finalists = [finalists[k] for k in np.argsort(-logs, kind="stable")]
    return finalists[0], float(logs.max())


def _refusal(problem: Problem, chains: Chains, best: dict[str, Any], run: Runner) -> str:
    if not problem.model.deterministic:
        found, _ = problem.observe(run, [best], problem.seed_for("collapse"), chains.particles, 9)
        collapse = collapse_in(problem.observed, found["fewest"][0], found["worst"][0])
        if collapse and not (chains.has_converged and found["fewest"].any()):
            return f"{collapse}. Check that value, or allow more noise"
    if chains.has_converged:
        return ""
    return (
        f"the chains have not converged, which takes {ENOUGH} effective samples and an R-hat of at "
        f"most {AGREEMENT}. Fix a parameter, narrow the bounds, or raise uncertainty.simulations"
    )
