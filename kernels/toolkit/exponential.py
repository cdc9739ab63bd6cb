"""exp(−x) and 1 − exp(−x) from + − × alone, so that every machine gives the same bits."""

import numpy as np

from episweep.kernels.toolkit.compiling import helper

_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10  # k · head is exact
_LOG_2_INVERSE = 1.4426950408889634


@helper
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, or 0 where that is below 10⁻³⁰⁴."""
    if x > 700.0:
        return 0.0
    halvings = np.int64(x * _LOG_2_INVERSE + 0.5)
    rest = (x - halvings * _LOG_2_HEAD) - halvings * _LOG_2_REST
    return (1.0 - _series(rest)) * np.int64((1023 - halvings) << 52).view(np.float64)


@helper
def chance_of(hazard: float) -> float:
    """1 − exp(−hazard), accurate for tiny hazards too."""
    return _series(hazard) if hazard < 0.34 else 1.0 - decay(hazard)


@helper
def _series(x: float) -> float:
    """1 − exp(−x) for |x| < 0.35, grouped so that the products run side by side."""
    x2 = x * x
    x4 = x2 * x2
    low = (1 / 2 - x * (1 / 6)) + x2 * (1 / 24 - x * (1 / 120))
    middle = (1 / 720 - x * (1 / 5040)) + x2 * (1 / 40320 - x * (1 / 362880))
    high = (1 / 3628800 - x * (1 / 39916800)) + x2 * (1 / 479001600 - x * (1 / 6227020800))
    return x - x2 * ((low + x4 * middle) + x4 * x4 * high)
