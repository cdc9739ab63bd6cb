"""`episweep animate` and `episweep watch`."""

from pathlib import Path
from typing import Annotated

import typer

from episweep.cli.commands.figures import beside
from episweep.cli.options import CubePath, OwnGraph, OwnModel, Selection, Settings
from episweep.cli.output import console, say
from episweep.errors import require, warn


def animate(
    cube: CubePath,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A .gif, or stills as .png, .svg or .pdf. Default: figures/NAME.gif beside CUBE.",
        ),
    ] = None,
    select: Selection = None,
    replica: Annotated[
        int | None, typer.Option(metavar="K", help="Default: the first that took off.")
    ] = None,
    frames: Annotated[
        int | None, typer.Option(metavar="N", help="At most N; default: 60, or 6 stills.")
    ] = None,
    growth: Annotated[
        bool, typer.Option("--growth", help="Show the graph growing, not the epidemic.")
    ] = False,
    graph: OwnGraph = None,
    model: OwnModel = None,
) -> None:
    """Replay one replica of a cube as a GIF or a panel of stills."""
    from episweep.analysis.indexing.selection import middle_point, selected
    from episweep.analysis.plots.style import assignments, plain
    from episweep.tracking.cubes.reading import open_cube
    from episweep.viewer import animation
    from episweep.viewer.replay import Replica, frame_times, model_of, one_replica, replay

    count = animation.frame_count(file, frames)
    whole = open_cube(cube)
    found = model_of(whole, model)
    one, which = one_replica(middle_point(selected(whole, select or ())), replica)
    chosen = Replica.of(one, graph, found)
    if growth:
        film = animation.growth(chosen, count)
    else:
        times = frame_times(one, count, chosen.step_length)
        film = animation.epidemic(replay(one, times, graph=graph, model=found))
    console(stderr=True).print(f"Showing {which}.")
    name = whole.attrs["name"]
    file = file or beside(cube, f"figures/{name}{'-graph' * growth}.gif")
    parts = [plain(name, 60), assignments(chosen.swept), f"replica {chosen.index}"]
    animation.write(film, ", ".join(filter(None, parts)), file)
    say(str(file))


def watch(
    source: Annotated[
        str, typer.Argument(metavar="MODEL_OR_PRESET", help="Or a sweep file, or a model's .py.")
    ],
    settings: Settings = None,
) -> None:
    """Watch a spatial model run, in a window."""
    from episweep.kernels.interface.parameters import point_label
    from episweep.kernels.interface.replicas import refuse_beyond_memory
    from episweep.kernels.registry import model_names
    from episweep.sweeps.definitions.plan import plan_sweep
    from episweep.sweeps.definitions.sweep import load_sweep
    from episweep.viewer.replay import Replica, require_frames

    is_model = source in model_names() or source.partition(".py:")[1] or source.endswith(".py")
    plan = plan_sweep(load_sweep({"model": source} if is_model else source, settings or ()))
    require_frames(plan.model)
    refuse_beyond_memory(plan.memory)
    require("pygame", "watch", "The live window")

    from episweep.viewer.window import Window

    layout = plan.layout
    swept = layout.values_at(tuple(len(axis) // 2 for axis in layout.axes))
    window = Window(Replica(plan.model, layout.identity, swept, 0, plan.graphs))
    if layout.points > 1:
        warn(f"Showing the middle point, {point_label(swept)}. Choose another with --set.")
    window.run()
