"""Exact draws: counts in a time that does not grow with their mean, directions and samples.

Small means invert the distribution function. Large ones use Hörmann's transformed rejection
(BTRS and PTRS, 1993), with the acceptance tests arranged so that no large terms cancel. Counts
are whole floats: a number of trials may then pass 2⁶³, as long as the mean is below 2⁵².
"""

import numpy as np
from numba import int64, uint64

from episweep.kernels.random.xoshiro import State, below, uniform, word
from episweep.kernels.toolkit import LANES
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.exp_log import chance_of, decay, hazard, log, odds_of

_INVERT_BELOW = 16.0  # another mean gives other numbers; rejection is valid from 10 on
_HALF_LOG_2_PI = 0.9189385332046728
_SMALLEST_TERM = 1e-30
ROOM = 6 * LANES
# Parts of one work array: with fixed offsets, the compiler can see that they do not overlap.
TRIALS, HAZARD, COUNT, _REST, _TERM, _ODDS = range(0, ROOM, LANES)

_INVERT_LANES_BELOW = 64.0  # trials · hazard; another value gives other numbers
_TERMS_A_PASS, _MOST_TERMS = 4, 160
_RECIPROCALS = 1 / np.maximum(np.arange(_MOST_TERMS + _TERMS_A_PASS + 1), 1)
_ONE = np.uint64(0x3FF0000000000000)


@helper
def binomial(rng: State, trials: float, chance: float) -> tuple[State, float]:
    """The number of successes in a whole number of trials."""
    rare = min(chance, 1.0 - chance)
    if trials * rare < _INVERT_BELOW:
        rng, count = _binomial_by_inversion(rng, trials, rare)
    else:
        rng, count = _binomial_by_rejection(rng, trials, rare)
    return rng, trials - count if chance > 0.5 else count


@helper
def poisson(rng: State, mean: float) -> tuple[State, float]:
    """A Poisson count."""
    if mean >= _INVERT_BELOW:
        return _poisson_by_rejection(rng, mean)
    while True:
        rng, u = uniform(rng)
        count = _invert(u, decay(mean), mean, 0.0)
        if count >= 0:
            return rng, count


@helper
def gamma(rng: State, shape: float) -> tuple[State, float]:
    """A gamma variate of scale 1, by the method of Marsaglia and Tsang."""
    factor = 1.0
    if shape < 1:
        rng, u = uniform(rng)
        shape, factor = shape + 1.0, decay(-log(1.0 - u) / shape)
    d = shape - 1 / 3
    while True:
        rng, x = _normal(rng)
        rng, u = uniform(rng)
        y = x / np.sqrt(9.0 * d)
        if y <= -1:
            continue
        # Their bound is 3·d times the series of log(1 + y) from its fourth term on.
        rest = (y * y) * (y * y) * (y * (1 / 5 - y * (1 / 6)) - 1 / 4)
        if abs(y) > 1e-3:
            rest = _log_ratio(1.0, y) - y * (1.0 - y * (1 / 2 - y * (1 / 3)))
        if log(1.0 - u) <= 3.0 * d * rest:
            return rng, factor * d * ((1.0 + y) * (1.0 + y) * (1.0 + y))


@helper
def _normal(rng: State) -> tuple[State, float]:
    """By the polar method."""
    while True:
        rng, a = uniform(rng)
        rng, b = uniform(rng)
        x, y = 2 * a - 1, 2 * b - 1
        square = x * x + y * y
        if 0 < square < 1:
            return rng, x * np.sqrt(-2.0 * log(square) / square)


@helper
def draw_direction(rng: State, velocity: np.ndarray, agent: int, speed: float) -> State:
    """Give an agent a uniform direction. Sine and cosine would differ between machines."""
    while True:
        rng, a = uniform(rng)
        rng, b = uniform(rng)
        x, y = 2 * a - 1, 2 * b - 1
        if 0 < x * x + y * y < 1:
            scale = speed / np.sqrt(x * x + y * y)
            velocity[0, agent], velocity[1, agent] = x * scale, y * scale
            return rng


@helper
def choose(rng: State, agents: np.ndarray, count: int) -> State:
    """Fill `agents` with all their numbers, the first `count` being a uniform choice."""
    for i in range(agents.size):
        agents[i] = i
    for i in range(count):
        rng, offset = below(rng, agents.size - i)
        j = i + int64(offset)
        agents[i], agents[j] = agents[j], agents[i]
    return rng


@helper
def _binomial_by_inversion(rng: State, n: float, p: float) -> tuple[State, float]:
    rng, u = uniform(rng)
    if u < 1.0 - n * p:  # which is at most the chance of none
        return rng, 0.0
    odds, none = p / (1.0 - p), decay(n * hazard(p))
    while True:
        count = _invert(u, none, (n + 1.0) * odds, odds)
        if 0 <= count <= n:
            return rng, count
        rng, u = uniform(rng)


@helper
def _invert(u: float, term: float, a: float, b: float) -> float:
    """The u-quantile of the law with P(0) = term and P(k) = P(k − 1)·(a/k − b).

    It is −1 if rounding left the sum of all terms short of u.
    """
    count = 0.0
    while u >= term:
        if term < _SMALLEST_TERM:
            return -1.0
        u -= term
        count += 1.0
        term *= a / count - b
    return count


@helper
def _binomial_by_rejection(rng: State, n: float, p: float) -> tuple[State, float]:
    variance = n * p * (1.0 - p)
    deviation = np.sqrt(variance)
    b = 1.15 + 2.53 * deviation
    a = (0.01 * p - 0.0873) + 0.0248 * b
    mode = np.floor((n + 1.0) * p)
    centre = (n * p - mode) + 0.5
    while True:
        rng, u, margin, v = _point(rng)
        shift = np.floor((a * (2.0 / margin) + b) * u + centre)
        if margin >= 0.07 and (0.92 - v) * b >= 4.2:
            return rng, mode + shift
        if -mode <= shift <= n - mode:
            square = margin * margin
            height = log(v * square * (2.83 * b + 5.1) * deviation / ((a + b * square) * b))
            normal, error = normal_bounds(abs(shift), variance)
            if height < normal - error or (
                height <= normal + error and height <= _log_share(n, p, mode, shift)
            ):
                return rng, mode + shift


@helper
def _log_share(n: float, p: float, mode: float, shift: float) -> float:
    """A binomial's log P(mode + shift)/P(mode).

    Every logarithm depends on `shift`. Otherwise the compiler would move it out of the caller's
    loop, and every draw would pay for what few need.
    """
    k = mode + shift
    tilt = log((n - k + 1.0) * p / ((k + 1.0) * (1.0 - p)))
    return shift * tilt + _log_rise(k, -shift) + _log_rise(n - k, shift)


@helper
def normal_bounds(distance: float, variance: float) -> tuple[float, float]:
    """A binomial's log P(mode ± distance)/P(mode) by the normal law, and a bound on the error.

    The bound is that of Kachitvichyanukul and Schmeiser (1988).
    """
    scaled = distance / variance
    error = scaled * (((distance * (1 / 3) + 0.625) * distance + 1 / 6) / variance + 0.5)
    return -0.5 * distance * scaled, error if distance < 0.5 * variance - 1.0 else np.inf


@helper
def _poisson_by_rejection(rng: State, mean: float) -> tuple[State, float]:
    deviation = np.sqrt(mean)
    b = 0.931 + 2.53 * deviation
    a = 0.02483 * b - 0.059
    mode = np.floor(mean)
    while True:
        rng, u, margin, v = _point(rng)
        count = mode + np.floor((a * (2.0 / margin) + b) * u + (mean - mode + 0.43))
        if margin >= 0.07 and (0.9277 - v) * (b - 2.0) >= 3.6224:
            return rng, count
        if count < 0 or (margin < 0.013 and v > margin):
            continue
        height = log(v * (1.1239 + 1.1328 / (b - 3.4)) * deviation / (a / (margin * margin) + b))
        excess = count + 1.0 - mean
        peak = _HALF_LOG_2_PI + _stirling_error(count)
        if height <= excess - (count + 0.5) * _log_ratio(mean, excess) - peak:
            return rng, count


@helper
def _point(rng: State) -> tuple[State, float, float, float]:
    """u in (−½, ½), its distance from the nearer end, and v in (0, 1]."""
    rng, u = uniform(rng)
    rng, v = uniform(rng)
    u = (u - 0.5) + 2.0**-54
    return rng, u, 0.5 - abs(u), 1.0 - v


@helper
def _log_rise(k: float, shift: float) -> float:
    """log((k + shift)! / k!) − shift · log(k + 1)."""
    leading = (k + shift + 0.5) * _log_ratio(k + 1.0, shift) - shift
    return leading + (_stirling_error(k + shift) - _stirling_error(k))


@helper
def _log_ratio(base: float, shift: float) -> float:
    """log((base + shift) / base), accurate for a small shift too."""
    return -hazard(-shift / base) if abs(shift) < 0.28 * base else log((base + shift) / base)


@helper
def _stirling_error(k: float) -> float:
    """log(k!) − (k + ½)·log(k + 1) + (k + 1) − ½·log(2π)."""
    if k < 16.0:
        factorial = 1.0
        for factor in range(2, int(k) + 1):
            factorial *= factor
        return log(factorial) - (k + 0.5) * log(k + 1.0) + (k + 1.0) - _HALF_LOG_2_PI
    x = 1.0 / (k + 1.0)
    z = x * x
    return x * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680))))


@helper
def binomials(streams: np.ndarray, work: np.ndarray, lanes: int) -> None:
    """The COUNT of successes in each lane's TRIALS, at the chance 1 − exp(−HAZARD).

    Lanes are replicas that are drawn side by side, in loops that the compiler vectorises. `streams`
    holds the first word of every lane, then the second, and so on. A lane takes from its stream
    only what its own draw needs, so its numbers depend on neither the others nor the processor.
    """
    small = large = 0
    for i in range(lanes):
        mean = work[TRIALS + i] * work[HAZARD + i]
        work[COUNT + i] = 0.0
        small += (mean > 0) & (mean < _INVERT_LANES_BELOW)
        large += mean >= _INVERT_LANES_BELOW
    if small:
        large += _invert_lanes(streams, work, lanes)
    for i in range(lanes * (large > 0)):
        trials, hazard = work[TRIALS + i], work[HAZARD + i]
        if trials * hazard >= _INVERT_LANES_BELOW or (small and work[_REST + i] >= 0):
            rng, work[COUNT + i] = binomial(_stream(streams, i), trials, chance_of(hazard))
            _save_lane(rng, streams, i)


@helper
def _invert_lanes(streams: np.ndarray, work: np.ndarray, lanes: int) -> int:
    """Subtracts term after term from a uniform. Returns how many lanes are still undecided."""
    pending = 0
    for i in range(lanes):
        hazard = work[HAZARD + i]
        mean = work[TRIALS + i] * hazard
        is_small = (mean > 0) & (mean < _INVERT_LANES_BELOW)
        old = _stream(streams, i)
        new, bits = word(old)
        mask = uint64(0) - uint64(is_small)
        for k in range(4):
            streams[k * LANES + i] = (new[k] & mask) | (old[k] & ~mask)
        u = np.uint64((bits >> uint64(12)) | _ONE).view(np.float64) - 1.0
        none = decay(min(mean, _INVERT_LANES_BELOW))
        work[_REST + i] = rest = u - none if is_small else -1.0
        work[_TERM + i] = none if rest >= 0 else 0.0
        pending += rest >= 0
    for i in range(lanes * (pending > 0)):
        work[_ODDS + i] = odds_of(min(work[HAZARD + i], _INVERT_LANES_BELOW))
    done = 0
    while pending and done < _MOST_TERMS:
        pending = 0
        for i in range(lanes):
            rest, term, count = work[_REST + i], work[_TERM + i], work[COUNT + i]
            odds, left = work[_ODDS + i], work[TRIALS + i] - done
            for k in range(_TERMS_A_PASS):
                count += 1.0 if rest >= 0 else 0.0
                term *= (left - k) * (odds * _RECIPROCALS[uint64(done + k + 1)])
                rest -= term
            work[_REST + i], work[COUNT + i] = rest, count
            work[_TERM + i] = term if rest >= 0 else 0.0  # subnormal numbers would be slow
            pending += rest >= 0
        done += _TERMS_A_PASS
    return pending


@helper
def _stream(streams: np.ndarray, i: int) -> tuple[int, int, int, int]:
    return streams[i], streams[LANES + i], streams[2 * LANES + i], streams[3 * LANES + i]


@helper
def _save_lane(rng: tuple[int, int, int, int], streams: np.ndarray, i: int) -> None:
    streams[i], streams[LANES + i], streams[2 * LANES + i], streams[3 * LANES + i] = rng
