"""`episweep plot`, `animate` and `watch`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from episweep.cli.opening import opened
from episweep.cli.options import (
    CubePath,
    OwnGraph,
    OwnModel,
    RayAddress,
    Selection,
    Settings,
    Window,
    Workers,
)
from episweep.cli.output import console, say
from episweep.errors import EpisweepError, require, warn

# The keys of a sweep that have no part in the one replica that `watch` shows.
_UNWATCHED = ("name", "replicas", "record", "record_at", "record_every", "window", "major")
_MILLIMETRES = {"mm": 1, "cm": 10, "in": 25.4, "pt": 25.4 / 72.27}  # TeX's, as in \columnwidth
_LENGTHS, _DPI = (40, 1200), (30, 2400)


def plot(
    source: Annotated[
        str,
        typer.Argument(
            metavar="CUBE_OR_FIT", help="results/NAME.zarr, NAME.fit.nc, or a forecast's file."
        ),
    ],
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="Default: figures/NAME-KIND.png beside the source, with any choices in its name.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="curves, root, growth, limits, threshold, collapse, distribution, decay, sizes, "
            "scan, map, degrees or sensitivity for a cube; fit, history, importance or pairs for a "
            "fit; fan for a forecast; drift for either of those. Default: what suits it.",
        ),
    ] = None,
    quantity: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A curve, mu, nu, a summary or averted; may be repeated."
        ),
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="NAME", help="A scan's or a threshold's parameter.")
    ] = None,
    select: Selection = None,
    window: Window = None,
    format: Annotated[
        Literal["png", "svg", "pdf"] | None, typer.Option(help="Without FILE [png].")
    ] = None,
    width: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="As printed, such as 85mm, 17.8cm or 3.4in."),
    ] = None,
    height: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Default: what the panels need.")
    ] = None,
    columns: Annotated[
        int | None, typer.Option(metavar="N", help="At most N panels side by side.")
    ] = None,
    dpi: Annotated[
        int | None, typer.Option(metavar="N", help="Pixels to the inch of a PNG [150].")
    ] = None,
    bare: Annotated[
        bool, typer.Option("--bare", help="Print the title and the notes, and do not draw them.")
    ] = False,
    graph: OwnGraph = None,
    model: OwnModel = None,
    workers: Workers = None,
    address: RayAddress = None,
) -> None:
    """Draw a figure of a cube, a fit or a forecast."""
    sizes = {"width": _inches("--width", width), "height": _inches("--height", height)}
    if columns is not None and columns < 1:
        raise EpisweepError(f"--columns {columns} is not allowed: it must be at least 1.")
    if dpi is not None and not _DPI[0] <= dpi <= _DPI[1]:
        raise EpisweepError(f"--dpi {dpi} is not allowed: it must be {_DPI[0]} to {_DPI[1]}.")

    from episweep.analysis.calibration.result import Fit
    from episweep.analysis.indexing.groups import own_name
    from episweep.analysis.plots import saving
    from episweep.analysis.plots.figures import Choices, is_forecast, suitable_kind
    from episweep.analysis.plots.layout import left_out_of
    from episweep.cli import naming
    from episweep.kernels.interface.parameters import spelled_out
    from episweep.sweeps.running.analyses import read_by_actors
    from episweep.tracking.fits.results import is_calculation
    from episweep.viewer.figures import draw

    if file and format and saving.format_of(file) != format:
        raise EpisweepError(f"--format {format} writes .{format} files, not {file}. Give just one.")
    ending = saving.known_format_of(file) if file else format or "png"
    if dpi and ending != "png":
        raise EpisweepError(
            f"--dpi has no effect on a .{ending} file, whose lines and text are sharp at any size. "
            "Leave it out, or write a .png."
        )
    if dpi and sizes["width"] and sizes["height"]:
        saving.require_drawable(sizes["width"], sizes["height"], dpi)
    result = opened(source, select)
    if not isinstance(result, Fit) and is_calculation(source) and not is_forecast(result):
        raise EpisweepError(f"{source} has no figure. `plot` draws a cube, a fit or a forecast.")
    names = [spelled_out(name) for name in quantity or ()]
    if not isinstance(result, Fit):
        names = [own_name(result, name) for name in names]
    own = list(dict.fromkeys(names)), x and spelled_out(x), window, graph, model
    choices = Choices(
        *own, width=sizes["width"], height=sizes["height"], columns=columns, bare=bare
    )
    with read_by_actors(result, workers, address):
        kind = kind or suitable_kind(result, choices)
        figure = draw(result, kind, choices)
    if not file:
        given: dict[str, Any] = {"quantity": choices.quantities, "x": [choices.x], "window": window}
        given |= {"width": [width], "height": [height], "columns": [columns], "dpi": [dpi]}
        parts = [part for name, values in given.items() for part in naming.choice(name, values)]
        parts = [*(select or ()), *parts, *(["bare"] if bare else [])]
        stem = f"{_stem(source, result.attrs['name'])}-{kind}"
        file = naming.beside(source, "figures") / naming.named(stem, parts, f".{ending}")
    saving.save(figure, file, dpi or saving.DPI)
    if left_out := left_out_of(figure):
        console(stderr=True).print(f"For the caption: {'. '.join(left_out)}.", markup=False)
    say(str(file))


def _stem(source: str, name: str) -> str:
    """Forecasts share their name, and only those of their files differ."""
    from episweep.cli import naming
    from episweep.tracking.fits.results import is_calculation

    return (
        Path(source).name.rsplit(".", 2)[0]
        if is_calculation(source)
        else naming.stem_of(source, name)
    )


def _inches(option: str, length: str | None) -> float | None:
    if length is None:
        return None
    if not (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(mm|cm|in|pt)", length.strip())):
        raise EpisweepError(
            f"{option} {length} is not a length. Give it in mm, cm, in or pt, as in {option} 85mm."
        )
    millimetres = float(found[1]) * _MILLIMETRES[found[2]]
    if not _LENGTHS[0] <= millimetres <= _LENGTHS[1]:
        raise EpisweepError(
            f"{option} {length} is not allowed: it must be {_LENGTHS[0]} to {_LENGTHS[1]} mm."
        )
    return round(millimetres / _MILLIMETRES["in"], 9)  # or 3in could lose a pixel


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
    from episweep.analysis.indexing.selection import selected
    from episweep.analysis.plots.labels import assignments
    from episweep.analysis.plots.text import plain
    from episweep.cli import naming
    from episweep.tracking.cubes.reading import open_cube
    from episweep.viewer import animation
    from episweep.viewer.replay import Replica, model_of, one_point, one_replica

    count = animation.frame_count(file, frames)
    whole = open_cube(cube)
    found = model_of(whole, model)
    one, which = one_replica(one_point(selected(whole, select or ())), replica)
    chosen = Replica.of(one, graph, found)
    if growth:
        film = animation.growth(chosen, count)
    else:
        film = animation.of_replica(one, chosen, file, frames, graph)
    console(stderr=True).print(f"Showing {which}.")
    name = whole.attrs["name"]
    if not file:
        stem = naming.stem_of(cube, name) + ("-graph" if growth else "")
        choices = [*(select or ()), *naming.choice("replica", [replica])]
        file = naming.beside(cube, "figures") / naming.named(stem, choices, ".gif")
    parts = [plain(name), assignments(chosen.swept, whole), f"replica {chosen.index}"]
    animation.write(film, ", ".join(filter(None, parts)), file)
    say(str(file))


def watch(
    source: Annotated[
        str, typer.Argument(metavar="MODEL_OR_PRESET", help="Or the file of a sweep or a model.")
    ],
    settings: Settings = None,
) -> None:
    """Watch a spatial model run, in a window."""
    from episweep.kernels.interface.parameters import point_label
    from episweep.kernels.interface.replicas import refuse_beyond_memory
    from episweep.sweeps.definitions.plan import plan_sweep
    from episweep.sweeps.definitions.sweep import load_sweep
    from episweep.viewer.replay import Replica, require_frames

    plan = plan_sweep(
        load_sweep({"model": source} if _is_model(source) else source, settings or ())
    )
    for key in (each.partition("=")[0].strip() for each in settings or ()):
        if key in _UNWATCHED and key not in plan.model.parameters:
            raise EpisweepError(f"--set {key} has no effect on the live window. Leave it out.")
    require_frames(plan.model)
    refuse_beyond_memory(plan.memory)
    require("pygame", "watch", "The live window")

    from episweep.viewer import window as live

    layout = plan.layout
    swept = layout.values_at(tuple(len(axis) // 2 for axis in layout.axes))
    window = live.Window(Replica(plan.model, layout.identity, swept, 0, plan.graphs))
    if layout.points > 1:
        warn(f"Showing the middle point, {point_label(swept)}. Choose another with --set.")
    window.run()


def _is_model(source: str) -> bool:
    """Whether this names a model, and not a sweep."""
    from episweep.kernels.registry import model_names
    from episweep.sweeps.definitions.files import read_source

    if source in model_names() or ".py:" in source or source.endswith(".py"):
        return True
    keys, _ = read_source(source)
    return "flows" in keys and "model" not in keys
