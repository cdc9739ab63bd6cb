"""Describes a cube or a fit on its parent run, in words, files and figures."""

import json
import tempfile
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from episweep.analysis.answers import Answer
from episweep.analysis.calibration.result import Fit, parameter_rows
from episweep.analysis.indexing.selection import described, varied
from episweep.analysis.overview import PointResults
from episweep.analysis.plots.figures import CUBE_KINDS, FIT_KINDS, Choices, draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import value_text
from episweep.tracking.exports.tables import csv_of, table_of
from episweep.tracking.mlflow.store.record import NOTE
from episweep.tracking.mlflow.store.runs import NestedRuns
from episweep.tracking.mlflow.sync.markdown import bullets, escaped, paragraphs
from episweep.tracking.mlflow.sync.rendering import start_rendering
from episweep.tracking.mlflow.sync.repeating import DEFINITION, Repeating

FIGURES = [f"{kind}.png" for kind in (*CUBE_KINDS, *FIT_KINDS)]
_LONGEST_BRIEF = 4500  # MLflow takes 5,000 characters
_LONGEST_ANSWER = 3000  # and 6,000 on a run, where the command must follow
_short = partial(value_text, digits=5)
_DRAWING = threading.Lock()  # matplotlib has one parser of formulas for all threads


def describe_origin(runs: NestedRuns, attrs: Mapping[Any, Any], tags: Mapping[str, Any]) -> None:
    versions = json.loads(attrs["versions"])
    versions |= {"kernel": attrs["kernel_version"], "format": attrs["format_version"]}
    runs.describe(
        json.loads(attrs["parameters"]) | {"model": attrs["model"], "seed": attrs["seed"]},
        {**tags, **{f"version.{part}": version for part, version in versions.items()}},
    )
    attach_json(runs, DEFINITION, json.loads(attrs["definition"]))


def attach_bytes(runs: NestedRuns, name: str, content: bytes) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, name)).write_bytes(content)
        runs.attach(file)


def attach_json(runs: NestedRuns, name: str, content: Any) -> None:
    attach_bytes(runs, name, json.dumps(content, indent=2, ensure_ascii=False).encode())


def describe_sweep(runs: NestedRuns, cube: xr.Dataset, answer: Answer) -> None:
    lines = [f"{name}: {_values(cube[name])}" for name in varied(cube)]
    lines.append(
        f"up to {cube.sizes['replica']:,} replicas a point, to time {cube.attrs['t_max']:g}"
    )
    _describe_in_words(runs, cube.attrs, answer, lines, is_fit=False)


def describe_fit(
    runs: NestedRuns, attrs: Mapping[Any, Any], answer: Answer, fit: Fit | None = None
) -> None:
    rows = parameter_rows(fit, 5) if fit else []
    lines = [f"{name} = {best} (95%: {ends})" for name, best, ends in rows]
    lines += [note for note in fit.notes if note not in answer.trust] if fit else []
    _describe_in_words(runs, attrs, answer, lines, is_fit=True)


def _describe_in_words(
    runs: NestedRuns, attrs: Mapping[Any, Any], answer: Answer, lines: list[str], is_fit: bool
) -> None:
    """On the parent run, and in brief above the experiment's table, which shows one line of it."""
    kind, part, command = ("fit", "trial", "fit") if is_fit else ("sweep", "point", "run")
    fixed = [f"{name} = {_short(value)}" for name, value in json.loads(attrs["parameters"]).items()]
    fixed_line = [f"fixed: {', '.join(fixed)}"] if fixed else []
    said = paragraphs(escaped(answer.text), escaped(" ".join(answer.trust)))[:_LONGEST_ANSWER]
    what = escaped(f"A {kind} of {attrs['model']}, with a nested run for each {part}.")
    note = paragraphs(
        said,
        Repeating(attrs).of_whole(command),
        f"{what} See [the table of {part}s]({runs.page}). The figures are under Artifacts.",
        bullets([*lines, *described(attrs), *fixed_line]),
    )
    runs.describe({}, {NOTE: note})
    # The list of experiments shows this as it is written, so the link's address comes last.
    link, name = f"[{part.capitalize()}s]", attrs["name"]
    whose = "" if name == runs.experiment.name else f" of {escaped(name)}"
    brief = paragraphs(f"{link}{whose} · {said}", bullets(fixed_line))[:_LONGEST_BRIEF]
    runs.describe_experiment(paragraphs(brief, f"{link}: {runs.page}"))


def illustrate(
    runs: NestedRuns,
    result: xr.Dataset | Fit,
    known: PointResults | None = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """`meanwhile` is called while other processes render the figures."""
    with _DRAWING:
        pictures = {}
        for kind in reversed(overview(result, known)):  # the last takes the longest
            with suppress(EpisweepError):  # such as indices that are not estimable
                pictures[kind] = start_rendering(draw(result, kind, Choices(known=known)))
        try:
            meanwhile()
        finally:  # or those processes would wait for ever
            finished = {kind: picture() for kind, picture in pictures.items()}
    for kind, content in finished.items():
        attach_bytes(runs, f"{kind}.png", content)


def attach_figure(runs: NestedRuns, name: str, drawing: Callable[[], Any]) -> None:
    with _DRAWING:
        attach_bytes(runs, name, rendered(drawing(), "png"))


def attach_table(runs: NestedRuns, name: str, found: xr.Dataset) -> None:
    attach_bytes(runs, name, csv_of(table_of(found)))


def _values(axis: xr.DataArray) -> str:
    values = list(dict.fromkeys(axis.values.tolist()))
    if len(values) <= 12:
        return ", ".join(map(_short, values))
    return f"{len(values):,} values from {_short(min(values))} to {_short(max(values))}"
