"""Runs the papers on one Ray, and writes their table and their page."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep.analysis.plots.saving import write_file
from episweep.errors import EpisweepError, unknown, warn
from episweep.papers import brownian, ising, network, page, poisson
from episweep.papers.table import as_csv
from episweep.papers.workspace import Workspace
from episweep.sweeps.cluster.session import ray_session
from episweep.sweeps.running.options import Options
from episweep.tracking.mlflow.sync.reconcile import sync

PAPERS = {
    "ising": ising.reproduce,
    "brownian": brownian.reproduce,
    "network": network.reproduce,
    "poisson": poisson.reproduce,
}


@dataclass(frozen=True)
class Reproduction:
    rows: list[dict[str, Any]]
    table: str
    page: str
    figures: list[str]
    skipped: list[str]
    link: str | None


def reproduce(
    paper: str | None, options: Options, quick: bool, data: Path | None, format: str = "png"
) -> Reproduction:
    if paper is not None and paper not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    if data and not data.is_dir():
        raise EpisweepError(f"--data {data} is no folder. Give the one that holds the case files.")
    if "://" in str(options.out):
        raise EpisweepError("--out is a URL, but figures are files. Give a local folder.")
    if data and paper in ("ising", "poisson"):
        raise EpisweepError(f"--data has no effect, since {paper} uses no case file. Leave it out.")
    names = [paper] if paper else list(PAPERS)
    # A quick run's figures never replace those of a full one.
    has_full = any(Path(options.out, f"{name}.csv").exists() for name in ("papers", *names))
    workspace = Workspace(options, quick, data, format, "quick-" if quick and has_full else "")
    needs_ray = names != ["network"]  # whose few outbreaks run in this process
    with ray_session(options.address, options.workers) if needs_ray else nullcontext():
        claims = {name: PAPERS[name](workspace) for name in names}
    rows = [claim.row(name) for name in names for claim in claims[name]]
    table = Path(options.out) / f"{'quick-' if quick else ''}{paper or 'papers'}.csv"
    write_file(table, as_csv(rows).encode("utf-8-sig"))  # the mark lets spreadsheets read Greek
    index = page.write(workspace, claims)
    link = _logged(workspace.stored, options) if options.tracking else None
    figures = sorted(str(each.file) for each in workspace.figures)
    skipped = list(workspace.skipped.values())
    return Reproduction(rows, str(table), str(index), figures, skipped, link)


def _logged(paths: list[str], options: Options) -> str | None:
    """Log them, and give the first one's link. If the tracker is down, only warn."""
    try:
        links = [sync(path, options.tracking_uri, options.experiment).link for path in paths]
    except EpisweepError as error:
        warn(f"{error} The results are saved; run the command again to log them.")
        return None
    return next(iter(links), None)
