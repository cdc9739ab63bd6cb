"""The public interface, read from the product. The docs list it, and `promised.txt` holds it."""

import inspect
from dataclasses import fields
from pkgutil import resolve_name
from typing import get_args

import typer

import episweep
from episweep.cli import app
from episweep.kernels.compartments.declaration import KEYS, PARAMETER_KEYS
from episweep.kernels.filtering.series import DRIFT_KEYS
from episweep.kernels.registry import find_model, model_names
from episweep.kernels.spaces import kinds
from episweep.sweeps.definitions import changes
from episweep.sweeps.definitions.files import presets
from episweep.sweeps.definitions.schema import Bounds, Range, Table
from episweep.sweeps.definitions.sweep import SEARCHES, Sweep
from episweep.sweeps.fits.definition import Data, FitFile, Observe

# Users get these from functions and never construct them.
RESULTS = ("Fit", "Growth", "Graph")
# What episweep's own layers need of a public class.
INTERNAL = {
    *("digest", "offsets", "neighbours"),
    *(
        "bind",
        "parameter_name",
        "all_summaries",
        "plain",
        "keyed",
        "arrayed",
        "states",
        "start_particles",
        "settings",
        "parse",
        "allowed",
    ),
}


def functions():
    """Each callable's signature, without annotations."""
    named = {name: getattr(episweep, name) for name in sorted(episweep.__all__, key=str.lower)}
    named |= {f"plots.{name}": getattr(episweep.plots, name) for name in episweep.plots.__all__}
    for kind in RESULTS:
        named.pop(kind)
    return {
        name: _bare(each)
        for name, each in named.items()
        if callable(each) and not name.startswith("Episweep")
    }


def attributes():
    """Each class's attributes, and its methods with their signatures."""
    found = {}
    for name in (*RESULTS, "Model", "Parameter"):
        kind = getattr(episweep, name)
        names = dict.fromkeys([*(field.name for field in fields(kind)), *vars(kind)])
        found[name] = [
            f"{each}{_bare(method, skip=1)}" if inspect.isfunction(method) else each
            for each in names
            if not each.startswith("_") and each not in INTERNAL
            for method in [None if each in kind.__annotations__ else vars(kind)[each]]
        ]
    return found


def commands():
    """Each command's arguments in order, and its flags."""
    return {
        name: [
            word
            for parameter in command.params
            for word in (
                [parameter.metavar or f"[{parameter.name.upper()}]"]
                if parameter.param_type_name == "argument"
                else [*parameter.opts, *parameter.secondary_opts]
            )
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }


def file_keys():
    tables = {"a range": list(Range.model_fields), "bounds": list(Bounds.model_fields)}
    for label, kind in {"a sweep": Sweep, "a fit": FitFile}.items():
        tables[label] = kind.known_keys()
        for key, field in kind.model_fields.items():
            for inner in (field.annotation, *get_args(field.annotation)):
                if inspect.isclass(inner) and issubclass(inner, Table):
                    tables[f"[{key}]"] = list(inner.model_fields)
    tables |= {f"[{key}]": resolve_name(place).known_keys() for key, place in SEARCHES.items()}
    # These hand their keys on to a function.
    for name, kind in {"[data]": Data, "[observe]": Observe}.items():
        tables[name] = [*kind.own_keys(), *_keywords(episweep.read_cases)]
    tables |= {"a model": list(KEYS), "its parameters": list(PARAMETER_KEYS)}
    tables |= {"a fit's bounds": ["drift"], "a drift": list(DRIFT_KEYS)}
    tables["its space"] = kinds.KEYS
    tables["a change"] = list(changes.KEYS)
    return tables | {"[waves]": _keywords(episweep.waves)}


def items():
    """The whole interface, one promise a line."""
    yield from (f"name {name}" for name in episweep.__all__)
    for name, signature in functions().items():
        for place, each in enumerate(signature.parameters.values()):
            position = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f"{place}: "
            yield f"argument {name}({position}{each})"
    # The keywords that this stood for are in the signature, and are promised one by one.
    yield "argument model(**declaration)"
    for name, members in attributes().items():
        yield from (f"attribute {name}.{member}" for member in members)
    for name, words in commands().items():
        for place, word in enumerate(words):
            yield f"command {name} {word if word.startswith('-') else f'{place}: {word}'}"
    for table, keys in file_keys().items():
        yield from (f"key {table} {key}" for key in keys)
    yield from (f"preset {name}" for name in presets())
    for model in map(find_model, model_names()):
        # A stream depends on which values are the defaults, so a default never changes.
        times = {"t_max": model.t_max, "record_every": model.record_every}
        yield from (f"model {model.name} {k}={v!r}" for k, v in (times | model.defaults).items())
        yield from (f"output {model.name} {name}" for name in [*model.curves, *model.all_summaries])


def _bare(function, skip=0):
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def _keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
