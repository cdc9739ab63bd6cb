"""What the limits at a threshold rest on, beyond their own fit: the start, and the kind of law."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episweep.analysis.exponents.classes import ON_LATTICES, is_far
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import MISSING, Estimate
from episweep.analysis.interface.stacks import last_marked
from episweep.analysis.interface.tables import Row

# μ and δ of outbreaks from one case. The last two: ends that walk at random, and mean field.
_CLASSES = [*((each.mu, each.delta) for each in ON_LATTICES), (0, 0.5), (0, 1)]
_NO_THINNING = 0.02  # δ
_FRONT = 0.7  # a μ that no threshold reaches
_MOST_TAKEN = 0.03  # of the population, by the other patches. The slope loses twice that
_LEAST_SHOWN = 0.8  # of δ
_SPAN, _STEADY = 16, 0.15  # a factor in time, and a share of δ
UNKNOWN_CLASS = (
    "μ∞ and δ fit no known universality class, so they may not be limits. Beside a threshold, or "
    "under frozen disorder, they drift for ever: raise t_max and the replicas, and see if δ stays"
)
UNKNOWN_DECAY = (
    "α fits no known universality class, so it may not be a limit. Beside a threshold, or under "
    "frozen disorder, it drifts for ever: raise t_max, and see if it stays"
)


def supported(found: Row, sums: Sums, end: int, settings: Settings, survivors: bool = False) -> Row:
    """The limits that were fitted up to position `end`, withheld or with a caution where due."""
    mu, delta = (found.get(name, MISSING) for name in ("mu_limit", "survival_exponent"))
    if math.isnan(delta.value) or sums.count < 2 or _is_front(sums, end):
        return found
    affected = [
        name
        for name in ("survival_exponent", *(("mu_limit", "nu_limit") if survivors else ()))
        if name in found
    ]
    cases = _first_cases(sums.first_cases, settings)
    shown = _share_shown(cases, sums.mean("alive")[0, end])
    # A few cases side by side soon act as one. If they have, δ is that of a known class.
    if is_one_place(sums, settings) and is_far(delta, 0) and _is_known(mu, delta, survivors):
        return found
    if shown < _LEAST_SHOWN:
        reason = (
            f"no {' or '.join(affected)}, since an outbreak from {cases:,.4g} first cases outlives "
            f"one from a single case: {settings.one_first_case(cases)}"
        )
        return found | dict.fromkeys(affected, MISSING) | {affected[0]: Estimate(reason=reason)}
    hidden = abs(delta.value) * (1 / shown - 1)
    found = found | {name: found[name].widened(0, hidden) for name in affected}
    mu, delta = found.get("mu_limit", MISSING), found["survival_exponent"]
    is_thinning = delta.value > _NO_THINNING and is_far(delta, 0)
    if not is_thinning or _is_known(mu, delta, survivors) or _has_stayed(sums, end):
        return found
    return found | {"survival_exponent": replace(delta, reason=UNKNOWN_CLASS)}


def with_caution_for_decay(alpha: Estimate) -> Estimate:
    """In the known classes α equals δ."""
    if not all(is_far(alpha, delta) for _, delta in _CLASSES):
        return alpha
    return replace(alpha, reason=UNKNOWN_DECAY)


def apart_until(sums: Sums, stack: Sequence[Settings]) -> np.ndarray:
    """The last positions before the patches round scattered first cases run into each other."""
    ends = np.full(len(stack), len(sums.times) - 1)
    for k, settings in enumerate(stack):
        cases = _first_cases(sums.first_cases[k], settings)
        if cases > 1 and not settings.is_mixed and not is_one_place(sums, settings):
            taken = sums.totals["size"][k] / sums.count / sums.population[k] * (1 - 1 / cases)
            ends[k] = last_marked(~(taken > _MOST_TAKEN))
    return ends


def _first_cases(seen: float, settings: Settings) -> float:
    initial = settings.values.get("initial")
    return seen or (initial if type(initial) is int else 1)


def is_one_place(sums: Sums, settings: Settings) -> bool:
    return "I radius²" in sums or settings.values.get("start") == "centre"


def _is_front(sums: Sums, end: int) -> bool:
    """Whether I surely grows faster than at any threshold, and outbreaks have stopped dying."""
    mu, delta = (sums.slope_and_drift(sums.log_mean(n), 4, end)[0] for n in ("I", "alive"))
    return bool(mu[0] - sums.margin(mu, sums.alive[end]) > _FRONT and -delta[0] < _NO_THINNING)


def _share_shown(n: float, P: float) -> float:
    """How much of δ the survival of n independent chains shows: P = 1 − (1 − p)ⁿ falls slower."""
    if n <= 1:
        return 1
    p = 1 - (1 - P) ** (1 / n)
    return n * p * (1 - p) ** (n - 1) / P


def _is_known(mu: Estimate, delta: Estimate, survivors: bool) -> bool:
    return not all(is_far(mu, m + survivors * d) or is_far(delta, d) for m, d in _CLASSES)


def _has_stayed(sums: Sums, end: int) -> bool:
    """Whether δ is surely the same over two long spans. Under disorder it falls as 1 / log t."""
    if sums.times[end] < 0.9 * _SPAN**3 * sums.times[sums.first]:
        return False
    survival = sums.log_mean("alive")
    late, early = (
        sums.slope_and_drift(survival, _SPAN, e)[0] for e in (end, sums.since(_SPAN, end))
    )
    change = late - early
    return bool(np.abs(change[0]) + sums.margin(change, sums.alive[end]) < _STEADY * abs(late[0]))
