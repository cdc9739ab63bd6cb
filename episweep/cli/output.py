"""Results go to stdout, everything else to stderr. Users' text is never read as markup."""

import dataclasses
import json
import math
import shlex
from functools import cache
from typing import Annotated, Any

import typer

from episweep.cli.options import RunFlags

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@cache
def console(stderr: bool = False) -> Any:
    from rich.console import Console  # which takes a quarter as long as all the rest of --help

    return Console(markup=False, highlight=False, emoji=False, stderr=stderr, soft_wrap=stderr)


def say(line: object = "") -> None:
    """A line that is never wrapped, so that paths, links and commands can be copied."""
    console().print(line, soft_wrap=True)


def show_table(header: list[str], rows: list[list[str]]) -> None:
    from rich import box
    from rich.table import Column, Table

    columns = [Column(title, overflow="fold", no_wrap=not k) for k, title in enumerate(header)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    console().print(table)


def show_link(link: str | None, flags: RunFlags) -> None:
    """Where the runs are, and first how to start the UI unless a server has its own."""
    from episweep.common.uris import masked
    from episweep.tracking.mlflow.store.address import Address

    folder, tracking_uri = flags.out, flags.tracking_uri
    if link and Address.resolve(tracking_uri, folder).is_server:
        say(f"MLflow: {link}")
    elif link:
        store = ["--tracking-uri", masked(tracking_uri)] if tracking_uri else ["--out", folder]
        say(f"MLflow: run `{shlex.join(['episweep', 'ui', *store])}` and open {link}")


def with_link(result: Any) -> dict[str, Any]:
    """The fields of a dataclass, with its `link` under the key that every command uses."""
    fields = dataclasses.asdict(result)
    fields["mlflow"] = fields.pop("link")
    return fields


def print_json(value: dict[str, Any]) -> None:
    """Always an object, so that a later release can add keys."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
