"""The `brownian` epidemic, step by step.

Small crowds are searched by the sieve and large ones by bins. Both meet pairs in the order of the
all-pairs loop, so the choice does not change a bit.
"""

import numpy as np
from numba import uint64

from episweep.kernels.models.brownian.bins import (
    BINS,
    Bins,
    meet_by_bins,
    trail_by_bins,
)
from episweep.kernels.models.brownian.crowd import (
    CASES,
    CROWD,
    DIRECT,
    ENDED,
    IMMUNE,
    INDIRECT,
    Crowd,
    toggle,
)
from episweep.kernels.models.brownian.motion import move, place, reorient
from episweep.kernels.models.brownian.sieve import SIEVE, meet_by_sieve, trail_by_sieve
from episweep.kernels.random.distributions import aim, choose
from episweep.kernels.random.xoshiro import keep, seeded
from episweep.kernels.toolkit.agents import INFECTIOUS, RECOVERED, SUSCEPTIBLE, repeat_step
from episweep.kernels.toolkit.compiling import helper, kernel
from episweep.kernels.toolkit.limits import LIMITS, is_at_a_limit

_STRETCH = 32  # positions of a tail that are searched as one box

Rules = tuple[float, float, float, int, int, bool]
"""L, diameter and dt times the pace; the steps that a case lasts, and between turns; and whether
discs move on once they can infect nobody."""
_RULES = "Tuple((f8, f8, f8, i8, i8, b1))"


@kernel(f"b1({CROWD}, i4[::1], i8[::1], f8, f8, f8, i8, i4[:, :, ::1], i8)")
def start(
    arrays: tuple[np.ndarray, ...],
    cells: np.ndarray,
    found: np.ndarray,
    L: float,
    diameter: float,
    speed: float,
    initial: int,
    counts: np.ndarray,
    replica: int,
) -> bool:
    words, position, velocity, health, susceptible, cases, infected_at, tally = arrays
    rng, placed = place(seeded(words), L, diameter, position, cells, found)
    susceptible[:], tally[:], health[:] = 0, 0, SUSCEPTIBLE
    for agent in range(health.size):
        rng = aim(rng, velocity, agent, speed)
        toggle(susceptible, agent)
    keep(choose(rng, cases, initial), words)
    for case in range(initial):
        health[cases[case]], infected_at[case] = INFECTIOUS, 0
        toggle(susceptible, cases[case])
    tally[CASES] = initial
    _record(counts, replica, 0, health.size, tally)
    return placed


def _advance(
    arrays: tuple[np.ndarray, ...],
    tails: np.ndarray,
    rules: Rules,
    counts: np.ndarray,
    replica: int,
    now: int,
    stop: int,
    limits: np.ndarray,
    sieve: np.ndarray | None,
    bins: Bins | None,
) -> int:
    """One of `sieve` and `bins` is None, and numba compiles only the other's search."""
    crowd = Crowd(*arrays)
    words, position, velocity, health, _, cases, infected_at, tally = crowd
    L, diameter, dt, duration, turn_every, watched = rules
    length = tails.shape[1]
    _end_cases(crowd, now, duration)  # which tau may have cut short
    for step in range(now + 1, stop + 1):
        first, last = tally[ENDED], tally[CASES]
        if (first < last and last + tally[IMMUNE] < health.size) or watched:
            for case in range(first, last if length else first):
                slot = uint64(step - 1 - infected_at[uint64(case)]) % uint64(length)
                for axis in range(2):
                    tails[uint64(case), slot, axis] = position[axis, uint64(cases[uint64(case)])]
            move(position, velocity, dt, diameter / 2, L - diameter / 2)
            if sieve is not None:
                meet_by_sieve(crowd, L, diameter, sieve)
            if bins is not None:
                meet_by_bins(crowd, L, diameter, bins)
            touched = tally[CASES]
            for case in range(first, last if length else first):
                grown = min(length, step - infected_at[case])
                for slot in range(0, grown, _STRETCH):
                    stretch = tails[case, slot : min(slot + _STRETCH, grown)]
                    if sieve is not None:
                        trail_by_sieve(crowd, L, diameter, sieve, stretch)
                    if bins is not None:
                        trail_by_bins(crowd, L, diameter, bins, stretch)
            tally[DIRECT] += touched - last
            tally[INDIRECT] += tally[CASES] - touched
            if turn_every and step % turn_every == 0:
                keep(reorient(seeded(words), velocity), words)
        for case in range(last, tally[CASES]):
            health[cases[case]], infected_at[case] = INFECTIOUS, step
        _end_cases(crowd, step, duration)
        _record(counts, replica, step, health.size, tally)
        if is_at_a_limit(limits, counts, replica, step):
            return step
        if tally[ENDED] == tally[CASES] and not watched:
            repeat_step(counts, replica, step, stop)
            break
    return stop


_SHARED = f"{CROWD}, f8[:, :, ::1], {_RULES}, i4[:, :, ::1], i8, i8, i8, {LIMITS}"
advance_by_sieve = kernel(f"i8({_SHARED}, {SIEVE}, none)")(_advance)
advance_by_bins = kernel(f"i8({_SHARED}, none, {BINS})")(_advance)


@helper
def _end_cases(crowd: Crowd, step: int, duration: int) -> None:
    first, last = crowd.tally[ENDED], crowd.tally[CASES]
    while first < last and step - crowd.infected_at[first] >= duration:
        crowd.health[crowd.cases[first]] = RECOVERED
        first += 1
    crowd.tally[ENDED] = first


@helper
def _record(counts: np.ndarray, replica: int, step: int, agents: int, tally: np.ndarray) -> None:
    cases, ended, immune = tally[CASES], tally[ENDED], tally[IMMUNE]
    S, I, R = agents - cases - immune, cases - ended, ended + immune
    for curve, value in enumerate((S, I, R, cases, tally[DIRECT], tally[INDIRECT])):
        counts[curve, replica, step] = value
