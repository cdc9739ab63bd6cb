"""Declarations that several tests share."""

from pathlib import Path

import numpy as np

from episweep.sweeps.definitions.models import resolve_model

METHODS = ("binomial", "exact", "ode")


def model_of(declaration):
    return resolve_model(declaration, Path.cwd())


def sir(method, **changes):
    return {
        "name": "sir",
        "method": method,
        "dt": 0.25,
        "t_max": 60,
        "population": "N",
        "parameters": {"N": 1000, "beta": 0.5, "gamma": 0.2, "first": 10},
        "initial": {"S": "N - first", "I": "first", "R": 0},
        "flows": {"infection": "S -> I : beta * S * I / N", "recovery": "I -> R : gamma * I"},
        "outputs": {"C": "first + infection"},
    } | changes


def in_groups(method, contacts=((4, 0.5), (3, 1)), groups=("young", "old"), **parameters):
    usual = {"N": np.linspace(600, 400, len(groups)), "beta": 0.1, "gamma": 0.2, "first": 10}
    flows = {"infection": "S -> I : beta * S * mix(I / N)", "recovery": "I -> R : gamma * I"}
    return sir(method, groups=groups, contacts=contacts, flows=flows, parameters=usual | parameters)
