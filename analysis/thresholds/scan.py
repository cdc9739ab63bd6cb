"""What both methods need along one scan: its threshold, and smooth curves through its points."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from episweep.analysis.exponents.sums import Sums
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import Row


@dataclass(frozen=True)
class Threshold(Estimate):
    spreads: str = ""
    """The side on which outbreaks spread: "above" or "below"."""
    finite_size: bool = False
    exponents: Row = field(default_factory=dict)
    """Those at the threshold, and their window."""
    bias: float = 0
    """The part of the half-width that no number of replicas would remove."""
    informative: tuple[float, float] | None = None
    """The range of values at which more replicas would help, if any."""


_GRID = 2001
_MISFIT_CHANCE = 0.01


class Smoother:
    """Least squares over some points of a scan, with a row for each group left out."""

    def __init__(self, values: np.ndarray, points: Sequence[Sums], degree: int) -> None:
        self.grid = np.linspace(values[0], values[-1], _GRID)
        self._points, self._degree = points, degree
        self._design = polynomial.polyvander(self._unit(values), degree)
        # By replicas, not by measured errors, which would favour the points that strayed one way.
        weights = np.sqrt([point.count for point in points])
        self._solver = np.linalg.pinv(self._design * weights[:, None]) * weights
        self._fullest = max(points, key=lambda point: point.count)

    def __call__(self, statistic: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The smooth curve on `grid`, from each point's rows. A poor fit scatters them further."""
        rows = np.array(statistic)
        coefficients = self._solver @ rows
        misfit = self._misfit(rows, rows - self._design @ coefficients)
        coefficients = coefficients[:, :1] + misfit * (coefficients - coefficients[:, :1])
        coefficients = polynomial.polyder(coefficients, derivative, 2 / np.ptp(self.grid))
        return polynomial.polyval(self._unit(self.grid), coefficients)

    def margin(self, rows: np.ndarray) -> np.ndarray:
        """Half the 95% interval."""
        return self._fullest.margin(rows, self._fullest.count)

    def rising_zero(self, curve: np.ndarray) -> int | None:
        """The first place on `grid` at which the curve rises through zero."""
        places = np.flatnonzero((curve[0, :-1] <= 0) & (curve[0, 1:] > 0))
        return int(places[0]) if len(places) else None

    def zeros_around(self, curve: np.ndarray, place: int) -> tuple[float, float]:
        """How far from a place a rising curve could still be zero; infinite if beyond the scan."""
        margin = self.margin(curve)
        below, above = np.flatnonzero(curve[0] < -margin), np.flatnonzero(curve[0] > margin)
        below, above = below[below <= place], above[above > place]
        return (
            self.grid[below[-1]] if len(below) else -np.inf,
            self.grid[above[0]] if len(above) else np.inf,
        )

    def _unit(self, values: np.ndarray) -> np.ndarray:
        return 2 * (values - self.grid[0]) / np.ptp(self.grid) - 1

    def _misfit(self, rows: np.ndarray, residuals: np.ndarray) -> float:
        freedom = len(rows) - self._degree - 1
        errors = np.array([point.error(own) for point, own in zip(self._points, rows, strict=True)])
        # A point that has next to no noise of its own still gets some from the others, by the fit.
        errors = np.maximum(errors, self._fullest.error(residuals.T))
        if freedom < 1 or not errors.all():
            return 1
        squares = float(np.sum((residuals[:, 0] / errors) ** 2))
        return (squares / freedom) ** 0.5 if chdtrc(freedom, squares) < _MISFIT_CHANCE else 1
