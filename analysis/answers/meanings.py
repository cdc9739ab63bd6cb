"""What the names and symbols of a result mean."""

from collections.abc import Iterable

import xarray as xr

from episweep.analysis.calibration.result import Fit
from episweep.analysis.registry import ANALYSES


def glossary(result: xr.Dataset | Fit, shown: Iterable[str]) -> dict[str, str]:
    """The meaning of each of these names, in their order. One that is not known is left out."""
    known = {
        key: each.meaning
        for kind in reversed(ANALYSES)
        for name, each in kind.quantities.items()
        for key in (name, each.symbol)
    }
    return {name: known[name] for name in shown if name in known}
