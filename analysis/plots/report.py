"""One self-contained HTML page for a sweep or a fit. The template escapes all that it is given."""

import base64
import json
import math
from pathlib import Path

import jinja2
import xarray as xr

from episweep.analysis.calibration.result import Fit, parameter_rows
from episweep.analysis.ensembles.quantities import Quantities
from episweep.analysis.ensembles.sobol import indices_of
from episweep.analysis.exponents.names import SIGN_OF
from episweep.analysis.indexing.scenarios import described
from episweep.analysis.indexing.selection import definition_of, point_count, thinned
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import Table
from episweep.analysis.plots.figures import draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.analysis.tables.exponents import threshold_tables
from episweep.analysis.tables.summaries import overview_tables, scenario_tables
from episweep.analysis.thresholds.analysis import thresholds
from episweep.common.numbers import value_and_interval, with_interval
from episweep.errors import EpisweepError

_MOST_ROWS = 500
_ORDERS = {"first": "First order", "total": "Total"}


def report(result: xr.Dataset | Fit) -> str:
    attrs = result.attrs
    figures, notes = {}, list(result.notes) if isinstance(result, Fit) else []
    for kind in overview(result):
        try:
            figures[kind] = base64.b64encode(rendered(draw(result, kind), "png")).decode()
        except EpisweepError as refusal:
            notes.append(f"No {kind} figure. {refusal}")
    if isinstance(result, Fit):
        lead, tables = _fit_lead(result), [_parameter_table(result)]
    else:
        sample = Quantities(thinned(result, _MOST_ROWS), definition_of(result).get("window"))
        lead, tables = _cube_lead(result), overview_tables(sample, brief=False)
        tables[:0], notes = scenario_tables(thinned(result, _MOST_ROWS)), notes + described(attrs)
        if "sensitivity" in figures:
            tables.insert(0, _index_table(indices_of(result)))
        if "threshold" in figures:
            tables[:0] = threshold_tables(thresholds(result))
    provenance = {
        key: attrs[key]
        for key in ("model", "kernel_version", "seed", "t_max", "record_every", "format_version")
    }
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


def _fit_lead(fit: Fit) -> str:
    quality = "" if math.isnan(fit.r2) else f"R² = {fit.r2:.4f}, "
    has_likelihood = math.isfinite(fit.log_likelihood)
    quality += f"log-likelihood {-fit.loss:.6g}" if has_likelihood else f"loss {fit.loss:.6g}"
    return (
        f"A fit of {fit.attrs['model']} in {fit.trials.sizes['trial']:,} trials: "
        f"{quality}. {fit.explanation}"
    )


def _parameter_table(fit: Fit) -> Table:
    found = fit.exponents
    rows = parameter_rows(fit, 6) + [
        [
            f"resulting slope {sign}",
            *value_and_interval(found[name], found[f"{name}_low"], found[f"{name}_high"]),
        ]
        for name, sign in SIGN_OF.items()
        if name in found
    ]
    names, best, intervals = map(list, zip(*rows, strict=True))
    return Table("Parameters", {"Parameter": names}, {"Best": best, "95% interval": intervals})


def _cube_lead(cube: xr.Dataset) -> str:
    status, points = cube["status"].values, point_count(cube)
    counts = [f"{n:,} {state.name.lower()}" for state in Status if (n := (status == state).sum())]
    lead = f"A sweep of {cube.attrs['model']} at {points:,} points. Replicas: {', '.join(counts)}."
    return lead + " The tables show an even sample of the points." * (points > _MOST_ROWS)


def _index_table(indices: xr.Dataset) -> Table:
    """These intervals are lopsided, so both ends are given."""
    figures = {
        title: list(map(with_interval, *(indices[kind + end].values for end in BOUNDS)))
        for kind, title in _ORDERS.items()
    }
    title = f"Sobol indices of {indices.attrs['quantity']}, with 95% intervals"
    return Table(title, {"Parameter": indices["parameter"].values.tolist()}, figures)
