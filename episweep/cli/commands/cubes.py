"""The commands for stored cubes and their runs: status, export, sync and ui."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from episweep.cli.options import (
    CubePath,
    Experiment,
    Force,
    Out,
    RayAddress,
    Selection,
    TrackingUri,
    Workers,
    typed_options,
)
from episweep.cli.output import Json, console, print_json, say, say_wrapped, with_link
from episweep.errors import EpisweepError, has_no_effect, warn

_STATES = ("done", "pending", "failed", "skipped", "damaged")


def status(
    context: typer.Context,
    place: Annotated[
        str | None, typer.Argument(metavar="[CUBE]", help="A cube, or a folder of cubes.")
    ] = None,
    out: Out = "results",
    json: Json = False,
) -> None:
    """Show the progress and integrity of cubes. Exits with 1 if any is damaged."""
    from episweep.tracking.cubes.reading import count_replicas
    from episweep.tracking.storage import cubes_at, normalised, stored_attributes
    from episweep.tracking.storage.backend import LONGER

    if place and "--out" in typed_options(context):
        has_no_effect("out", f"{place} is named as well")
    surveys = [count_replicas(path) for path in cubes_at(place or out)]
    if json:
        print_json({"cubes": surveys})
    else:
        for found in surveys:
            counts = [
                f"{found[state]:,} {state}" for state in _STATES if found[state] or state == "done"
            ]
            size = f"{found['points']:,} × {found['replicas']:,} replicas"
            about = f"{found['model']}, {size}, t_max {found['t_max']:g}"
            say_wrapped(about, f"{found['cube']}: ", "  ")
            unfinished = found["pending"] or found["failed"] or found["damaged"]
            advice = " Run its sweep again to complete it." if unfinished else ""
            say_wrapped(f"{', '.join(counts)}.{advice}", "  ", "  ")
    for beside in (normalised(found["cube"]) + LONGER for found in surveys):
        if attrs := stored_attributes(beside):
            warn(
                f"{beside} holds an unfinished run to t_max = {attrs['t_max']:g}. Run that again "
                "to complete it, or delete that folder."
            )
    if any(found["damaged"] for found in surveys):
        raise typer.Exit(1)


def export(
    cube: CubePath,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Its ending gives the format.")
    ] = None,
    format: Annotated[
        Literal["csv", "parquet", "netcdf"] | None,
        typer.Option("--format", help="Without FILE: write this format beside the cube [csv]."),
    ] = None,
    summaries: Annotated[
        bool, typer.Option("--summaries", help="One row a replica, without the curves.")
    ] = False,
    estimates: Annotated[
        bool, typer.Option("--estimates", help="One row a point: every estimate, with its bounds.")
    ] = False,
    select: Selection = None,
    force: Force = False,
    workers: Workers = None,
    address: RayAddress = None,
) -> None:
    """Write a cube, or its estimates, as tidy CSV, Parquet or netCDF."""
    from episweep.cli.naming import named
    from episweep.sweeps.running.analyses import read_by_actors
    from episweep.tracking.cubes.reading import open_cube, refuse_damaged
    from episweep.tracking.exports import cubes as exporting
    from episweep.tracking.fits.results import is_calculation, is_fit
    from episweep.tracking.storage import is_remote

    if summaries and estimates:
        raise EpisweepError(
            "--summaries has a row a replica, and --estimates a row a point. Give one."
        )
    dataset = open_cube(cube)
    suffix = exporting.FORMATS[format or "csv"]
    if file and format and file.suffix.lower() != suffix:
        raise EpisweepError(f"--format {format} writes {suffix} files, not {file}. Give just one.")
    if file and is_remote(file):
        raise EpisweepError("An export goes to a local file. Give FILE as a path, not a URL.")
    beside = Path(Path(cube).name if is_remote(cube) else cube)
    kind = "-summaries" if summaries else "-estimates" if estimates else ""
    file = file or beside.with_name(named(beside.stem + kind, select or (), suffix))
    if is_fit(file.name) or is_calculation(file.name):
        raise EpisweepError(f"{file} is named like a fit's results. Name another file.")
    if file.exists() and not force:
        raise EpisweepError(f"{file} exists. Name another file, or replace it with --force.")
    with read_by_actors(dataset, workers, address):
        counts = refuse_damaged(cube)
        exporting.export(dataset, file, summaries, estimates, select or ())
    if lacking := [
        f"{counts[state]:,} {state}" for state in ("pending", "failed") if counts[state]
    ]:
        whole = "cube" if select else "export"
        warn(f"The {whole} lacks {' and '.join(lacking)} replicas. Run the sweep to complete it.")
    say(str(file))


def sync(
    cube: Annotated[str, typer.Argument(metavar="CUBE", help="Or a result, such as NAME.fit.nc.")],
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    json: Json = False,
) -> None:
    """Synchronise MLflow with a cube, a fit, a likelihood, a forecast or a backtest."""
    from episweep.tracking.fits.results import is_calculation, is_fit
    from episweep.tracking.mlflow.sync import reconcile

    synced = reconcile.sync(cube, tracking_uri, experiment)
    if json:
        print_json(with_link(synced))
        return
    kind, parts = ("fit", "trials") if is_fit(cube) else ("sweep", "points")
    counts = f"{synced.complete:,} of {synced.points:,} {parts} are complete and in MLflow"
    amended = f", {synced.amended:,} brought up to date" if synced.amended else ""
    said = f"{counts} ({synced.written:,} logged now{amended}). The {kind}'s run"
    if is_calculation(cube):
        said = f"The {cube.split('.')[-2]} is in MLflow. Its run"
    console().print(f"{said} is {synced.status}.")
    if synced.link:
        say(synced.link)


def ui(
    context: typer.Context,
    folder: Out = "results",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    tracking_uri: TrackingUri = None,
) -> None:
    """Open the MLflow UI on your runs, until Ctrl-C."""
    from episweep.tracking.mlflow.store.address import Address
    from episweep.tracking.mlflow.ui import latest_link, require_free, serving

    address = Address.resolve(tracking_uri, folder)
    typed = typed_options(context)
    if tracking_uri and "--out" in typed and not address.is_database_server:
        has_no_effect("out", "--tracking-uri names the store")
    if address.is_server and "--port" in typed:
        has_no_effect("port", f"the server at {address} has its own UI")
    if address.is_server:
        console(stderr=True).print("That server has its own UI, so there is nothing to start.")
        say(latest_link(address, port))
        return
    if address.database and not address.database.is_file():
        raise EpisweepError(
            f"There is no MLflow store at {address}. Name the results folder with --out, "
            "or make a store from a cube with: episweep sync CUBE"
        )
    require_free(port)
    console(stderr=True).print(f"Starting MLflow on {address}")
    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):  # or the server would outlive us
        signal.signal(getattr(signal, name), signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        link = latest_link(address, port)
        with serving(address, port, link or "") as server:
            say(link)
            console(stderr=True).print("Press Ctrl-C to stop.")
            server.wait()
