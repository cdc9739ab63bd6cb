"""What a change acts on in a model. What the model cannot change is refused by name."""

from dataclasses import replace

import numpy as np

from episweep.errors import EpisweepError, unknown
from episweep.kernels.changes.course import Aim
from episweep.kernels.changes.schedule import Change
from episweep.kernels.compartments.expressions import TIME, evaluate
from episweep.kernels.compartments.model import DeclaredModel, entries_of
from episweep.kernels.interface.model import ACTIONS, Model, actions_of
from episweep.kernels.interface.parameters import spelled_out

_PLUG_IN = "A plug-in opts in with `changeable`, and yields its outputs step by step."


def suited(model: Model, change: Change) -> Change:
    """Checked, with the model's own name for its parameter, or with its compartments."""
    if change.groups and not (isinstance(model, DeclaredModel) and model.groups):
        raise EpisweepError(
            f"groups needs a declared model with groups, which {model.name} is not."
        )
    for group in set(change.groups) - set(model.groups):
        raise unknown("group", group, model.groups)
    if change.is_removal:
        return _suited_removal(model, change)
    shared = model.declaration.parameters if isinstance(model, DeclaredModel) else ()
    names = [name for name in (change.parameter, spelled_out(change.parameter)) if name in shared]
    change = replace(
        change, parameter=names[0] if names else model.parameter_name(change.parameter)
    )
    if change.groups and not names:
        raise EpisweepError(f"{change.parameter} is of one group already. Leave groups out.")
    if not all(name in model.changeable for name, _ in aims_of(model, change)):
        can = ", ".join(name for name in model.changeable if name in model.parameters)
        raise EpisweepError(
            f"{change.parameter} cannot change during a run of {model.name}. "
            + (f"These can: {can}." if can else _PLUG_IN)
        )
    return change


def aims_of(model: Model, change: Change) -> list[Aim]:
    if change.is_removal:
        return []
    if change.parameter in model.parameters:
        mask = tuple(group in change.groups for group in model.groups) if change.groups else None
        return [(change.parameter, mask)]
    entries = entries_of(change.parameter, model.groups).items()
    return [(name, None) for name, group in entries if not change.groups or group in change.groups]


def _suited_removal(model: Model, change: Change) -> Change:
    if change.kind not in actions_of(model):
        has_them = ACTIONS[change.kind] in model.curves
        why = _PLUG_IN if has_them else f"It has no {ACTIONS[change.kind]}."
        raise EpisweepError(f"{model.name} cannot {change.kind}. {why}")
    usual = (ACTIONS[change.kind],), "R"
    change = replace(change, sources=change.sources or usual[0], target=change.target or usual[1])
    if not isinstance(model, DeclaredModel):
        if (change.sources, change.target) != usual:
            raise EpisweepError(
                f"{model.name} always moves people from {usual[0][0]} to R. Leave from and to out."
            )
        return change
    compartments = list(model.declaration.initial)
    for key, name in [*(("from", name) for name in change.sources), ("to", change.target)]:
        if name not in compartments:
            raise EpisweepError(
                f"{model.name} has no compartment {name}. Set {key} to one of "
                f"{', '.join(compartments)}."
            )
    if change.target in change.sources:
        raise EpisweepError(f"from and to both name {change.target}.")
    if _alters_cases(model, change):
        raise EpisweepError(
            f"Moving people from {' and '.join(change.sources)} to {change.target} would alter the "
            "model's C, which counts the ever infected. Make it the first cases plus the flow that "
            'infects, as in C = "1 + infection".'
        )
    return change


def _alters_cases(model: DeclaredModel, change: Change) -> bool:
    d = model.declaration
    if "C" not in d.outputs:
        return "C" in (*change.sources, change.target)
    values = {name: np.asarray(p.default) for name, p in d.parameters.items()}
    values |= dict.fromkeys([*d.initial, *d.flows, TIME], np.asarray(4.0))
    moved = [{source: np.asarray(3.0), change.target: np.asarray(5.0)} for source in change.sources]
    with np.errstate(all="ignore"):
        before, *after = (evaluate(d.outputs["C"], values | each) for each in [{}, *moved])
    return not all(np.allclose(each, before, rtol=1e-14, equal_nan=True) for each in after)
