"""`episweep cases`."""

from typing import Any

from episweep.cli.output import Json, print_json
from episweep.cli.reading import reads_cases


@reads_cases
def cases(series: Any, json: Json = False) -> None:
    """Show what a case file reads as, and its waves."""
    print_json(series.attrs)
