"""Every analysis. Where two have a quantity of the same name, the earlier one's is meant."""

from episweep.analysis.ensembles.comparison import Comparison
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.optima import Optima
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.thresholds.analysis import Thresholds

ANALYSES: list[type[Analysis]] = [
    Summary,
    Exponents,
    Thresholds,
    Scaling,
    Sensitivity,
    Optima,
    Comparison,
]


def declared(name: str) -> Quantity | None:
    return next((kind.quantities[name] for kind in ANALYSES if name in kind.quantities), None)
