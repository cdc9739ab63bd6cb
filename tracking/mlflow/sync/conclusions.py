"""What takes all the points of a cube: its tables, its metrics and its answer."""

import csv
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.answers import Answer, answer_of_cube
from episweep.analysis.ensembles.comparison import AVERTED, Comparison
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.indexing.draws import has_draws, without_draws
from episweep.analysis.indexing.selection import point_count, search_in
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.overview import PointResults, across_points
from episweep.analysis.registry import ANALYSES
from episweep.errors import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.reading import conclusion_path
from episweep.tracking.exports.tables import no_formula
from episweep.tracking.mlflow.store.record import text
from episweep.tracking.mlflow.store.runs import NestedRuns
from episweep.tracking.mlflow.sync.parent import FIGURES, attach_bytes, attach_table
from episweep.tracking.mlflow.sync.points import Point, Reader

_MOST_TOGETHER = 2500  # points of an analysis across them that the sweep was not run for
_AVERTED = [AVERTED + end for end in BOUNDS]

# What the parent may hold of an earlier result, also of one whose sweep had other tables.
_TABLES = [*(kind.name for kind in ANALYSES), "precision", "threshold", "optimum"]
FILES = [*FIGURES, *(f"{name}.csv" for name in _TABLES)]


@dataclass
class Conclusion:
    answer: Answer | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    """Of the parent."""
    averted: dict[str, np.ndarray] = field(default_factory=dict)
    """With its bounds, over the cube's axes."""

    def averted_at(self, point: Point) -> dict[str, float]:
        """NaN if it was not compared with its baseline."""
        return {
            n: self.averted[n].item(point.place) if self.averted else math.nan for n in _AVERTED
        }


def has_averted(cube: xr.Dataset) -> bool:
    """Whether its runs get that metric. A posterior's pools the draws, and a model's own stays."""
    return Comparison.applies_to(cube) and not has_draws(cube) and AVERTED not in cube


def conclusion_of(results: PointResults, runs: NestedRuns, path: str) -> Conclusion:
    """It attaches the tables of the cube at this path as it goes."""
    cube, found, kinds = results.cube, Conclusion(), across_points(results.cube)
    is_small = point_count(without_draws(cube)) <= _MOST_TOGETHER
    if has_draws(cube) and Summary.applies_to(cube) and is_small:
        attach_table(runs, "pooled.csv", results[Summary])
        found.metrics |= Summary.metrics(results[Summary])
    for kind in kinds:
        if kind.asked_by or is_small:
            with suppress(EpisweepError):  # the command has said why it is not estimable
                attach_table(runs, f"{kind.name}.csv", results[kind])
                found.metrics |= kind.metrics(results[kind])
    compared = results.computed.get(Comparison)
    if compared is not None and AVERTED in compared and has_averted(cube):
        found.averted = {name: compared[name].values for name in _AVERTED}
    search = search_in(cube)
    if search and (table := storage.read_bytes(conclusion_path(path, search))):
        attach_bytes(runs, f"{search}.csv", table)
    if is_small or any(kind.asked_by for kind in kinds):
        try:
            found.answer = answer_of_cube(results)
        except EpisweepError as refusal:
            found.answer = Answer(str(refusal))
    return found


class PointTables:
    """For each analysis of points, a CSV file with a row for each. Made by `point_tables`."""

    def __init__(self, reader: Reader, folder: Path, files: ExitStack) -> None:
        self._folder, self._files, self._tables = folder, files, []
        for name, columns in reader.tables.items():
            file = (folder / f"{name}.csv").open("w", newline="", encoding="utf-8")
            self._tables.append((table := csv.writer(files.enter_context(file)), columns))
            table.writerow(map(_cell, [*reader.varied, *columns]))

    def add(self, point: Point, results: Mapping[str, Any]) -> None:
        for table, columns in self._tables:
            row = [*point.values.values(), *[results.get(name, "") for name in columns]]
            # Nearly all are floats, and two calls for each would take a tenth of a point's time.
            table.writerow(
                [repr(v).removesuffix(".0") if type(v) is float else _cell(v) for v in row]
            )

    def attach(self, runs: NestedRuns) -> None:
        self._files.close()
        for file in sorted(self._folder.iterdir()):
            runs.attach(file)


@contextmanager
def point_tables(reader: Reader) -> Iterator[PointTables]:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as files:
        yield PointTables(reader, Path(scratch), files)


def _cell(value: Any) -> str:
    return no_formula(value) if isinstance(value, str) else text(value)
