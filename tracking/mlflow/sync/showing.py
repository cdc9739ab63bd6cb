"""Which columns and charts show a sweep."""

import json

import xarray as xr

from episweep.analysis.ensembles.comparison import AVERTED
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.optima import Optima
from episweep.analysis.overview import across_points
from episweep.kernels.interface.parameters import spelled_out
from episweep.tracking.mlflow.store.record import CAUTION, CHANGES, DISTINCT, REASON
from episweep.tracking.mlflow.store.views import View
from episweep.tracking.mlflow.sync.conclusions import has_averted
from episweep.tracking.mlflow.sync.labels import Labels
from episweep.tracking.mlflow.sync.points import Reader, short

_MOST_IN_VIEW = 8
_MOST_FIXED_FIRST = 3


def view_of(cube: xr.Dataset, reader: Reader, labels: Labels) -> View:
    """MLflow leaves out the columns and charts for which no run has a value."""

    def main(most: int) -> list[str]:
        """The summary, which any model has, comes last."""
        return [name for each in reversed(reader.analyses) for name in each.main[:most]]

    kinds, axes = across_points(cube), reader.varied[:_MOST_IN_VIEW]
    compared = [AVERTED] if has_averted(cube) else []
    # On the parent's row: what the sweep was run for.
    sought = [next(iter(kind.quantities)) for kind in kinds if kind.asked_by and kind.quantities]
    sought = [*axes, *sought] if Optima in kinds else sought
    answers = [name + end for name in (*sought, *compared) for end in BOUNDS]
    bounds = [name + end for name in main(2) for end in BOUNDS[1:]]
    fixed, curves = _fixed(cube), [name for name in cube if "time" in cube[name].dims]
    few = 0 if compared else _MOST_FIXED_FIRST
    columns = [
        ("params", [*axes, *fixed[0][:few]]),
        ("metrics", [*answers, *main(_MOST_IN_VIEW), *bounds, "replicas"]),
        ("params", [*fixed[0][few:], *fixed[1]][: 3 * _MOST_IN_VIEW]),
        ("tags", [CHANGES, REASON, CAUTION] if "changes" in cube.attrs else [REASON, CAUTION]),
    ]
    unit = cube["time"].attrs.get("unit") if curves else ""
    longest = {n: max(len(short(v)) for v in cube[n].values[:100].tolist()) for n in reader.varied}
    return View(
        cube.attrs["name"],
        columns,
        axes,
        scatters={"Against each axis": [*compared, *main(3)]},
        histories=[f"mean_{name}" for name in curves[:_MOST_IN_VIEW]],
        curves=f"Mean curves, against the time in {unit}" if unit else "Mean curves",
        steps_are_times=reader.steps_are_times,
        only=DISTINCT if labels.has_copies else "",
        longest_name=sum(len(f"{name}=, ") + length for name, length in longest.items()),
        longest_texts={n: longest[n] for n in axes if cube[n].dtype.kind not in "iufb"},
    )


def _fixed(cube: xr.Dataset) -> tuple[list[str], list[str]]:
    """The fixed parameters that matter most, and the rest. Of many, those that were given do."""
    given = {spelled_out(name) for name in definition_of(cube).get("parameters", ())}
    names = list(json.loads(cube.attrs["parameters"]))
    if len(names) <= _MOST_FIXED_FIRST:
        return names, []
    return [n for n in names if n in given], [n for n in names if n not in given]
