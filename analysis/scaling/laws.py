"""The scaling laws that a scan can obey, and the exponents that follow from each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Exponents = dict[str, np.ndarray]

_IN_TIME = 0.8  # ω. With 1, percolation's ν∥ comes out a standard error too low


@dataclass(frozen=True)
class Law:
    """Each quantity is scale^power times a function of (p − p_c)·scale^(1/ν)."""

    name: str
    """What is collapsed, in words."""
    labels: tuple[str, ...]
    """Of each quantity, for a figure."""
    powers: np.ndarray
    """Each quantity's power, as a row of factors of the few powers that are fitted."""
    nu: str
    """The name of its ν."""
    derive: Callable[[np.ndarray, np.ndarray], Exponents]
    """The other exponents, from ν and the fitted powers."""
    drop: float
    """The collapse reaches as far from the threshold as the first logarithm falls by this much."""
    correction: float = 1
    """Corrections to scaling fade as scale^−correction."""
    lead: int = 0
    """The quantity whose bend shows best on which side of the threshold a value lies."""
    first_time: float = 0
    """For a law in time: the first that is recorded, which is taken as the length of a step."""

    @property
    def is_in_time(self) -> bool:
        return self.nu == "nu_parallel"

    @property
    def other_corrections(self) -> tuple[float, float]:
        """The least and the largest ω that an interval allows for."""
        return (0.6, 1.1) if self.is_in_time else (0.6 * self.correction, 2 * self.correction)


def of_sizes(correction: float) -> Law:
    """⟨s^k⟩ grows as L^(γ/ν + (k − 1)·d_f)."""

    def derive(nu: np.ndarray, powers: np.ndarray) -> Exponents:
        mean, fractal = powers
        return {
            "fractal_dimension": fractal,
            "size_exponent": 3 - mean / fractal,
            "order_exponent": nu * (fractal - mean),
        }

    powers = np.array([[1, 0], [1, 1], [1, 2]])
    return Law("outbreak sizes", ("⟨s⟩", "⟨s²⟩", "⟨s³⟩"), powers, "nu_perp", derive, 2, correction)


def of_level(correction: float, dimensions: float) -> Law:
    """⟨I^k⟩ grows as L^(k·d_f), where d_f = d − β/ν."""

    def derive(nu: np.ndarray, powers: np.ndarray) -> Exponents:
        return {"fractal_dimension": powers[0], "order_exponent": nu * (dimensions - powers[0])}

    powers = np.array([[1], [2]])
    return Law("endemic level", ("⟨I⟩", "⟨I²⟩"), powers, "nu_perp", derive, 0.6, correction)


def of_spreading(has_radius: bool, first_time: float) -> Law:
    """From one case. The chance to spread for ever grows as (p − p_c)^β, so β = δ·ν."""

    def derive(nu: np.ndarray, powers: np.ndarray) -> Exponents:
        found = {"mu_limit": powers[0], "survival_exponent": -powers[1]}
        found |= {"radius_exponent": powers[2] / 2} if has_radius else {}
        return found | {"order_exponent": -nu * powers[1]}

    labels = ("⟨I⟩", "survival", "radius²")[: 2 + has_radius]
    return Law(
        "spreading",
        labels,
        np.eye(len(labels)),
        "nu_parallel",
        derive,
        2.5,
        _IN_TIME,
        1,
        first_time,
    )


def of_decay(first_time: float) -> Law:
    """From a full lattice. The endemic level grows as (p − p_c)^β, so β = α·ν."""

    def derive(nu: np.ndarray, powers: np.ndarray) -> Exponents:
        return {"decay_exponent": -powers[0], "order_exponent": -nu * powers[0]}

    return Law("decay", ("⟨I⟩",), np.eye(1), "nu_parallel", derive, 1, _IN_TIME, 0, first_time)
