"""Arguments and options that several commands share."""

from typing import Annotated

import typer

CubePath = Annotated[str, typer.Argument(metavar="CUBE", help="Such as results/NAME.zarr.")]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The results folder.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key or parameter; may be repeated."),
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="At most N actors; default: all CPUs.")
]
Address = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY", help="Join this Ray cluster; default: RAY_ADDRESS."),
]
TrackingUri = Annotated[
    str | None,
    typer.Option(
        "--tracking-uri",
        metavar="URI",
        help="The MLflow store; default: MLFLOW_TRACKING_URI, else mlflow.db beside the cube.",
    ),
]
NoTracking = Annotated[bool, typer.Option("--no-tracking", help="Log nothing to MLflow.")]
Patience = Annotated[
    float, typer.Option("--patience", metavar="SECONDS", help="End after so long without an actor.")
]
StudyUri = Annotated[
    str | None,
    typer.Option(metavar="URI", help="A fit's Optuna database; default: optuna.db in --out."),
]
Definition = Annotated[str, typer.Argument(metavar="FILE_OR_PRESET")]
Selection = Annotated[
    list[str] | None,
    typer.Option("--select", metavar="NAME=VALUE", help="Only these values; may be repeated."),
]
OwnGraph = Annotated[
    str | None, typer.Option("--graph", metavar="FILE", help="The edge list that the sweep ran on.")
]
OwnModel = Annotated[
    str | None, typer.Option("--model", metavar="FILE.py", help="The plug-in that the sweep ran.")
]
