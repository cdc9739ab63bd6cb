"""Distributed parameter sweeps and experiment tracking for stochastic epidemic models.

The names in `__all__` are the public interface, as docs/interface.md lists it. Any other module
below it is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from episweep.errors import EpisweepError, EpisweepWarning

if TYPE_CHECKING:
    from episweep import plots as plots
    from episweep.analysis.calibration.result import Fit as Fit
    from episweep.analysis.exponents import exponents as exponents
    from episweep.analysis.growth.fitting import growth as growth
    from episweep.analysis.growth.result import Growth as Growth
    from episweep.analysis.growth.waves import waves as waves
    from episweep.analysis.readers.cases import read_cases as read_cases
    from episweep.kernels.interface.graph import Graph as Graph
    from episweep.kernels.interface.model import Model as Model, model as model
    from episweep.kernels.interface.parameters import Parameter as Parameter
    from episweep.kernels.models.brownian.formulas import (
        infection_probability as infection_probability,
        survival_distance as survival_distance,
    )
    from episweep.kernels.models.network import barabasi_albert as barabasi_albert
    from episweep.sweeps.fits.run import fit as fit
    from episweep.sweeps.running.run import run as run
    from episweep.sweeps.running.sensitivity import sensitivity as sensitivity
    from episweep.sweeps.running.simulate import simulate as simulate
    from episweep.tracking.cubes.reading import open_cube as open_cube
    from episweep.tracking.fits.fit_file import open_fit as open_fit
    from episweep.viewer.replay import replay as replay

# Imported on first use, so that the command starts quickly.
_MODULES = {
    "Fit": "analysis.calibration.result",
    "Graph": "kernels.interface.graph",
    "Growth": "analysis.growth.result",
    "Model": "kernels.interface.model",
    "Parameter": "kernels.interface.parameters",
    "barabasi_albert": "kernels.models.network",
    "exponents": "analysis.exponents",
    "fit": "sweeps.fits.run",
    "growth": "analysis.growth.fitting",
    "infection_probability": "kernels.models.brownian.formulas",
    "model": "kernels.interface.model",
    "open_cube": "tracking.cubes.reading",
    "open_fit": "tracking.fits.fit_file",
    "read_cases": "analysis.readers.cases",
    "replay": "viewer.replay",
    "run": "sweeps.running.run",
    "sensitivity": "sweeps.running.sensitivity",
    "simulate": "sweeps.running.simulate",
    "survival_distance": "kernels.models.brownian.formulas",
    "waves": "analysis.growth.waves",
}

__all__ = ["EpisweepError", "EpisweepWarning", "plots", *_MODULES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("episweep")
    if name == "plots":
        return import_module("episweep.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'episweep' has no attribute {name!r}")
    return getattr(import_module(f"episweep.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
