"""The threshold along one scan of a parameter."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Threshold:
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    reason: str = ""
    """Why there is none, or what limits it."""
    spreads: str = ""
    """The side on which outbreaks spread: "above" or "below"."""
    finite_size: bool = False
    figures: dict[str, float] = field(default_factory=dict)
    """The exponents there, with their bounds and their window."""
    bias: float = 0
    """The part of the half-width that no number of replicas would remove."""
    informative: tuple[float, float] | None = None
    """The range of values at which more replicas would help, if any."""
