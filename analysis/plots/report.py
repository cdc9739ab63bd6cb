"""One self-contained HTML page for a sweep or a fit. The template escapes all that it is given."""

import base64
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jinja2
import xarray as xr

from episweep.analysis.calibration.result import Fit, parameter_table, quality_of
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import described, point_count, thinned
from episweep.analysis.indexing.status import Status
from episweep.analysis.overview import PointResults, overview_tables
from episweep.analysis.plots.figures import Choices, draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.errors import EpisweepError

_MOST_ROWS = 500


def report(result: xr.Dataset | Fit, selection: Sequence[str] = ()) -> str:
    """`selection` has the conditions by which a cube was narrowed."""
    attrs = result.attrs
    figures, notes = {}, list(result.notes) if isinstance(result, Fit) else []
    if selection:
        notes.append(f"Only a selection is shown: {'; '.join(selection)}.")
    if isinstance(result, Fit):
        known, kinds = None, overview(result)
        what = f"A fit of {attrs['model']} in {result.trials.sizes['trial']:,} trials"
        lead = f"{what}: {quality_of(result)}. {result.explanation}"
        tables = [parameter_table(result, 6)]
    else:
        result = (known := PointResults.for_overview(result)).cube
        kinds, lead = overview(result, known), _cube_lead(result)
        # Before the figures, some of which can use its estimates and would not make them.
        tables = overview_tables(result, partial(thinned, most=_MOST_ROWS), False, known)
    for kind in kinds:
        try:
            figure = draw(result, kind, Choices(known=known))
            figures[kind] = base64.b64encode(rendered(figure, "png")).decode()
        except EpisweepError as refusal:
            notes.append(f"No {kind} figure. {refusal}")
    if not isinstance(result, Fit):
        notes += described(attrs)
    shown = ("model", "kernel_version", "seed", "t_max", "record_every", "format_version")
    provenance = {key: attrs[key] for key in shown}
    if not provenance["record_every"]:  # the definition says when it recorded
        del provenance["record_every"]
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        name=attrs["name"],
        lead=lead,
        notes=notes,
        figures=figures,
        tables=tables,
        definition=json.dumps(json.loads(attrs["definition"]), indent=2, ensure_ascii=False),
        fixed=json.loads(attrs["parameters"]),
        provenance=provenance | json.loads(attrs["versions"]),
    )


def _cube_lead(cube: xr.Dataset) -> str:
    if is_apart(cube):  # a replica holds all groups
        cube = cube.isel({GROUP: 0}, missing_dims="ignore")
    status, points = cube["status"].values, point_count(cube)
    counts = [f"{n:,} {state.name.lower()}" for state in Status if (n := (status == state).sum())]
    lead = f"A sweep of {cube.attrs['model']} at {points:,} points. Replicas: {', '.join(counts)}."
    is_whole = point_count(without_draws(cube)) <= _MOST_ROWS
    return lead if is_whole else f"{lead} The tables show an even sample of the points."
