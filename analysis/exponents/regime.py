"""What a point's sums show of its regime: whether it grows or dies out, and until when it spreads
freely. For the sums of a stack of points, each answer is an array.
"""

import numpy as np
from scipy.special import pdtrc

from episweep.analysis.exponents.sums import Sums
from episweep.analysis.interface.estimates import Numbers
from episweep.analysis.interface.stacks import between, last_marked, value_at

SURE = 3.0
"""Standard errors beyond which a difference is taken as real."""

_SURE_CHANCE = 0.001
_ROUNDING = 1e-9  # of a logarithm
# A compact front meets a square's edge with half of it infected. A ragged one does so earlier, at a
# tenth at the threshold of percolation, where sizes vary by 41%. In a cube it does at a hundredth.
_FULL, _RAGGEDNESS = 0.5, 11
_WIDEST = 1 / 6  # of a lattice's side, for the cases' spread along one axis: the edge is at 3σ
_MOST_DEPLETION, _STRONG_DEPLETION = 0.05, 0.5  # of the local slope
_FILLED = 0.4  # of the population
_BUNCHED = 0.8  # of the largest size
_FEWEST_ALIVE = 20
_EARLY_SHARE = 0.5  # of the late slope
_RISING, _STEEPENING = 0.15, 0.4  # slopes


def free_until(sums: Sums) -> Numbers:
    """The position of the last time before the lattice's edge or the population is felt."""
    return np.minimum(small_until(sums), undepleted_until(sums))


def small_until(sums: Sums) -> Numbers:
    return _last_before(_is_large(sums))


def undepleted_until(sums: Sums) -> Numbers:
    return _last_before(depletion(sums) > _MOST_DEPLETION)


def depletion(sums: Sums) -> np.ndarray:
    """By time, how much of the local slope of I is lost to immunity in a mixed population.

    It is 0 if I grows as a power of t when that would begin to show. It does so only in space,
    where the cases so far lie behind the front and do not hinder it.
    """
    if "I" not in sums or len(sums.times) < 3 or sums.lattice:
        return np.zeros(sums.alive.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        immune = sums.totals["alive size²"] / sums.totals["alive size"] / sums.population[..., None]
        new_cases = np.gradient(sums.totals["size"], sums.times, axis=-1)
        lost = immune * sums.times * new_cases / sums.totals["I"]
        lost = np.where(sums.alive > 0, np.nan_to_num(lost), 0)
        shows = (lost > _MOST_DEPLETION).argmax(axis=-1)
        early, late = _early_and_late_slopes(sums, shows)
        error = sums.error(early) * min(2, sums.count / _FEWEST_ALIVE)  # a few prove nothing anyway
        is_spatial = (early[0] > _EARLY_SHARE * late[0]) & (early[0] - error > _RISING)
    is_spatial &= shows > sums.first
    is_strong = lost > _STRONG_DEPLETION  # by then an exponential has shown itself
    if (is_tested := is_spatial & is_strong.any(axis=-1)).any():
        early, late = _early_and_late_slopes(sums.without_errors(), is_strong.argmax(axis=-1))
        is_spatial &= ~is_tested | (early[0] > _EARLY_SHARE * late[0]) | (late[0] < _STEEPENING)
    return np.where(is_spatial[..., None], 0, lost)


def last_with(sums: Sums, alive: Numbers, end: Numbers) -> Numbers:
    """The last position up to `end` at which so many replicas live, or else 0."""
    are_enough = sums.alive >= np.asarray(alive)[..., None]
    return last_marked(are_enough & between(0, end, len(sums.times)))


def dies_out(sums: Sums, end: Numbers) -> Numbers:
    """Whether, by `end`, outbreaks surely end faster than they would at any threshold.

    There the mean of I does not fall, and survival falls no faster than 1/t.
    """
    if "I" not in sums or sums.count < 2:
        return np.zeros(np.shape(end), bool)
    last = last_with(sums, _FEWEST_ALIVE, end)
    with np.errstate(divide="ignore", invalid="ignore"):
        first = sums.since(3, last)
    fall = np.subtract(*sums.log_means_at("I", first, last))
    at_first, at_last, at_end = (value_at(sums.alive, each) for each in (first, last, end))
    thins = (sums.times[last] > 0) & (at_last < 0.8 * at_first) & (at_end <= at_last)
    falls = thins & (fall[0] > SURE * sums.error(fall))
    return falls | (_chance_of_such_deaths(sums, end) < _SURE_CHANCE)


def fades(sums: Sums, end: Numbers) -> Numbers:
    """Whether these outbreaks mostly die out by `end`, be that by chance or not."""
    I = sums.totals["I"]
    peak = np.where(between(0, end, len(sums.times)), I, -np.inf).argmax(axis=-1)
    have_halved = (value_at(each, end) < value_at(each, peak) / 2 for each in (I, sums.alive))
    return np.logical_and(*have_halved)


def trends(sums: Sums) -> np.ndarray:
    """1 if the mean of I surely rises above its start, -1 if it only falls, and otherwise 0."""
    # At most points of a stack the peak settles it, and the other times need no errors.
    rise = np.subtract(*sums.log_means_at("I", sums.totals["I"].argmax(axis=1), 0))
    found = (rise[0] > SURE * sums.error(rise) + _ROUNDING).astype(int)
    if len(unsettled := np.flatnonzero(found == 0)):
        found[unsettled] = _trends_at_all_times(sums.at(unsettled))
    return found


def _trends_at_all_times(sums: Sums) -> np.ndarray:
    I, logs = sums.totals["I"], sums.log_mean("I")
    rows = logs - logs[..., :1]
    rise = np.where(I > 0, rows[0], -np.inf)
    margin = np.where(I > 0, SURE * sums.error(rows), 0) + _ROUNDING
    rises = np.where(I[..., 0] > 0, (rise > margin).any(axis=-1), I.any(axis=-1))
    is_known = sums.alive >= min(_FEWEST_ALIVE, sums.count)
    falls = (rise <= _ROUNDING).all(axis=-1) & (is_known & (rise < -margin)).any(axis=-1)
    return np.where(rises, 1, np.where(falls & I.any(axis=-1), -1, 0))


def may_be_exponential(sums: Sums, until: Numbers) -> Numbers:
    """Whether growth up to a time is too short to show that it is not exponential.

    A power law rises as much from a 16th to a quarter of that time as it does afterwards. An
    exponential rises a quarter as much, or some more if it is about to saturate.
    """
    end = np.searchsorted(sums.times, until, "right") - 1
    early, late = _early_and_late_slopes(sums, end)
    excess = early - _EARLY_SHARE * late
    error = sums.error(excess)
    steepens = early[0] < np.minimum(0.7 * late[0], late[0] - _STEEPENING)
    is_long = (end > sums.first) & (until >= 8 * sums.times[sums.first])
    return is_long & (steepens | ((excess[0] < error) & (error < np.inf)))


def _early_and_late_slopes(sums: Sums, end: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Of log I on log t: from a 16th to a quarter of the time at `end`, and from there on."""
    with np.errstate(divide="ignore", invalid="ignore"):
        first, x = sums.since(16, end), np.log(sums.times)
        middle = np.minimum(np.maximum(sums.since(4, end), first + 1), end)
        at_first, at_middle, at_end = sums.log_means_at("I", first, middle, end)
        early = (at_middle - at_first) / (x[middle] - x[first])
        return early, (at_end - at_middle) / (x[end] - x[middle])


def has_filled(sums: Sums) -> bool:
    """Whether one point's typical case is in an outbreak that went on to fill the population."""
    if _shows_extent(sums) and not _is_large(sums).any():
        return False
    typical_size = sums.totals["size²"][-1] / max(sums.totals["size"][-1], 1)
    return bool(typical_size > _FILLED * sums.population)


def _shows_extent(sums: Sums) -> bool:
    """The radius tells it better than the size, which counts each reinfection of a site."""
    return sums.lattice is not None and "I radius²" in sums


def _is_large(sums: Sums) -> np.ndarray:
    """By time, whether the living outbreaks are large enough to reach a lattice's edge."""
    sums = sums.without_errors()
    if sums.lattice and _shows_extent(sums):
        dimensions, side = sums.lattice
        return sums.mean("I radius²", "I")[0] / dimensions > (_WIDEST * side) ** 2
    dimensions = sums.lattice.dimensions if sums.lattice else 2
    with np.errstate(divide="ignore", invalid="ignore"):
        share = sums.mean("alive size", "alive")[0] / population_of(sums)[..., None]
        return share * (1 + _RAGGEDNESS * sums.variation()[0]) ** (dimensions - 1) > _FULL


def _last_before(is_cut: np.ndarray) -> Numbers:
    has_cut, first = is_cut.any(axis=-1), is_cut.argmax(axis=-1)
    return np.maximum(np.where(has_cut, first, is_cut.shape[-1]) - 1, 0)


def population_of(sums: Sums) -> Numbers:
    """If it is unknown, the size at which most large outbreaks have come to an end."""
    is_unknown = np.isnan(sums.population)
    if not is_unknown.any() or "I" not in sums:
        return sums.population
    is_over = sums.totals["I"][..., -1] < sums.totals["I"].max(axis=-1) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        is_bunched = (
            sums.totals["size²"][..., -1] / sums.totals["size"][..., -1] > _BUNCHED * sums.largest
        )
    return np.fmax(
        sums.population, np.where(is_unknown & is_over & is_bunched, sums.largest, np.nan)
    )


def _chance_of_such_deaths(sums: Sums, end: Numbers) -> Numbers:
    """If survival fell as 1/t: the least chance, over several starts, of so many later deaths."""
    alive, x = sums.alive[..., sums.first : -1], np.log(sums.times[sums.first :])
    is_before = between(0, end - sums.first - 1, alive.shape[-1])
    # Each death counts as if it came at the end of its interval, which can only raise the chance.
    exposure = np.cumsum((is_before * alive * np.diff(x))[..., ::-1], axis=-1)[..., ::-1]
    deaths = is_before * (alive - value_at(sums.alive, end)[..., None])
    chances = np.ones(alive.shape)
    chances[deaths > 0] = pdtrc(deaths[deaths > 0] - 1, exposure[deaths > 0])
    return chances.min(axis=-1, initial=1)
