"""`episweep sync` and `episweep ui`."""

import signal
from contextlib import suppress
from typing import Annotated

import typer

from episweep.cli.options import CubePath, Experiment, Out, TrackingUri
from episweep.cli.output import Json, console, print_json, say, with_link
from episweep.errors import EpisweepError


def sync(
    cube: CubePath,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    json: Json = False,
) -> None:
    """Synchronise MLflow with a cube or a fit."""
    from episweep.tracking.mlflow.sync import reconcile

    synced = reconcile.sync(cube, tracking_uri, experiment)
    if json:
        print_json(with_link(synced))
        return
    console().print(
        f"{synced.complete:,} of {synced.points:,} points are complete and in MLflow "
        f"({synced.written:,} logged now). The sweep's run is {synced.status}."
    )
    if synced.link:
        say(synced.link)


def ui(
    folder: Out = "results",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    tracking_uri: TrackingUri = None,
) -> None:
    """Open the MLflow UI on your runs, until Ctrl-C."""
    from episweep.tracking.mlflow.store.address import Address
    from episweep.tracking.mlflow.ui import latest_link, require_free, serving

    address = Address.resolve(tracking_uri, folder)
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
