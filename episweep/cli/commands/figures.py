"""`episweep plot` and `episweep report`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import episweep
from episweep.cli.options import OwnGraph, OwnModel, Selection
from episweep.cli.output import say
from episweep.errors import EpisweepError

ResultPath = Annotated[
    str, typer.Argument(metavar="CUBE_OR_FIT", help="results/NAME.zarr or results/NAME.fit.nc.")
]


def plot(
    source: ResultPath,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Default: figures/NAME-KIND.png beside the source."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="curves, root, growth, limits, threshold, sizes, scan, map, degrees or "
            "sensitivity for a cube; fit, history, importance or pairs for a fit. "
            "Default: what suits it.",
        ),
    ] = None,
    quantity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A curve, mu, nu or a summary; may be repeated."),
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="NAME", help="A scan's or a threshold's parameter.")
    ] = None,
    select: Selection = None,
    window: Annotated[
        tuple[float, float] | None, typer.Option(metavar="A B", help="For exponents.")
    ] = None,
    format: Annotated[Literal["png", "svg", "pdf"], typer.Option(help="Without FILE.")] = "png",
    graph: OwnGraph = None,
    model: OwnModel = None,
) -> None:
    """Draw a figure of a cube or a fit."""
    from episweep.analysis.calibration.result import Fit
    from episweep.analysis.indexing.selection import selected
    from episweep.analysis.plots.figures import Choices, suitable_kind
    from episweep.analysis.plots.saving import save
    from episweep.kernels.interface.parameters import spelled_out
    from episweep.tracking.fits.fit_file import is_fit
    from episweep.viewer.figures import draw

    result = episweep.open_fit(source) if is_fit(source) else episweep.open_cube(source)
    if isinstance(result, Fit) and (select or quantity or x or window):
        raise EpisweepError("--select, --quantity, --x and --window apply to a cube, not to a fit.")
    if not isinstance(result, Fit):
        result = selected(result, select or ())
    choices = Choices(
        [spelled_out(name) for name in dict.fromkeys(quantity or ())],
        x and spelled_out(x),
        window,
        graph,
        model,
    )
    if (graph or model) and kind != "degrees":
        raise EpisweepError("--graph and --model apply only to --kind degrees.")
    kind = kind or suitable_kind(result, choices)
    file = file or beside(source, f"figures/{result.attrs['name']}-{kind}.{format}")
    save(draw(result, kind, choices), file)
    say(str(file))


def report(
    source: ResultPath,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Default: NAME.html beside the source.")
    ] = None,
) -> None:
    """Write one self-contained HTML page for a sweep or a fit."""
    from episweep.analysis.plots import report as page
    from episweep.analysis.plots.saving import write_file
    from episweep.tracking.fits.fit_file import is_fit

    if file and file.suffix.lower() not in (".html", ".htm"):
        raise EpisweepError(f"A report is an HTML page, so end {file} in .html.")
    result = episweep.open_fit(source) if is_fit(source) else episweep.open_cube(source)
    file = file or beside(source, f"{result.attrs['name']}.html")
    write_file(file, page.report(result).encode())
    say(str(file))


def beside(source: str, name: str) -> Path:
    """In the source's folder, or for a remote source in results/."""
    return (Path("results") if "://" in source else Path(source).parent) / name
