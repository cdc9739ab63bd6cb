"""Writes the tables that follow from the code into the docs: `make docs`."""

import re
from pathlib import Path

from episweep.cli.commands.models import describe, parameter_rows
from episweep.kernels.registry import find_model
from tests.released import surface

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- (?:parameters|interface): (\S+) -->\n).*?(<!-- end -->)", re.S)

LISTS = {
    "attributes": (surface.attributes, ["Class", "Attributes and methods"]),
    "commands": (surface.commands, ["Command", "Arguments and flags"]),
    "keys": (surface.file_keys, ["In", "Keys"]),
}


def with_tables(text):
    return MARKED.sub(lambda found: found[1] + table(found[2]) + found[3], text)


def table(name):
    if name == "functions":
        # Model's keywords are its attributes.
        signatures = surface.functions() | {"Model": "(*, function, name, parameters, ...)"}
        return "".join(f"- `{each}{signature}`\n" for each, signature in signatures.items())
    if name in LISTS:
        read, header = LISTS[name]
        rows = [
            [owner, ", ".join(f"`{word}`" for word in words)] for owner, words in read().items()
        ]
    else:
        header, *rows = parameter_rows(describe(find_model(name)))
    rows = [header, ["---"] * len(header), *([_code(first), *rest] for first, *rest in rows)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _code(text):
    return text if text.startswith(("a ", "bounds")) else f"`{text}`"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
