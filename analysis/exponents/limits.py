"""The exponents' limits at long times, with bounds that hold the error of extrapolating.

The local slope is taken to approach its limit as 1/t. Whether it does is seen by comparing the
limit with the one that half as much time would have given. docs/methods/limits.md has the reasons.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from episweep.analysis.exponents.regime import SURE, last_with, population_of
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.exponents.support import apart_until, supported
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import Estimate, NotEstimable, Numbers
from episweep.analysis.interface.stacks import value_at
from episweep.analysis.interface.tables import Row

_limit = partial(Quantity, reason="limit_reason")
LIMITS = {
    "mu_limit": _limit("limit of μ", "μ∞"),
    "nu_limit": _limit("limit of ν", "ν∞"),
    "survival_exponent": _limit("exponent of survival", "δ", label=r"δ, in $P \sim t^{-\delta}$"),
    "radius_exponent": _limit("exponent of the radius", "ζ", label=r"ζ, in radius $\sim t^\zeta$"),
    "decay_exponent": _limit("exponent of decay", "α", label=r"α, in $I \sim t^{-\alpha}$"),
}
LONG, SHORT = 16, 4
"""The factors in time that a fit spans: as a rule, and where corrections beyond 1/t show."""

_ENOUGH_ALIVE, _FEWEST_ALIVE = 20, 5
_FEWEST_TIMES = 4  # in a short span
# A correction that fades as t^(-2/3), as behind a rough front, leaves 1.7 times the shift.
_ERROR_PER_SHIFT = 2
_MOST_UNSETTLED, WIDEST = 0.25, 0.6  # of an exponent
_BENDING = 2.5  # standard errors
_FEWEST_STEPS = 64  # a fit must not begin among the first few
_MOST_CHANGE_OF_VARIATION = 0.1


def log_curves(sums: Sums, survivors: bool = False) -> dict[str, np.ndarray]:
    """For each exponent that the cube allows, the logarithm of what grows with it."""
    among, curves = "alive" if survivors else "replicas", {}
    if "I" in sums:
        curves["mu_limit"] = sums.log_mean("I", among)
        curves["survival_exponent"] = -sums.log_mean("alive")
    if "C" in sums:
        curves["nu_limit"] = sums.log_mean("alive size" if survivors else "C", among)
    if "I radius²" in sums:
        curves["radius_exponent"] = sums.log_mean("I radius²", "I") / 2
    return curves


def extrapolated(sums: Sums, curve: np.ndarray, factor: float, end: int) -> np.ndarray:
    """x and c of the least-squares fit of a + x·ln t − c/t, over a factor in time up to `end`."""
    span = slice(sums.since(factor, end), end + 1)
    solver = _solver(tuple(sums.times[span].tolist()))
    return solver @ curve[:, span].T * [[1], [sums.times[end]]]


@lru_cache(maxsize=1024)
def _solver(times: tuple[float, ...]) -> np.ndarray:
    """The curves and points of a cube have few spans among them."""
    t = np.array(times) / times[-1]
    return np.linalg.pinv(np.column_stack([np.log(t), -1 / t, np.ones_like(t)]))[:2]


def limits(
    sums: Sums, free: np.ndarray, stack: Sequence[Settings], survivors: bool
) -> Iterator[Row | str]:
    """Those of each point of a stack, or why it has none.

    They are from the times up to position `free`, after which the edge or the population is felt.
    """
    free = np.minimum(free, apart_until(sums, stack))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A few outbreaks will do if they have all stopped dying.
        have_lasted = (sums.times[free] > 0) & ~_is_thinning(sums, free)
    needed = np.where(have_lasted, min(_FEWEST_ALIVE, sums.count), _ENOUGH_ALIVE)
    ends, populations = last_with(sums, needed, free), population_of(sums).tolist()
    are_long = is_long_enough(sums, ends)
    for k, (settings, end) in enumerate(zip(stack, ends.tolist(), strict=True)):
        cure = _cure(sums, end, free[k], populations[k], settings)
        if not are_long[k]:
            yield _too_brief(sums, end, cure)
            continue
        try:
            yield _limits_until(sums.at(k), end, cure, settings, survivors)
        except NotEstimable as why:
            yield str(why)


def _limits_until(sums: Sums, end: int, cure: str, settings: Settings, survivors: bool) -> Row:
    """Of one point. Raises NotEstimable."""
    require_times(sums, end, cure)
    curves = log_curves(sums, survivors)
    if not all(
        np.isfinite(each[0, sums.since(2 * LONG, end) : end + 1]).all() for each in curves.values()
    ):
        raise NotEstimable(f"the outbreaks start too late to extrapolate: {cure}")
    _require_scaling(sums, end, cure)
    # Once no outbreak ends any more, there are fronts, whose corrections fade more slowly.
    is_thinning = _is_thinning(sums, end)
    if is_thinning and "I" in sums and keeps_bending(sums, end):
        raise NotEstimable(f"the local slope still bends, as near a threshold: {cure}")
    is_steady = is_thinning and all(_is_steady(sums, each, end) for each in curves.values())
    factor = LONG if is_steady else SHORT
    found: Row = {"limit_start": sums.times[sums.since(factor, end)], "limit_end": sums.times[end]}
    unsettled = f"the local slope has not settled: {cure}"
    for name, curve in curves.items():
        fit, earlier = (extrapolated(sums, curve, factor, e) for e in (end, sums.since(2, end)))
        limit = limit_of(fit, earlier, sums, end, not is_steady)
        if limit is None and name in ("mu_limit", "nu_limit"):
            raise NotEstimable(unsettled)
        if limit is None or not limit.half_width <= WIDEST:
            why = "too few replicas are alive: raise the replicas" if limit else unsettled
            limit = Estimate(reason=f"no {name}, since {why}")
        found[name] = limit
    return supported(found, sums, end, settings, survivors)


def is_long_enough(sums: Sums, end: Numbers) -> Numbers:
    """Whether the times up to `end` reach back by a factor of 32, and past the first few steps."""
    fewest = 0 if (sums.times % 1).any() else _FEWEST_STEPS
    earliest = sums.times[sums.first :].min(initial=np.inf)
    return sums.times[end] >= 0.9 * max(2 * LONG * earliest, fewest)


def require_times(sums: Sums, end: int, cure: str, what: str = "growth") -> None:
    if not is_long_enough(sums, end):
        raise NotEstimable(_too_brief(sums, end, cure, what))
    for last in (end, sums.since(2, end)):
        if last - sums.since(SHORT, last) + 1 < _FEWEST_TIMES:
            raise NotEstimable("too few times are recorded: use record_at = { per_doubling = 4 }")


def _too_brief(sums: Sums, end: int, cure: str, what: str = "growth") -> str:
    also = ", or record earlier times" if sums.times[min(sums.first, end)] > 1 else ""
    return f"{what} is followed too briefly to extrapolate: {cure}{also}"


def _is_thinning(sums: Sums, end: Numbers) -> Numbers:
    return value_at(sums.alive, end) < value_at(sums.alive, sums.since(SHORT, end))


def _cure(sums: Sums, end: int, free: int, population: float, settings: Settings) -> str:
    size = ""
    if free < len(sums.times) - 1:
        size = settings.population_parameter(population)
    if end < free:
        also = f", and {size}" if size else ""
        return f"raise the replicas, since few stay alive{also}"
    if (
        size
        and sums.lattice
        and "I radius²" not in sums
        and settings.values.get("start") == "centre"
    ):
        return f"record radius, which tells how near the edge is, or raise {size}"
    return f"raise {size}, since the population cuts growth short" if size else "raise t_max"


def _require_scaling(sums: Sums, end: int, cure: str) -> None:
    """Under a power law the sizes of outbreaks keep their relative spread, or have lost it.

    While that still changes, a flat local slope is only the top of a hump.
    """
    variation = sums.variation()
    change = variation[:, end] - variation[:, sums.since(SHORT, end)]
    if abs(change[0]) > max(_MOST_CHANGE_OF_VARIATION, SURE * sums.error(change)):
        raise NotEstimable(f"the outbreaks are still in a transient: {cure}")


def keeps_bending(sums: Sums, end: int) -> bool:
    """A correction fades with time, but the drift away from a threshold grows."""
    I = sums.log_mean("I")
    late, early = (sums.slope_and_drift(I, 8, last)[1] for last in (end, sums.since(4, end)))
    is_real = abs(late[0]) > _BENDING * sums.error(late) + 1e-3
    return bool(is_real and not 0 < late[0] / early[0] < 1 / 2)


def _is_steady(sums: Sums, curve: np.ndarray, end: int) -> bool:
    """Whether neither a shorter span nor an earlier one gives a surely different limit."""
    long = extrapolated(sums, curve, LONG, end)[0]
    others = (SHORT, end), (LONG, sums.since(2, end))
    shifts = (extrapolated(sums, curve, *other)[0] - long for other in others)
    return all(abs(shift[0]) <= (SURE + 1) * sums.error(shift) + 1e-3 for shift in shifts)


def limit_of(
    fit: np.ndarray, earlier: np.ndarray, sums: Sums, end: int, is_short: bool = False
) -> Estimate | None:
    """From what `extrapolated` gives up to `end`, and up to half that time. None if unsettled."""
    (limit, correction), shift = fit, fit[0] - earlier[0]
    distance, noise = abs(correction[0]) / sums.times[end], sums.error(shift)
    real_shift = max(shift[0] ** 2 - (SURE * noise) ** 2, 0) ** 0.5
    if is_short:
        systematic = _ERROR_PER_SHIFT * abs(shift[0]) + distance
    else:  # nothing speaks against 1/t here, and the shift's noise is sampling error
        systematic = _ERROR_PER_SHIFT * real_shift + distance / 2
    if not _ERROR_PER_SHIFT * real_shift + distance <= _MOST_UNSETTLED:
        return None
    return Estimate.around(
        limit[0], float(np.hypot(sums.margin(limit, sums.alive[end]), systematic))
    )
