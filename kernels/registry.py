"""Finds a model by name, importing only its own module."""

import pkgutil
from importlib.metadata import entry_points

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.model import Model

BUILT_IN = {
    "ising-contact": "episweep.kernels.models.ising:contact",
    "ising-airborne": "episweep.kernels.models.ising:airborne",
    "brownian": "episweep.kernels.models.brownian:brownian",
    "network": "episweep.kernels.models.network:network",
    "grid": "episweep.kernels.models.grid:grid",
    "dots": "episweep.kernels.models.dots:dots",
    "sir-ode": "episweep.kernels.models.sir_ode:sir_ode",
    "branching": "episweep.kernels.models.branching:branching",
    "chain-binomial": "episweep.kernels.models.chain_binomial:chain_binomial",
}


def model_names() -> list[str]:
    return list(_places())


def is_installed(model: Model) -> bool:
    """Whether `find_model` gives this very model for its name."""
    is_known = model.name in BUILT_IN or model.name in _places()
    return is_known and find_model(model.name) is model


def find_model(name: str) -> Model:
    place = BUILT_IN.get(name) or _places().get(name)
    if place is None:
        raise unknown("model", name, model_names())
    try:
        model = pkgutil.resolve_name(place)
    except Exception as error:
        raise EpisweepError(f"Cannot load the model {name!r} from {place}: {error}") from error
    if not isinstance(model, Model) or model.name != name:
        raise EpisweepError(
            f"The entry point {name!r} leads to {place}, which is no model of that name."
        )
    return model


def _places() -> dict[str, str]:
    """Where each model is defined. Built-in ones come first, and no package can replace them."""
    installed = {entry.name: entry.value for entry in entry_points(group="episweep.models")}
    return BUILT_IN | installed | BUILT_IN
