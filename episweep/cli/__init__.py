"""The `episweep` command line."""

import io
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import episweep
from episweep.cli.options import Command, with_groups_expanded
from episweep.cli.output import console
from episweep.common.memory import collect_garbage_rarely, explaining_no_memory
from episweep.errors import EpisweepError, EpisweepWarning, RunFailed, advising_on_commands

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_NO_MEMORY = "Ask for less, or allow it more."
_COMMANDS = """
    sweeps:run sweeps:init models:models analyses:summary analyses:compare analyses:exponents
    cubes:status cubes:export cubes:sync cubes:ui cases:cases cases:growth fits:fit
    fits:likelihood forecasts:forecast jobs:submit jobs:jobs analyses:sensitivity
    figures:plot reports:report figures:animate figures:watch analyses:threshold analyses:scaling
    analyses:optimum reproduce:reproduce
"""
for place in _COMMANDS.split():
    app.command(cls=Command)(
        with_groups_expanded(pkgutil.resolve_name(f"episweep.cli.commands.{place}"))
    )


def _show_version(asked: bool) -> None:
    if asked:
        print(episweep.__version__)
        raise typer.Exit


@app.callback()
def _episweep(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Parameter sweeps of stochastic epidemic models, on Ray, into zarr cubes and MLflow."""


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for a user's mistake, and 1 for a computation that failed."""
    if arguments is None and sys.getfilesystemencoding() == "ascii" and _can_ask_for_utf8():
        # Under the locale C, no file could have an accent in its name.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONUTF8": "1"})
    # Files are written as drafts, so HDF5 needs no lock, and on some mounts it would get none.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    collect_garbage_rarely()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # μ and ν on a terminal that lacks them
    try:
        _start_tracking_early(sys.argv[1:] if arguments is None else arguments)
        with _notes_on_stderr(), advising_on_commands(), explaining_no_memory(_NO_MEMORY):
            app(arguments, prog_name="episweep")
    except EpisweepError as error:
        console(stderr=True).print(f"Error: {error}")
        sys.exit(1 if isinstance(error, RunFailed) else 2)
    finally:
        if background := sys.modules.get("episweep.common.background"):
            background.release_all()


def _start_tracking_early(arguments: list[str]) -> None:
    """That process has the most to import, and a core is idle while the arguments are parsed."""
    if arguments[:1] == ["run"] and not {"--dry-run", "--no-tracking", "--help"} & set(arguments):
        from episweep.tracking.mlflow.sync.starting import start_early

        start_early()


def _can_ask_for_utf8() -> bool:
    return os.environ.get("PYTHONUTF8") != "1" and not sys.flags.ignore_environment


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from rich.control import Control
        from rich.segment import ControlType

        terminal = console(stderr=True)  # a progress bar may be on its last line
        terminal.control(Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2)))
        terminal.print(record.getMessage())


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    log, handler, usual = logging.getLogger("episweep"), _StderrHandler(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **how: Any) -> None:
        if issubclass(category, EpisweepWarning):
            console(stderr=True).print(f"Note: {message}")
        else:
            usual(message, category, *where, **how)

    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings(action="always", category=EpisweepWarning):
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
