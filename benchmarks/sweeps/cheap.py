"""Cheap points: one replica of 50 steps of chain-binomial each, on a grid of two parameters."""

import numpy as np

from episweep.kernels.models.chain_binomial import chain_binomial

STEPS = 50
CURVES, SUMMARIES = ("S", "I", "R", "C"), ("ended", "final_size", "peak", "peak_time")

_TIMES = np.arange(STEPS + 1.0)
_ENTROPY = np.random.PCG64()


def axes(rows, columns):
    return {
        "transmission": np.linspace(0.01, 0.05, rows).round(8).tolist(),
        "gamma": np.linspace(0.02, 0.2, columns).round(8).tolist(),
    }


def sweep(grid):
    return {"name": "cheap", "model": "chain-binomial", "t_max": STEPS, "parameters": grid}


def point(transmission, gamma):
    """What a peer calls for each point: episweep's own kernel, with no checks and no seeding."""
    p = chain_binomial.bind({"transmission": transmission, "gamma": gamma})
    S, I, R, C, ended = chain_binomial.function(p, _ENTROPY.random_raw((1, 4)), _TIMES).unchanged(
        STEPS
    )
    peak_time = I[0].argmax()
    return S[0], I[0], R[0], C[0], ended[0], C[0, -1] / p.N, I[0, peak_time] / p.N, peak_time


def same_size(ours, theirs):
    """Raises unless two samples of final sizes agree within five standard errors."""
    ours, theirs = np.ravel(ours), np.ravel(theirs)
    error = np.sqrt((ours.var() + theirs.var()) / len(ours))
    if ours.shape != theirs.shape or not abs(ours.mean() - theirs.mean()) < 5 * error:
        raise AssertionError(f"Mean final sizes differ: {ours.mean()} and {theirs.mean()}")
    return f"mean final size {theirs.mean():.3f}, and {ours.mean():.3f} in episweep"
