"""Distributed parameter sweeps and experiment tracking for stochastic epidemic models.

The names in `__all__` are the public interface; every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from episweep.errors import EpisweepError, EpisweepWarning

if TYPE_CHECKING:
    from episweep.analysis.exponents import exponents
    from episweep.kernels.brownian.formulas import infection_probability, survival_distance
    from episweep.kernels.graph import Graph
    from episweep.kernels.model import Model, model
    from episweep.kernels.network import barabasi_albert
    from episweep.kernels.parameters import Parameter
    from episweep.sweeps.run import run
    from episweep.sweeps.simulate import simulate
    from episweep.tracking.reading import open_cube

__all__ = [
    "EpisweepError",
    "EpisweepWarning",
    "Graph",
    "Model",
    "Parameter",
    "barabasi_albert",
    "exponents",
    "infection_probability",
    "model",
    "open_cube",
    "run",
    "simulate",
    "survival_distance",
]

# Imported on first use, so that the command starts quickly.
_HOMES = {
    "Graph": "kernels.graph",
    "Model": "kernels.model",
    "Parameter": "kernels.parameters",
    "barabasi_albert": "kernels.network",
    "exponents": "analysis.exponents",
    "infection_probability": "kernels.brownian.formulas",
    "model": "kernels.model",
    "open_cube": "tracking.reading",
    "run": "sweeps.run",
    "simulate": "sweeps.simulate",
    "survival_distance": "kernels.brownian.formulas",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("episweep")
    if name not in _HOMES:
        raise AttributeError(f"module 'episweep' has no attribute {name!r}")
    return getattr(import_module(f"episweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
