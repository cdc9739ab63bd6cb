"""The [derived] table: formulas of the parameters, such as R0, with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.errors import EpisweepError
from episweep.kernels.compartments.expressions import Tree, evaluate, mixed_in, parse, parts
from episweep.kernels.interface.model import Model


def formulas_of(table: Mapping[str, Any] | None, model: Model) -> dict[str, Tree]:
    """Each may use those before it."""
    names: dict[str, Tree] = {n: n for n, p in model.parameters.items() if p.type in (int, float)}
    found: dict[str, Tree] = {}
    for name, text in (table or {}).items():
        if not name.isidentifier() or name in (*model.parameters, "sample", "replica"):
            raise EpisweepError(f"derived.{name} needs a plain name that no parameter has.")
        try:
            found[name] = parse(text, names | found)
            if mixed_in(found[name]):
                raise ValueError("mix belongs in the rate of a flow")
        except (ValueError, EpisweepError) as error:
            raise EpisweepError(f"derived.{name}: {str(error).rstrip('.')}.") from None
    return found


def values_of(formula: Tree, values: Mapping[str, Any]) -> np.ndarray:
    used = {
        name: np.asarray(values[name], float) for name in parts(formula) if isinstance(name, str)
    }
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(formula, used), float)
