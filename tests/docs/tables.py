"""Writes each model's parameter table into the docs, from its declaration: `make docs`."""

import re
from pathlib import Path

from episweep.cli.models import describe, parameter_rows
from episweep.kernels.registry import find_model

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MARKED = re.compile(r"(<!-- parameters: (\S+) -->\n).*?(<!-- end -->)", re.S)


def with_tables(text):
    return MARKED.sub(lambda found: found[1] + table(found[2]) + found[3], text)


def table(model):
    header, *rows = parameter_rows(describe(find_model(model)))
    rows = [header, ["---"] * len(header), *([f"`{name}`", *rest] for name, *rest in rows)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
