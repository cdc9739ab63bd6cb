"""The contact process on a line: a plug-in with known exponents, and none under frozen disorder."""

import numba
import numpy as np

import episweep
from episweep import Parameter

CLEAN = {"mu_limit": 0.313686, "survival_exponent": 0.159464}
# Where 30% of the sites infect at a fifth of the rate, survival at the threshold falls as a power
# of log t (Vojta and Dickison, 2005).
DISORDERED = {"rate": 5.24, "weak": 0.3}


@numba.njit
def _cases(rng, times, first, rate, weak, room):
    """A case recovers or infects once in a unit of time. A site's rate is drawn on first use."""
    is_ill, recovery, cases = np.zeros(room, np.bool_), np.zeros(room), np.zeros(room, np.int64)
    count, now, I = len(first), 0.0, np.zeros(len(times))
    cases[:count], is_ill[first] = first, True
    for k, until in enumerate(times):
        while count and now < until:
            now += 1 / count
            place, event = int(rng.random() * count), rng.random()
            site = cases[place]
            if not recovery[site]:
                recovery[site] = 1 / (1 + (0.2 * rate if rng.random() < weak else rate))
            if event < recovery[site]:
                count -= 1
                is_ill[site], cases[place] = False, cases[count]
                continue
            neighbour = site + (1 if 2 * event < 1 + recovery[site] else -1)
            if not is_ill[neighbour]:
                is_ill[neighbour], cases[count] = True, neighbour
                count += 1
        I[k] = count
    return I


@episweep.model(
    parameters={
        "rate": Parameter(float, 3.29785),
        "weak": Parameter(float, 0),
        "seeds": Parameter(int, 1),
        "gap": Parameter(int, 400),
    },
    curves=["I"],
    step=None,
)
def contact(p, rng, times):
    margin = int(times[-1]) + 20  # no front moves a site in a unit of time
    first = margin + np.arange(p.seeds) * p.gap
    return _cases(rng, times, first, p.rate, p.weak, first[-1] + margin)
