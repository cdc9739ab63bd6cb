"""Finds a model by name, importing only its own module."""

import pkgutil

from episweep.errors import unknown
from episweep.kernels.model import Model

_BUILT_IN = {
    "ising-contact": "episweep.kernels.ising:contact",
    "ising-airborne": "episweep.kernels.ising:airborne",
}


def model_names() -> list[str]:
    return list(_BUILT_IN)


def find_model(name: str) -> Model:
    if name not in _BUILT_IN:
        raise unknown("model", name, model_names())
    return pkgutil.resolve_name(_BUILT_IN[name])
