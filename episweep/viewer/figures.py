"""Every kind of figure: those of a stored result, and those for which a replica runs again."""

from functools import partial

import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.plots import figures
from episweep.analysis.plots.grids import panel
from episweep.analysis.plots.labels import assignments
from episweep.analysis.plots.panels.degrees import degrees
from episweep.analysis.plots.style import Caption, caption
from episweep.errors import EpisweepError
from episweep.viewer.replay import Replica, model_of, one_point


def _degrees(cube: xr.Dataset, choices: figures.Choices) -> Axes:
    """The degrees of the graph that the first replica ran on."""
    model = model_of(cube, choices.model)
    first = one_point(cube).isel(replica=0, missing_dims="ignore")
    replica = Replica.of(first, choices.graph, model)
    if "graph" not in (frame := replica.frame_source(until=0)(0)):
        raise EpisweepError(f"The model {model.name} runs on no graph, so it has no degrees.")
    ax = degrees(frame["graph"], m=frame.get("m"), ax=panel(choices))
    which = assignments({**replica.swept, "replica": replica.index}, cube)
    caption(ax, Caption.of(ax).notes, heading=which)
    return ax


_KINDS = figures.CUBE_KINDS | {"degrees": figures.Kind(_degrees, ("graph", "model"))}
draw = partial(figures.draw, cube_kinds=_KINDS)
