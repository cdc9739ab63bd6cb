"""`episweep models`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episweep.cli.output import Json, print_json, say, say_wrapped, show_table
from episweep.errors import EpisweepError, warn

if TYPE_CHECKING:
    from episweep.kernels.interface.model import Model


def models(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="Or the file of a plug-in or a declaration."),
    ] = None,
    json: Json = False,
) -> None:
    """List the models, or show one's parameters and outputs."""
    from episweep.kernels.registry import model_names
    from episweep.sweeps.definitions.models import resolve_model

    found = {}
    for each in [name] if name else model_names():
        try:
            found[each] = describe(resolve_model(each, Path.cwd()))
        except EpisweepError as error:
            if name:
                raise
            warn(str(error))  # one broken package does not hide the other models
    if json:
        print_json(found[name] if name else {"models": [*found.values()]})
    elif name:
        _show(found[name])
    else:
        show_table(
            ["Model", "Description"], [[name, m["description"]] for name, m in found.items()]
        )


def describe(model: "Model") -> dict[str, Any]:
    from episweep.kernels.compartments.description import describe_declaration
    from episweep.kernels.compartments.model import DeclaredModel
    from episweep.kernels.interface.model import actions_of, optional_curves

    return {
        "name": model.name,
        "description": model.description,
        "kernel_version": str(model.version),
        "deterministic": model.deterministic,
        "t_max": model.t_max,
        "record_every": model.record_every,
        "time_unit": model.time_unit,
        "parameters": {
            name: {
                "type": parameter.type.__name__,
                "default": model.defaults[name],
                "allowed": parameter.allowed,
                "unit": parameter.unit,
                "meaning": parameter.meaning,
                "changeable": name in model.changeable,
            }
            for name, parameter in model.parameters.items()
        },
        "actions": actions_of(model),
        "curves": dict(model.curves),
        "optional_curves": optional_curves(model),
        "summaries": model.all_summaries,
        "groups": list(model.groups),
        "understood": describe_declaration(model.declaration)
        if isinstance(model, DeclaredModel)
        else [],
    }


def parameter_rows(description: dict[str, Any]) -> list[list[str]]:
    """A header and a row for each parameter, for the terminal and the docs alike."""
    rows = [["Parameter", "Default", "Allowed", "Unit", "Meaning"]]
    for name, p in description["parameters"].items():
        default = f"{p['default']:g}" if p["type"] == "float" else str(p["default"])
        default = default.lower() if p["type"] == "bool" else default
        rows.append([name, default, p["allowed"], p["unit"], p["meaning"]])
    return rows


def _show(model: dict[str, Any]) -> None:
    say_wrapped(f"{model['name']}: {model['description']}")
    say_wrapped(
        f"Time is in {model['time_unit']}; by default t_max = {model['t_max']:g} and "
        f"record_every = {model['record_every']:g}."
    )
    for line in model["understood"]:
        say_wrapped(line.lstrip(), line[: -len(line.lstrip())], "    ")
    header, *rows = parameter_rows(model)
    say()
    show_table(header, rows)
    say()
    can = [name for name, each in model["parameters"].items() if each["changeable"]]
    also = f" A change can also {' or '.join(model['actions'])}." if model["actions"] else ""
    say_wrapped(f"Can change during a run: {', '.join(can) or 'nothing'}.{also}")
    outputs = [[name, "each time", meaning] for name, meaning in model["curves"].items()]
    outputs += [[name, "if in record", text] for name, text in model["optional_curves"].items()]
    outputs += [[name, "each replica", meaning] for name, meaning in model["summaries"].items()]
    say()
    show_table(["Output", "For", "Meaning"], outputs)
