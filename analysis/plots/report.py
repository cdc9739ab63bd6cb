"""One self-contained HTML page for a sweep or a fit. The template escapes all that it is given."""

import base64
import json
import math
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from episweep.analysis.calibration.result import Fit, parameter_rows
from episweep.analysis.ensembles.sobol import indices_of
from episweep.analysis.ensembles.summaries import estimates, quantities_of
from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import BOUNDS, LIMITS, SIGN_OF
from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import definition_of, varied
from episweep.analysis.indexing.status import Status
from episweep.analysis.plots.figures import draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.analysis.thresholds.cube import thresholds
from episweep.common.numbers import value_and_interval
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import value_text

_MOST_ROWS = 500
_ORDERS = {"first": "First order", "total": "Total"}
_ESTIMATE = "{:.3g} ({:.3g} to {:.3g})"

Table = dict[str, Any]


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
        lead, tables = _cube_lead(result), [_point_table(result)]
        if "sensitivity" in figures:
            tables.insert(0, _index_table(indices_of(result)))
        if "threshold" in figures:
            tables.insert(0, _threshold_table(thresholds(result)))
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
    return (
        f"A fit of {fit.attrs['model']} in {fit.trials.sizes['trial']:,} trials: "
        f"{quality}loss {fit.loss:.6g}. {fit.explanation}"
    )


def _parameter_table(fit: Fit) -> Table:
    rows = parameter_rows(fit, 6)
    found = fit.exponents
    rows += [
        [
            f"resulting slope {sign}",
            value_text(found[name]),
            f"{value_text(found[name + '_low'])} to {value_text(found[name + '_high'])}",
        ]
        for name, sign in SIGN_OF.items()
        if name in found
    ]
    return {"title": "Parameters", "header": ["Parameter", "Best", "95% interval"], "rows": rows}


def _cube_lead(cube: xr.Dataset) -> str:
    status = cube["status"].values
    counts = [f"{n:,} {state.name.lower()}" for state in Status if (n := (status == state).sum())]
    model, points = cube.attrs["model"], status[..., 0].size
    return f"A sweep of {model} at {points:,} points. Replicas: {', '.join(counts)}."


def _index_table(indices: xr.Dataset) -> Table:
    """These intervals are lopsided, so both ends are given."""
    rows = [
        [name, *(_ESTIMATE.format(*row[[kind, f"{kind}_low", f"{kind}_high"]]) for kind in _ORDERS)]
        for name, row in indices.to_dataframe().iterrows()
    ]
    title = f"Sobol indices of {indices.attrs['quantity']}, with 95% intervals"
    return {"title": title, "header": ["Parameter", *_ORDERS.values()], "rows": rows}


def _threshold_table(found: xr.Dataset) -> Table:
    def column(name: str) -> list[Any]:
        return found[name].broadcast_like(found["threshold"]).values.ravel().tolist()

    columns: dict[str, Any] = {name: map(value_text, column(name)) for name in varied(found)}
    columns["threshold"] = [
        "–" if math.isnan(value) else "{} ({})".format(*value_and_interval(value, low, high))
        for value, low, high in zip(*(column("threshold" + end) for end in BOUNDS), strict=True)
    ]
    columns["kind"] = ["finite-size" if small else "spreading" for small in column("finite_size")]
    columns |= {
        sign: map(_range, *(column(n + end) for end in BOUNDS)) for n, sign in LIMITS.items()
    }
    columns |= {"spreads": column("spreads"), "note": column("reason")}
    title = f"Thresholds of {found.attrs['parameter']}, with 95% intervals"
    return {
        "title": title,
        "header": list(columns),
        "rows": list(zip(*columns.values(), strict=True)),
    }


def _point_table(cube: xr.Dataset) -> Table:
    names, whole, room = varied(cube), cube, _MOST_ROWS
    for axis in reversed(axes_of(cube)):
        cube = cube.isel({axis: slice(max(room, 1))})
        room //= cube.sizes[axis]
    counts = (cube["status"] == Status.DONE).sum("replica")
    columns = {
        name: map(value_text, cube[name].broadcast_like(counts).values.ravel().tolist())
        for name in names
    }
    columns["replicas"] = map(value_text, counts.values.ravel().tolist())
    window = definition_of(cube).get("window")
    fit = exponents(cube, window, local=False) if "I" in cube or "C" in cube else None
    for quantity in quantities_of(cube):
        found = estimates(fit if fit is not None and quantity in SIGN_OF else cube, quantity)
        columns[f"slope {SIGN_OF[quantity]}" if quantity in SIGN_OF else quantity] = map(
            _range, *(found[end].values.ravel() for end in ("value", "low", "high"))
        )
    if fit is not None:
        ends = (fit[f"window_{end}"].values.ravel() for end in ("start", "end"))
        columns["window"] = map(lambda a, b: "–" if math.isnan(a) else f"{a:g} to {b:g}", *ends)
        for name, sign in LIMITS.items():
            if name.endswith("_limit") or fit[name].notnull().any():
                columns[f"limit {sign}"] = map(
                    _range, *(fit[name + end].values.ravel() for end in BOUNDS)
                )
        reasons = zip(fit["reason"].values.ravel(), fit["limit_reason"].values.ravel(), strict=True)
        columns["note"] = map("; ".join, (filter(None, dict.fromkeys(pair)) for pair in reasons))
    is_cut = cube["status"].size < whole["status"].size
    return {
        "title": "Points, with 95% intervals"
        + f" (the first {counts.size}; `episweep export` has all)" * is_cut,
        "header": list(columns),
        "rows": list(zip(*columns.values(), strict=True)),
    }


def _range(value: float, low: float, high: float) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:.4g}" + (f" ± {(high - low) / 2:.2g}" if high > low else "")
