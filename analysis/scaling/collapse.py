"""The fit of a scaling law with its correction, by generalised least squares.

    ln Q = power·ln s + F(x) + s^−ω·G(x),   x = d·(1 + b·d)·s^(1/ν),   d = p − p_c

s is a size or a time, F is a polynomial and G a parabola. docs/methods/scaling.md has the reasons.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from episweep.analysis.exponents.sums import GROUPS
from episweep.analysis.interface.estimates import Estimate, NotEstimable, jackknife_error, t_margin
from episweep.analysis.scaling.laws import Exponents, Law
from episweep.analysis.scaling.observations import Observed

SPARE_REPLICAS = 4
"""A point needs so many more than it has entries, or their covariance cannot be inverted."""

_DEGREES = range(4, 9)
_WORTH_A_TERM, _WORTH_A_BEND = 3, 9  # the fall in χ² for which F gains a coefficient, or x has b
_INVERSE_NU = 0.03, 4
_BEND = -0.25, 0.25  # b, times half the range
_WITHIN = 0.95  # of half the range
_LINEAR = 0.25  # the margin of 1/ν, as a share of it
_STEP = 1e-6
_STRETCHES = 1, 1.3, 1.7, 2.2, 3, 4, 6


class Entries:
    """Those of several points in one row, and the matrix that makes their errors independent."""

    def __init__(self, points: Sequence[Observed]) -> None:
        self.points = points
        self.values = np.concatenate([np.full(len(each.kinds), each.value) for each in points])
        self.scales = np.concatenate([each.scales for each in points]).astype(float)
        self.kinds = np.concatenate([each.kinds for each in points])
        self.logs = np.hstack([each.logs for each in points])
        self.errors = np.concatenate([each.errors for each in points])
        self.groups = min(max(each.count for each in points), GROUPS)

    @cached_property
    def whitening(self) -> Any:
        from scipy.sparse import block_diag

        roots = (np.linalg.cholesky(each.covariance * _excess(each)) for each in self.points)
        return block_diag([np.linalg.inv(root) for root in roots], format="csr")

    @cached_property
    def white(self) -> np.ndarray:
        """The whitened entries: a column for all replicas, and then one without each group."""
        excess = np.concatenate([np.full(len(each.kinds), _excess(each)) for each in self.points])
        return self.whitening @ (self.logs[0] + (self.logs - self.logs[0]) * excess).T


def _excess(point: Observed) -> float:
    """A covariance from few replicas fits their own noise, and overstates their worth so much."""
    return (point.count - 1) / (point.count - len(point.kinds) - 2)


class Form(NamedTuple):
    correction: float
    """ω."""
    degree: int
    """Of F."""
    correction_degree: int = 2
    """Of G."""
    is_bent: bool = False
    """Whether b is fitted, or 0."""


class Collapse:
    """One fit. `start` holds p_c and 1/ν."""

    def __init__(self, law: Law, entries: Entries, form: Form, start: Sequence[float]) -> None:
        from scipy.optimize import least_squares  # which no other analysis should wait for

        self.law, self.entries, self.form = law, entries, form
        low, high = entries.values.min(), entries.values.max()
        self._unit, self._relative = (high - low) / 2, entries.scales / entries.scales.max()
        count = 2 + form.is_bent
        lower, upper = np.transpose([(low, high), _INVERSE_NU, _BEND][:count])
        first = np.clip([*start[:2], 0][:count], lower, upper)
        self._units = np.array([self._unit, 1, 1][:count])
        self.freedom = len(entries.values) - self._terms(first).shape[1] - count
        if self.freedom < len(law.labels):
            raise NotEstimable("there are too few points")
        found = least_squares(
            self._residuals, first, bounds=(lower, upper), x_scale=self._units, ftol=1e-6
        )
        self.shape, self.chi_squared = found.x, 2 * found.cost
        self._coefficients = self._solved(self.shape)[1]

    @classmethod
    def best(cls, law: Law, entries: Entries, start: Sequence[float]) -> "Collapse":
        """With as many terms as the data call for."""
        best = cls(law, entries, Form(law.correction, _DEGREES[0]), start)
        for degree in _DEGREES[1:]:
            if degree <= best.form.degree + 2:
                best = best._or_richer(_WORTH_A_TERM, degree=degree)
        return best._or_richer(_WORTH_A_BEND, is_bent=True)

    def _or_richer(self, worth: float, **changes: Any) -> "Collapse":
        """That with these changes, if it lowers χ² by so much for each term that it adds."""
        if not (richer := self._varied(**changes)):
            return self
        gain = (self.chi_squared - richer.chi_squared) / (self.freedom - richer.freedom)
        return richer if gain > worth else self

    def _varied(self, **changes: Any) -> "Collapse | None":
        try:
            return Collapse(self.law, self.entries, self.form._replace(**changes), self.shape)
        except NotEstimable:
            return None

    @property
    def threshold(self) -> float:
        return float(self.shape[0])

    @property
    def is_at_an_end(self) -> bool:
        """Of the values, which suggests that the threshold lies beyond them."""
        middle = self.entries.values.min() + self._unit
        return bool(abs(self.threshold - middle) > _WITHIN * self._unit)

    @property
    def quality(self) -> float:
        """χ² for each degree of freedom. It is near 1 if only noise is left."""
        return self.chi_squared / self.freedom

    @property
    def powers(self) -> np.ndarray:
        """Of each quantity."""
        return self.law.powers @ self._coefficients[: self.law.powers.shape[1]]

    @property
    def corrections(self) -> np.ndarray:
        """What the correction to scaling adds to each entry's logarithm."""
        count = len(self.law.labels) * (self.form.correction_degree + 1)
        return self._terms(self.shape)[:, -count:] @ self._coefficients[-count:]

    def estimates(self) -> dict[str, Estimate]:
        """The bounds hold how far each moves if the correction has another ω or shape."""
        variants = (
            *(self._varied(correction=each) for each in self.law.other_corrections),
            self._varied(correction_degree=self.form.correction_degree + 1),
            self._varied(is_bent=True),
        )
        others = [each._rows() for each in variants if each]
        found, own, t = {}, self._rows(), t_margin(1, self.entries.groups - 1)
        # The errors take the law as linear in ν. The vaguer ν is, the more they fall short.
        t *= max(1, t * self._error(own[self.law.nu]) / self.shape[1] / _LINEAR)
        for name, rows in own.items():
            shifts = (other[name] - rows for other in others)
            bias = max(max(each[0] ** 2 - self._error(each) ** 2, 0) ** 0.5 for each in shifts)
            margin = t * self._error(rows)
            if name == self.law.nu:
                low, high = (self._inverse_bound(side * margin) for side in (-1, 1))
                found[name] = _inverted(Estimate(rows[0], low, high).widened(bias, bias))
            else:
                found[name] = Estimate.around(rows[0], margin).widened(bias, bias)
        return found

    def _inverse_bound(self, margin: float) -> float:
        """Of 1/ν: this far away, or further if χ² rises more slowly there than near its least.

        With few data a larger correction can make up for another ν, so that χ² levels off.
        """
        from scipy.optimize import least_squares

        wanted = abs(margin) / np.linalg.norm(self._response()[1])
        rises: list[float] = []
        for stretch in _STRETCHES:
            inverse = self.shape[1] + stretch * margin
            if not _INVERSE_NU[0] < inverse < _INVERSE_NU[1]:
                return float(inverse)
            fit = least_squares(
                lambda rest, at=inverse: self._residuals(np.insert(rest, 1, at)),
                np.delete(self.shape, 1),
                x_scale=np.delete(self._units, 1),
                ftol=1e-4,
            )
            rises.append(max(2 * fit.cost - self.chi_squared, 0, *np.square(rises)) ** 0.5)
            if rises[-1] >= wanted:
                break
        return float(self.shape[1] + margin * np.interp(wanted, rises, _STRETCHES[: len(rises)]))

    def _error(self, rows: np.ndarray) -> float:
        """A misfit beyond what chance gives scatters the estimates further."""
        misfit = max(self.quality - 2 * (2 / self.freedom) ** 0.5, 1)
        return float(jackknife_error(rows[1:], rows[0], self.entries.groups)) * misfit**0.5

    def _response(self) -> np.ndarray:
        """How the shape and the coefficients move with each whitened entry."""
        steps = np.diag(self._units) * _STEP
        slopes = [
            (self._terms(self.shape + step) - self._terms(self.shape - step)) @ self._coefficients
            for step in steps
        ]
        design = np.column_stack([np.transpose(slopes) / (2 * _STEP), self._terms(self.shape)])
        return np.linalg.pinv(self.entries.whitening @ design)

    def _rows(self) -> Exponents:
        """Each estimate from all replicas, and without each group. ν stands as 1/ν."""
        white = self.entries.white
        moves = self._response() @ (white - white[:, :1])
        count = self.law.powers.shape[1]
        powers = self._coefficients[:count, None] + moves[len(self.shape) :][:count]
        inverse = self.shape[1] + moves[1]
        found = {"threshold": self.shape[0] + moves[0] * self._unit, self.law.nu: inverse}
        return found | self.law.derive(1 / inverse, powers)

    def _terms(self, shape: np.ndarray) -> np.ndarray:
        """The columns in which the law is linear: the powers, then F and G of each quantity."""
        threshold, inverse_nu, bend = *shape[:2], shape[2:].sum()
        distance = (self.entries.values - threshold) / self._unit
        x = distance * (1 + bend * distance) * self._relative**inverse_nu
        fading = (self._relative / self._relative.min()) ** -self.form.correction
        F = chebvander(x, self.form.degree)
        G = chebvander(x, self.form.correction_degree) * fading[:, None]
        is_kind = np.eye(len(self.law.labels))[self.entries.kinds]
        powers = self.law.powers[self.entries.kinds] * np.log(self._relative)[:, None]
        own = [(is_kind[:, :, None] * each[:, None]).reshape(len(x), -1) for each in (F, G)]
        return np.hstack([powers, *own])

    def _solved(self, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = self.entries.whitening @ self._terms(shape)
        return design, np.linalg.lstsq(design, self.entries.white[:, 0], rcond=None)[0]

    def _residuals(self, shape: np.ndarray) -> np.ndarray:
        design, coefficients = self._solved(shape)
        return design @ coefficients - self.entries.white[:, 0]


def _inverted(inverse: Estimate) -> Estimate:
    value = 1 / inverse.value
    high = 1 / inverse.low if inverse.low > 0 else np.inf
    bias = inverse.below * value**2
    return Estimate(value, 1 / inverse.high, high, below=bias, above=bias)
