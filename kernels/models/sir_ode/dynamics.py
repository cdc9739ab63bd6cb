"""Solves the SIR equations by Taylor series, piece by piece between changes.

Each step expands S and I relative to their present values, in a unit of time set by the present
rates. So the error is relative however small a count is, and a step multiplies S or I by a fair
factor however fast the rates are: no input is stiff. The series also give the values between
steps, so the steps do not depend on what is recorded.
"""

from typing import Any

import numpy as np

from episweep.kernels.interface.runs import ALL, NO_LIMITS, Limits, OneCohort, Removal, Which
from episweep.kernels.toolkit.compiling import helper, kernel

_ORDER = 20
_TOLERANCE = 1e-14  # of a series' last terms
_LONGEST_STEP = 2.0  # in the step's own unit of time
_NOBODY = 1e-100  # a count that falls below this becomes 0, which bounds the number of steps
_SLOWEST_RATE = 1e-200

Counts = tuple[float, float, float, float]
"""S, I, R and C. All four are kept, since a small one would be inexact as a difference."""

# In a paused solution's state: the counts at the last pause; those where its step began, and when;
# how many times are recorded; whether I rises; and the peak since the last change, with its time.
PRESENT, BASE, BASE_TIME, RECORDED, RISING, PEAK, PEAK_TIME, IMMUNE, SERIES = 0, 4, *range(8, 15)
_S, _I, _R = range(PRESENT, PRESENT + 3)
ROOM = SERIES + 3 * (_ORDER + 1)


class Solution(OneCohort):
    """The one solution that all replicas share."""

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray) -> None:
        self._p, self._replicas, self._times = p, len(streams), np.require(times, float, ["C", "W"])
        self._curves, self._state = np.empty((4, len(times))), np.zeros(ROOM)
        self._state[PRESENT : PRESENT + 4] = p.N - p.initial, p.initial, 0, p.initial
        self._now, self._is_new, self._peak = 0.0, True, (-1.0, 0.0)

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        p, span = self._p, (self._is_new, self._now, until)
        _advance(p.beta, p.gamma, p.N, self._state, *span, self._times, self._curves)
        self._now, self._is_new = until, False
        return until

    def level(self, curve: int) -> np.ndarray:
        return self._state[PRESENT + curve].repeat(self._replicas)

    def change(self, p: Any, which: Which) -> None:
        self._p, self._peak, self._is_new = p, self._highest(), True

    def remove(self, removal: Removal) -> None:
        source = _S if removal.action == "immunise" else _I
        removed = removal.share * self._state[source]
        self._state[[source, _R, IMMUNE]] += -removed, removed, removed if source == _S else 0
        self.change(self._p, ALL)

    def outputs(self) -> tuple[np.ndarray, ...]:
        p, curves, (peak, peak_time) = self._p, self._curves, self._highest()
        ended = curves[1, -1] <= min(1, p.initial) / 2
        summaries = np.array([[peak / p.N], [peak_time], [ended]])
        return *curves[:, None].repeat(self._replicas, 1), *summaries.repeat(self._replicas, 1)

    def _highest(self) -> tuple[float, float]:
        latest = self._state[PEAK], self._state[PEAK_TIME]
        return latest if latest[0] > self._peak[0] else self._peak


@kernel("void(f8, f8, f8, f8[::1], b1, f8, f8, f8[::1], f8[:, ::1])")
def _advance(
    beta: float,
    gamma: float,
    N: float,
    state: np.ndarray,
    is_new: bool,
    start: float,
    stop: float,
    times: np.ndarray,
    curves: np.ndarray,
) -> None:
    """After a pause, the step that it cut short is retaken, unless rates or counts are new."""
    series, immune = state[SERIES:].reshape((3, _ORDER + 1)), state[IMMUNE]
    at = PRESENT if is_new else BASE
    counts = state[at], state[at + 1], state[at + 2], state[at + 3]
    now, recorded = start if is_new else state[BASE_TIME], int(state[RECORDED])
    growth = _growth(beta, gamma, N, counts, immune)
    rising = growth > 0 and counts[1] > 0 if is_new else state[RISING] > 0
    if is_new:
        state[PEAK], state[PEAK_TIME] = counts[1], start
    while True:
        state[BASE], state[BASE + 1], state[BASE + 2], state[BASE + 3] = counts
        state[BASE_TIME], state[RISING] = now, rising
        S, I = counts[0], counts[1]
        if I == 0 or (S == 0 and gamma == 0):
            unit, spread, force, growth, healing = np.inf, 0.0, 0.0, 0.0, 0.0
        else:
            spread, force = beta * (S / N), beta * (I / N) if S > 0 else 0.0
            unit = 1.0 / max(abs(growth) + force + np.sqrt(spread * force), _SLOWEST_RATE)
            spread, force, growth = spread * unit, force * unit, growth * unit
            healing = gamma * unit
        length = _expand(spread, force, growth, series)
        end = now + length * unit
        while recorded < len(times) and times[recorded] <= min(end, stop):
            values = _counts_at((times[recorded] - now) / unit, counts, healing, series)
            for curve in range(4):
                curves[curve, recorded] = min(values[curve], N)
            recorded += 1

        S, I, R, C = _counts_at(length, counts, healing, series)
        after = S if S > _NOBODY else 0.0, I if I > _NOBODY or rising else 0.0, R, C
        next_growth = _growth(beta, gamma, N, after, immune)
        if rising and next_growth <= 0 < gamma:
            turn = _turning_point(spread, growth, length, series)
            if now + turn * unit <= stop:
                rising = False
                state[PEAK] = min(_counts_at(turn, counts, healing, series)[1], N)
                state[PEAK_TIME] = now + turn * unit
        if stop <= end:
            break
        now, counts, growth = end, after, next_growth
    values = _counts_at((stop - now) / unit, counts, healing, series)
    for curve in range(4):
        state[PRESENT + curve] = min(values[curve], N)
    state[RECORDED] = recorded
    if rising:
        state[PEAK], state[PEAK_TIME] = state[PRESENT + 1], stop


@helper
def _growth(beta: float, gamma: float, N: float, counts: Counts, immune: float) -> float:
    """I′/I, from whichever of S and the rest is known more exactly."""
    S, rest = counts[0], counts[3] + immune
    return beta * (S / N) - gamma if rest > S else (beta - gamma) - beta * (rest / N)


@helper
def _expand(spread: float, force: float, growth: float, series: np.ndarray) -> float:
    """Fill in the series of s, i and ∫i, and return how far they hold.

    s and i are S and I over their present values: s′ = −force·s·i and
    i′ = (growth + spread·(s − 1))·i.
    """
    s, i, integral = series[0], series[1], series[2]
    s[0], i[0], integral[0] = 1.0, 1.0, 0.0
    for k in range(_ORDER):
        product = 0.0  # term k of (s − 1)·i
        for j in range(1, k + 1):
            product += s[j] * i[k - j]
        share = 1.0 / (k + 1)
        s[k + 1] = -force * (product + i[k]) * share
        i[k + 1] = (growth * i[k] + spread * product) * share
        integral[k + 1] = i[k] * share
    last_terms = abs(s[-1]) + abs(i[-1]) + abs(s[-2]) + abs(i[-2])
    length, error = _LONGEST_STEP, last_terms * _LONGEST_STEP**_ORDER
    while error > _TOLERANCE:
        length, error = length * 0.875, error * 0.08  # 0.875 to the power _ORDER − 1
    return length


@helper
def _counts_at(x: float, counts: Counts, healing: float, series: np.ndarray) -> Counts:
    s, i, integral = 0.0, 0.0, 0.0  # their changes since the start of the step
    for k in range(_ORDER, 0, -1):
        s, i = (s + series[0, k]) * x, (i + series[1, k]) * x
        integral = (integral + series[2, k]) * x
    S, I, R, C = counts
    return S + S * s, I + I * i, R + I * healing * integral, C - S * s


@helper
def _turning_point(spread: float, growth: float, length: float, series: np.ndarray) -> float:
    """Where in the step I stops rising, by bisection."""
    x = 0.0
    for _ in range(52):
        length *= 0.5
        s = 0.0
        for k in range(_ORDER, 0, -1):
            s = (s + series[0, k]) * (x + length)
        if growth + spread * s > 0:
            x += length
    return x
