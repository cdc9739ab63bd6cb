"""Results go to stdout, everything else to stderr. Users' text is never read as markup."""

import json
import math
from typing import Annotated, Any

import typer
from rich.console import Console

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def say(line: str = "") -> None:
    """A line that is never wrapped, so that paths, links and commands can be copied."""
    out.print(line, soft_wrap=True)


def print_json(value: Any) -> None:
    print(json.dumps(_plain(value), indent=2, allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
