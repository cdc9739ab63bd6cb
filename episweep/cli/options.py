"""Arguments and options that several commands share."""

import difflib
import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from episweep.errors import EpisweepError
from episweep.sweeps import PATIENCE

if TYPE_CHECKING:
    from episweep.sweeps.running.options import Options

CubePath = Annotated[str, typer.Argument(metavar="CUBE", help="Such as results/NAME.zarr.")]
Out = Annotated[str, typer.Option("--out", metavar="DIR", help="The results folder.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key or parameter; may be repeated."),
]
TrackingUri = Annotated[
    str | None,
    typer.Option(
        "--tracking-uri",
        metavar="URI",
        help="The MLflow store; default: MLFLOW_TRACKING_URI, else mlflow.db beside the cube.",
    ),
]
Experiment = Annotated[
    str | None,
    typer.Option("--experiment", metavar="NAME", help="MLflow's; default: the definition's name."),
]
StudyUri = Annotated[
    str | None,
    typer.Option(metavar="URI", help="A fit's Optuna database; default: optuna.db in --out."),
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="At most N actors; default: all CPUs.")
]
RayAddress = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY", help="Join this Ray cluster; default: RAY_ADDRESS."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing file.")]
Definition = Annotated[
    str, typer.Argument(metavar="FILE_OR_PRESET", help="A sweep file, or the name of a preset.")
]
Selection = Annotated[
    list[str] | None,
    typer.Option("--select", metavar="NAME=VALUE", help="Only these values; may be repeated."),
]
Window = Annotated[
    tuple[float, float] | None, typer.Option(metavar="A B", help="Fit μ and ν from time A to B.")
]
OwnGraph = Annotated[
    str | None,
    typer.Option("--graph", metavar="FILE", help="The graph file that the sweep ran on."),
]
OwnModel = Annotated[
    str | None, typer.Option("--model", metavar="FILE.py", help="The plug-in that the sweep ran.")
]


@dataclass(frozen=True)
class RunFlags:
    """The options of every command that runs something."""

    out: Out = "results"
    workers: Workers = None
    address: RayAddress = None
    tracking_uri: TrackingUri = None
    experiment: Experiment = None
    no_tracking: Annotated[bool, typer.Option("--no-tracking", help="Log nothing to MLflow.")] = (
        False
    )
    patience: Annotated[
        float,
        typer.Option("--patience", metavar="SECONDS", help="End after so long without an actor."),
    ] = PATIENCE

    def keywords(self) -> dict[str, Any]:
        """As the public functions take them."""
        values = asdict(self)
        return {"tracking": not values.pop("no_tracking"), **values}

    def checked(self, **changes: Any) -> "Options":
        from episweep.sweeps.running.options import Options

        return Options(**self.keywords() | changes)


def typed_options(context: typer.Context) -> set[str]:
    """Those on the command line, even if they were given their defaults."""
    sources = {p.opts[0]: context.get_parameter_source(p.name) for p in context.command.params}
    return {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}


class Command(TyperCommand):
    """Takes an unknown option, such as --replicas, for a key that belongs after --set."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        typed = list(args)
        try:
            return super().parse_args(ctx, args)
        except Exception as fault:  # whose class Typer keeps private
            name = getattr(fault, "option_name", "")
            is_unknown = type(fault).__name__ == "NoSuchOption" and name.startswith("--")
            if not is_unknown or not any("--set" in each.opts for each in self.params):
                raise
            known = [flag for each in self.params for flag in each.opts]
            if difflib.get_close_matches(name, known, cutoff=0.8):
                raise
            words = [part for word in typed for part in word.split("=", 1)]
            value = next(iter(words[words.index(name) + 1 :]), "--")
            setting = f"{name[2:].replace('-', '_')}={'VALUE' if value[:2] == '--' else value}"
            raise EpisweepError(
                f"There is no option {name}. To change a key or a parameter, write: --set {setting}"
            ) from None


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Typer sees the fields of a dataclass in place of a parameter of that type.

    A command may declare one of those fields itself, to reword its help.
    """
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }
    flat: dict[str, inspect.Parameter] = {}
    for name, p in own.items():
        members = inspect.signature(groups[name]).parameters if name in groups else {name: p}
        flat |= {key: own.get(key, member) for key, member in members.items()}

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values[field.name] for field in fields(group)})
        command(**{name: values[name] for name in own})

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in flat.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded
