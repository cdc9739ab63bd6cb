"""The commands that analyse a cube, or run a sweep for one analysis."""

import shlex
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import episweep
from episweep.cli import options, output
from episweep.errors import EpisweepError, warn

if TYPE_CHECKING:
    from episweep.analysis.scaling.analysis import Scaling
    from episweep.analysis.thresholds.analysis import Thresholds

SearchOrScan = Annotated[
    str, typer.Argument(metavar="FILE_OR_CUBE", help="A search, a preset, or a scan's cube.")
]
Scanned = Annotated[
    str | None, typer.Argument(metavar="[PARAMETER]", help="For a scan: along which.")
]
Major = Annotated[
    float | None,
    typer.Option(
        metavar="SIZE",
        help="An outbreak is major above this size: a share of the population if below 1, else "
        "people. Default: found from the sizes.",
    ),
]
Pool = Annotated[
    bool | None,
    typer.Option(
        "--pool/--no-pool",
        help="Pool listed points as if they were draws; or show each draw of a posterior. "
        "Default: pool only a posterior's draws.",
        show_default=False,
    ),
]


def summary(
    cube: options.CubePath,
    major: Major = None,
    pool: Pool = None,
    select: options.Selection = None,
    workers: options.Workers = None,
    address: options.RayAddress = None,
    *,
    printing: output.Printing,
) -> None:
    """Show the chance of a major outbreak, its size and peak, and the early growth rate."""
    from episweep.analysis.ensembles.pooling import pooled_dimension
    from episweep.analysis.ensembles.summary import Summary
    from episweep.analysis.indexing.draws import sampled_around
    from episweep.analysis.indexing.selection import selected

    opened = selected(episweep.open_cube(cube), select or ())
    over = pooled_dimension(opened, pool)
    opened = sampled_around(over, partial(printing.sample, command="summary CUBE"), opened)
    found = episweep.summary(opened, major=major, pool=pool, workers=workers, address=address)
    if printing.json:
        output.print_points(found, {"cube": cube})
    else:
        printing.show(Summary.tables(found))


def compare(
    cube: options.CubePath,
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            "--baseline",
            metavar="NAME=VALUE|CUBE",
            help="A value of an axis, which may be repeated for other axes; or another cube. "
            "Default: the first scenario.",
        ),
    ] = None,
    major: Major = None,
    window: options.Window = None,
    pool: Pool = None,
    select: options.Selection = None,
    workers: options.Workers = None,
    address: options.RayAddress = None,
    *,
    printing: output.Printing,
) -> None:
    """Show how the summary, μ and ν differ from those of a baseline."""
    from episweep.analysis.ensembles.comparison import Comparison
    from episweep.analysis.exponents.slopes import SLOPES
    from episweep.analysis.indexing.selection import condition, selected, within_and_among
    from episweep.analysis.interface.tables import rows_of
    from episweep.tracking.storage import is_cube

    opened = episweep.open_cube(cube)
    compared = partial(
        episweep.compare, major=major, window=window, pool=pool, workers=workers, address=address
    )
    if baseline and len(baseline) == 1 and (is_cube(baseline[0]) or "=" not in baseline[0]):
        opened = selected(opened, select or ())
        found = compared(opened, episweep.open_cube(baseline[0]))
    else:  # points are selected afterwards, since the selection may leave out the baseline
        values = dict(condition(each, "--baseline") for each in baseline or ())
        if len(values) < len(baseline or ()):
            raise EpisweepError("--baseline gives two values of one axis. Keep one.")
        before, after = within_and_among(opened, select or (), list(values))
        found = selected(compared(selected(opened, before), values or None), after)
    if printing.json:
        about = {"baseline": found.attrs["baseline"], "paired": bool(found.attrs["paired"])}
        output.print_points(found, {"cube": cube, **about})
        return
    tables = Comparison.tables(found := printing.sample(found, "compare CUBE"))
    # What an option asks about is shown even where the usual tables leave it out.
    asked = {
        "Major outbreaks": ["major"] if major else [],
        "Slopes": list(SLOPES) if window else [],
    }
    for title, names in asked.items():
        if names and not any(name in table.figures for name in names for table in tables):
            tables.append(Comparison.table(title, found, rows_of(found), names))
    printing.show(tables)


def exponents(
    cube: options.CubePath,
    window: options.Window = None,
    select: options.Selection = None,
    survivors: Annotated[
        bool, typer.Option("--survivors", help="Average over the replicas alive at each time.")
    ] = False,
    workers: options.Workers = None,
    address: options.RayAddress = None,
    *,
    printing: output.Printing,
) -> None:
    """Estimate the exponents μ (I ~ t^μ) and ν (C ~ t^ν): as slopes, and their limits.

    Without --window, each point gets one that is found from its data.
    """
    from episweep.analysis.exponents.analysis import Exponents
    from episweep.analysis.indexing.selection import definition_of, selected

    opened = selected(episweep.open_cube(cube), select or ())
    if not window and (stored := definition_of(opened).get("window")):
        warn(
            "These windows were found from the data. The sweep's own, which `run`, the report and "
            f"MLflow use, is --window {stored[0]:g} {stored[1]:g}."
        )
    opened = printing.sample(opened, "exponents CUBE")
    fit = episweep.exponents(
        opened, window, survivors=survivors, local=False, workers=workers, address=address
    )
    if printing.json:
        output.print_points(fit, {"cube": cube, "survivors": survivors})
        return
    printing.show(Exponents.tables(fit))
    if not (printing.format or fit[["mu", "nu", "decay_exponent"]].count().to_dataarray().any()):
        output.say("No point has a power law. For sizes, peaks and growth rates:")
        output.say(f"  {shlex.join(['episweep', 'summary', cube])}")


def threshold(
    source: SearchOrScan,
    parameter: Scanned = None,
    settings: options.Settings = None,
    *,
    flags: options.RunFlags,
    printing: output.Printing,
) -> None:
    """Find where outbreaks change from dying out to spreading."""
    from episweep.analysis.thresholds.analysis import Thresholds

    _show_scans(Thresholds, source, parameter, settings, flags, printing)


def scaling(
    source: SearchOrScan,
    parameter: Scanned = None,
    settings: options.Settings = None,
    *,
    flags: options.RunFlags,
    printing: output.Printing,
) -> None:
    """Collapse a scan over sizes or times, for its critical exponents and their class."""
    from episweep.analysis.scaling.analysis import Scaling

    _show_scans(Scaling, source, parameter, settings, flags, printing)


def _show_scans(
    kind: "type[Thresholds | Scaling]",
    source: str,
    parameter: str | None,
    settings: list[str] | None,
    flags: options.RunFlags,
    printing: output.Printing,
) -> None:
    """Its table in a sweep file, its function and its command have one name."""
    from episweep.sweeps.running.analysed_sweeps import run_scans
    from episweep.tracking.storage import is_cube

    if not is_cube(source):
        outcome = run_scans(kind.asked_by, source, parameter, flags.checked(), settings or ())
        cube, link = outcome.path, outcome.link
        found = kind(episweep.open_cube(cube)).compute()
    elif settings:
        raise EpisweepError(f"--set changes a definition, and {source} is a cube. Leave it out.")
    else:
        cube, link = source, None
        found = getattr(episweep, kind.asked_by)(cube, parameter, **flags.keywords())
    if printing.json:
        output.print_points(found, {"parameter": found.attrs["parameter"]}, cube=cube, mlflow=link)
        return
    printing.show(kind.tables(printing.sample(found, f"{kind.asked_by} CUBE")))
    printing.show_cube(cube, link, flags)


def optimum(
    source: Annotated[
        str, typer.Argument(metavar="FILE_OR_CUBE", help="A search, a preset, or a search's cube.")
    ],
    settings: options.Settings = None,
    *,
    flags: options.RunFlags,
    printing: output.Printing,
) -> None:
    """Find the best intervention under constraints, and the choices that are as good."""
    from episweep.analysis.optima import Optima
    from episweep.sweeps.running.analysed_sweeps import run_optimum
    from episweep.tracking.storage import is_cube

    if not is_cube(source):
        outcome = run_optimum(source, flags.checked(), settings or ())
        cube, link = outcome.path, outcome.link
        found = episweep.optimum(cube)
    elif settings:
        raise EpisweepError(f"--set changes a definition, and {source} is a cube. Leave it out.")
    else:
        cube, link = source, None
        found = episweep.optimum(cube, **flags.keywords())
    if printing.json:
        about = {key: found.attrs[key] for key in ("goal", "objective")}
        output.print_points(found, about, cube=cube, mlflow=link)
        return
    printing.show(Optima.tables(found))
    printing.show_cube(cube, link, flags)


def sensitivity(
    definition: options.Definition,
    quantity: Annotated[
        str | None, typer.Option(metavar="NAME", help="The summary to explain [final_size].")
    ] = None,
    settings: options.Settings = None,
    *,
    flags: options.RunFlags,
    printing: output.Printing,
) -> None:
    """Show which parameters decide an outcome, by Sobol indices."""
    from episweep.analysis.ensembles.sobol import Sensitivity
    from episweep.sweeps.running.analysed_sweeps import run_design

    outcome = run_design(definition, quantity, flags.checked(), settings or ())
    indices = Sensitivity(episweep.open_cube(outcome.path)).compute()
    if printing.json:
        noise = {name: indices[name].item() for name in ("noise", "noise_low", "noise_high")}
        rows = indices.drop_vars(list(noise)).to_dataframe().to_dict("index")
        where = {"cube": outcome.path, "mlflow": outcome.link}
        output.print_json(
            {"quantity": indices.attrs["quantity"], "parameters": rows} | noise | where
        )
        return
    printing.show(Sensitivity.tables(indices))
    printing.show_cube(outcome.path, outcome.link, flags)
