"""The exponents of the known universality classes."""

import math
from typing import NamedTuple

from episweep.analysis.interface.estimates import Estimate

DIRECTED, DYNAMICAL, MEAN_FIELD = "directed percolation", "dynamical percolation", "mean field"

_APART = 1.5  # margins, which is three standard errors


class Universality(NamedTuple):
    """Four exponents, from which the others follow by the scaling relations."""

    name: str
    dimensions: int
    mu: float
    delta: float
    nu_perp: float
    nu_parallel: float
    uncertainty: float = 0
    """Of its published exponents, as a share of each."""

    def exponents(self, power: float, is_of_level: bool) -> dict[str, float]:
        """By their names in results, for a size whose population is size^power.

        The fractal dimension is that of the endemic level's cases, or else of a whole outbreak's.
        """
        beta, nu_perp = self.delta * self.nu_parallel, self.nu_perp * self.dimensions / power
        growth = 1 + self.mu + self.delta  # of the size of outbreaks that survive
        # A lattice is in mean field only through infection from afar, which has no such radius.
        zeta = math.nan if self.name == MEAN_FIELD else self.nu_perp / self.nu_parallel
        return {
            "nu_perp": nu_perp,
            "nu_parallel": self.nu_parallel,
            "fractal_dimension": power - beta / nu_perp
            if is_of_level
            else growth * self.nu_parallel / nu_perp,
            "size_exponent": 2 + self.delta / growth,
            "order_exponent": beta,
            "mu_limit": self.mu,
            "survival_exponent": self.delta,
            "radius_exponent": zeta,
            "decay_exponent": self.delta,
        }


# docs/methods/scaling.md has the sources.
ON_LATTICES = (
    Universality(DIRECTED, 1, 0.313686, 0.159464, 1.096854, 1.733847),
    Universality(DIRECTED, 2, 0.2307, 0.4510, 0.729, 1.287, 0.007),
    Universality(DIRECTED, 3, 0.114, 0.730, 0.581, 1.105, 0.012),
    Universality(DYNAMICAL, 2, 0.58447, 0.09212, 4 / 3, 1.5077),
    Universality(DYNAMICAL, 3, 0.4873, 0.3468, 0.8764, 1.2056, 0.002),
)
# In terms of N, its window is N^(−1/3) wide; or N^(−1/2), if people can be infected again.
MEAN_FIELDS = {
    False: Universality(MEAN_FIELD, 1, 0, 1, 3, 1),
    True: Universality(MEAN_FIELD, 1, 0, 1, 2, 1),
}


def is_far(found: Estimate, value: float, uncertainty: float = 0) -> bool:
    """By the margin on that value's side, since an interval may be lopsided."""
    towards = found.high - found.value if value > found.value else found.value - found.low
    return abs(found.value - value) > _APART * towards + uncertainty
