"""index.html: each figure beside its published numbers and ours.

Each paper's last full run and last quick run are kept in the folder `papers`, pictures included.
The page is made from those, so a run of one paper leaves the others on it as they were.
"""

import base64
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jinja2
from pydantic import BaseModel, ValidationError

from episweep.analysis.plots.saving import write_file
from episweep.common.numbers import plural
from episweep.errors import warn
from episweep.papers.table import VERDICTS, Claim, ours_text
from episweep.papers.workspace import Workspace


class Source(NamedTuple):
    title: str
    citation: str
    symbols: str


_SIR = "S, I and R count the susceptible, infectious and recovered, and C all who were infected."
SOURCES = {
    "ising": Source(
        "The Ising-SIR model",
        "Dipak Patra, “Modeling contagious disease spreading” (2024).",
        f"{_SIR} T is the turmoil, and D the contamination strength. μ and ν are the exponents "
        "of I ~ t^μ and C ~ t^ν, and μ∞ and ν∞ their limits at long times.",
    ),
    "brownian": Source(
        "Brownian agents with an infectious tail",
        "Eur. Phys. J. Spec. Top. 231, 3439–3452 (2022), doi:10.1140/epjs/s11734-022-00431-x.",
        "Of N agents with speed v, I are infectious. A case lasts a time τ, and leaves a tail of δ "
        "steps. A size is the share of agents that were ever infected.",
    ),
    "network": Source(
        "Networks, grids, dots and growth curves",
        "A paper that simulates SIR on networks, on grids and with moving dots. Our copy names "
        "neither its title nor its authors.",
        f"{_SIR} β governs infection and γ recovery. Each new node of a network gets m links. R² "
        "is the share of the cases' variance that a curve explains.",
    ),
    "poisson": Source(
        "From binomial to Poisson",
        "The appendix “On finding the probability distribution function for implementation of "
        "Ising model”. Our copy does not name its paper.",
        "The pool is the number of people whom one case can reach. It infects 2 on average.",
    ),
}
_SIGNATURE = '<meta name="generator" content="episweep reproduce">'


class Number(BaseModel):
    quantity: str
    published: str
    ours: str
    verdict: str
    note: str
    is_calibrated: bool

    @classmethod
    def of(cls, claim: Claim, paper: str) -> "Number":
        row = claim.row(paper)
        return cls(**row | {"ours": ours_text(row)}, is_calibrated=claim.is_calibrated)


class Picture(BaseModel):
    title: str
    png: str
    """In base 64."""
    inches: float
    numbers: list[Number]
    is_kept: bool = False
    """From an earlier run, since the last one lacked the case file."""

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(number.note for number in self.numbers if number.note))


class Section(BaseModel):
    """One run of one paper."""

    is_quick: bool
    pictures: dict[str, Picture]
    skipped: list[str]

    @property
    def numbers(self) -> list[Number]:
        return [number for picture in self.pictures.values() for number in picture.numbers]


def write(workspace: Workspace, claims: dict[str, list[Claim]]) -> Path:
    """Keep this run of these papers, and give the page that shows it.

    index.html prefers full runs, so a quick run after a full one gets quick-index.html.
    """
    folder = Path(workspace.options.out)
    full, quick = (_stored(folder, is_quick) for is_quick in (False, True))
    runs = quick if workspace.quick else full
    for paper, found in claims.items():
        runs[paper] = _section(workspace, paper, found, runs.get(paper))
        write_file(_record(folder, paper, workspace.quick), runs[paper].model_dump_json().encode())
    index = _write_page(folder / "index.html", quick | full)
    if workspace.quick and (workspace.prefix or full.keys() & claims.keys()):
        return _write_page(folder / "quick-index.html", quick)
    return index


def summary(numbers: list[Number]) -> str:
    """How many agree, and what became of the rest."""
    if not numbers:
        return "No published number was compared with ours."
    counts = Counter(number.verdict for number in numbers)
    verb = "agrees" if counts["agrees"] == 1 or len(numbers) == 1 else "agree"
    total = plural(len(numbers), "published number")
    sentences = [f"{counts['agrees']} of {total} {verb} with ours."]
    if rest := [_counted(counts[v], v) for v in VERDICTS if counts[v] and v != "agrees"]:
        listed = " and ".join(filter(None, [", ".join(rest[:-1]), rest[-1]]))
        sentences.append(f"Of the rest, {listed}.")
    if tuned := sum(number.is_calibrated for number in numbers if number.verdict == "agrees"):
        sentences.append(
            f"The model was calibrated on {tuned} of those that agree, where agreeing is no check."
        )
    return " ".join(sentences)


def _counted(count: int, verdict: str) -> str:
    if verdict == "differs":
        return plural(count, "differs", "differ")
    return plural(count, f"is {verdict}", f"are {verdict}")


def _section(
    workspace: Workspace, paper: str, claims: list[Claim], earlier: Section | None
) -> Section:
    pictures = {
        drawn.name: Picture(
            title=drawn.title,
            png=base64.b64encode(drawn.png).decode(),
            inches=drawn.inches,
            numbers=[],
        )
        for drawn in workspace.figures
        if drawn.name.startswith(f"{paper}-")
    }
    for claim in claims:
        pictures[claim.figure].numbers.append(Number.of(claim, paper))
    skipped = []
    for name, why in workspace.skipped.items():
        if earlier and name in earlier.pictures:
            pictures[name] = earlier.pictures[name].model_copy(update={"is_kept": True})
        elif name.startswith(f"{paper}-"):
            skipped.append(why)
    return Section(is_quick=workspace.quick, pictures=pictures, skipped=skipped)


def _record(folder: Path, paper: str, is_quick: bool) -> Path:
    return folder / "papers" / f"{'quick-' if is_quick else ''}{paper}.json"


def _stored(folder: Path, is_quick: bool) -> dict[str, Section]:
    sections = {}
    for paper in SOURCES:
        if (file := _record(folder, paper, is_quick)).exists():
            try:
                sections[paper] = Section.model_validate_json(file.read_bytes())
            except (OSError, ValidationError):
                warn(f"{file} cannot be read, so that earlier run of {paper} is not on the page.")
    return sections


def _write_page(file: Path, sections: dict[str, Section]) -> Path:
    if file.is_file() and _SIGNATURE.encode() not in file.read_bytes():
        warn(f"{file} is not episweep's, so it is left as it is.")
        file = file.with_name(f"episweep-{file.name}")
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    text = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        sections={paper: sections[paper] for paper in SOURCES if paper in sections},
        numbers=[number for section in sections.values() for number in section.numbers],
        sources=SOURCES,
        verdicts=VERDICTS,
        summary=summary,
    )
    write_file(file, text.encode())
    return file
