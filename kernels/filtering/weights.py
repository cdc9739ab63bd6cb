"""The particles' weights: how well each explains a report, and which of them go on."""

import numpy as np

from episweep.kernels.filtering.series import FLOOR
from episweep.kernels.random.xoshiro import keep, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exponential import decay
from episweep.kernels.toolkit.logarithm import log

POISSON, NEGATIVE_BINOMIAL, NORMAL = range(3)


@kernel("void(f8[:, ::1], i8[::1], f8[::1], f8[::1])")
def add(sums: np.ndarray, rows: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> None:
    for k in range(len(rows)):
        row, weight = sums[rows[k]], weights[k]
        for i in range(len(levels)):
            row[i] += weight * levels[i]


@kernel("UniTuple(f8, 2)(i8, f8, f8, f8, f8[::1], f8[::1], f8[::1])")
def weigh(
    noise: int,
    report: float,
    fraction: float,
    spread: float,
    sums: np.ndarray,
    logs: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, float]:
    """Updates the weights, which sum to 1, and their logarithms.

    Returns the log of the report's chance, less what depends on no particle; and the effective
    number of particles, which is 0 if cases are reported and none of them expects any.
    """
    if noise == NORMAL:
        for i in range(len(logs)):
            logs[i] -= 0.5 * ((report - fraction * sums[i]) / spread) ** 2
    elif noise == POISSON:
        for i in range(len(logs)):
            mean = max(fraction * sums[i], 0.0) + FLOOR
            logs[i] += report * log(mean) - mean
    else:
        for i in range(len(logs)):
            mean = max(fraction * sums[i], 0.0) + FLOOR
            logs[i] += report * log(mean) - (report + spread) * log(1.0 + mean / spread)
    top, hopeful = -np.inf, 0
    for i in range(len(logs)):
        top = max(top, logs[i])
        hopeful += fraction * sums[i] > FLOOR
    for i in range(len(logs)):
        weights[i] = decay(top - logs[i])
    total = squares = 0.0
    for i in range(len(logs)):
        total, squares = total + weights[i], squares + weights[i] * weights[i]
    gain = top + log(total)
    for i in range(len(logs)):
        logs[i], weights[i] = logs[i] - gain, weights[i] / total
    is_possible = hopeful > 0 or report == 0 or noise == NORMAL
    return gain, total * total / squares * is_possible


@kernel("void(u8[::1], f8[::1], i8[::1])")
def resample(stream: np.ndarray, weights: np.ndarray, parents: np.ndarray) -> None:
    """Systematically: evenly spaced marks on the weights' running sum, from one uniform."""
    rng, offset = uniform(seeded(stream))
    keep(rng, stream)
    parent, reached = 0, weights[0]
    for i in range(len(parents)):
        while reached * len(parents) <= i + offset and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[i] = parent
