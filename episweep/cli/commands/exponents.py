"""`episweep exponents`, and the table of exponents that also ends `episweep run`."""

import math
from json import loads
from typing import TYPE_CHECKING, Annotated, Any

import typer

import episweep
from episweep.cli.options import CubePath, Selection
from episweep.cli.output import Json, console, print_json, say
from episweep.errors import warn

if TYPE_CHECKING:
    import xarray as xr

Row = dict[str, Any]

_MOST_ROWS = 40
_SYMBOLS = {"mu": "μ", "nu": "ν"}


def exponents(
    cube: CubePath,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="A B", help="Fit from time A to B. Default: found for each point."),
    ] = None,
    select: Selection = None,
    survivors: Annotated[
        bool, typer.Option("--survivors", help="Use only replicas alive at the window's end.")
    ] = False,
    json: Json = False,
) -> None:
    """Estimate the growth exponents μ (I ~ t^μ) and ν (C ~ t^ν), with 95% intervals."""
    from episweep.analysis.indexing.selection import selected
    from episweep.tracking.cubes.reading import explaining_damage

    opened = selected(episweep.open_cube(cube), select or ())
    if not window and (stored := loads(opened.attrs["definition"]).get("window")):
        warn(
            "These windows were found from the data. The sweep's own, which `run`, the report and "
            f"MLflow use, is --window {stored[0]:g} {stored[1]:g}."
        )
    with explaining_damage(cube):
        fit = episweep.exponents(opened, window, survivors=survivors, local=False)
    if json:
        print_json({"cube": cube, **_as_json(fit)})
    else:
        show_exponents(fit)


def show_exponents(fit: "xr.Dataset") -> None:
    """Print a row a point, with the reasons for missing values as footnotes."""
    from episweep.kernels.interface.parameters import value_text

    rows = _rows(fit, _MOST_ROWS)
    reasons = list(dict.fromkeys(row["reason"] for row in rows if row["reason"]))
    exact = bool(fit.attrs["deterministic"])
    labels = {name: [value_text(row[name]) for row in rows] for name in _parameters(fit)}
    figures = {
        f"{symbol}{'' if exact else ' ± 95%'}": [_estimate(row, name, exact) for row in rows]
        for name, symbol in _SYMBOLS.items()
    }
    figures["window"] = [_window(row) for row in rows]
    figures["replicas"] = [str(row["replicas"]) for row in rows]
    figures["surviving"] = [_number(row["surviving"], ".0%") for row in rows]
    if reasons:
        figures["note"] = [
            f"[{reasons.index(row['reason']) + 1}]" if row["reason"] else "" for row in rows
        ]
    _print_columns(labels, figures)

    for number, reason in enumerate(reasons, 1):
        console().print(f"[{number}] {reason}")
    if any(_drifts(row, name) for row in rows for name in _SYMBOLS):
        console().print("* The local slope drifts across the window: an effective exponent.")
    if exact:
        console().print("The model is deterministic, so there is no sampling error.")
    if fit.attrs["survivors"]:
        console().print("Only replicas alive at the window's end were used.")
    if fit["mu"].size > len(rows):
        say(
            f"{len(rows)} of {fit['mu'].size:,} points shown. "
            "For all: episweep exponents CUBE --json"
        )


def _print_columns(labels: dict[str, list[str]], figures: dict[str, list[str]]) -> None:
    """One table, or parameters and figures apart where one would be too wide."""
    from rich import box
    from rich.table import Table

    def table(columns: list[tuple[str, list[str]]]) -> Table:
        made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for heading, _ in columns:
            made.add_column(heading, justify="right", overflow="fold")
        for cells in zip(*(cells for _, cells in columns), strict=True):
            made.add_row(*cells)
        return made

    whole = table([*labels.items(), *figures.items()])
    needed = console().measure(whole, options=console().options.update_width(10_000)).maximum
    if needed <= console().width or not labels:
        console().print(whole)
        return
    numbers = [str(k) for k in range(1, whole.row_count + 1)]
    for k, number in enumerate(numbers):
        console().print(f"#{number}", *(f"{name}={cells[k]}" for name, cells in labels.items()))
    console().print(table([("#", numbers), *figures.items()]))


def _parameters(fit: "xr.Dataset") -> list[str]:
    """The coordinates that tell points apart, axes first."""
    axes = [str(axis) for axis in fit["mu"].dims]
    others = [str(name) for name, c in fit["mu"].coords.items() if c.ndim and name not in axes]
    return [axis for axis in axes if axis != "point" or not others] + others


def _rows(fit: "xr.Dataset", most: int | None = None) -> list[Row]:
    """One dict of plain values a point: its parameters, then its figures."""
    names = [*_parameters(fit), *(str(name) for name in fit if "time" not in fit[name].dims)]
    columns = [
        fit[name].variable.set_dims(dict(fit["mu"].sizes)).values.ravel()[:most].tolist()
        for name in names
    ]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _as_json(fit: "xr.Dataset") -> dict[str, Any]:
    names, points = _parameters(fit), []
    for row in _rows(fit):
        point = {name: row.pop(name) for name in names}
        points.append({"point": point, **row, "reason": row["reason"] or None})
    return {"survivors": bool(fit.attrs["survivors"]), "points": points}


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _estimate(row: Row, name: str, exact: bool) -> str:
    if math.isnan(row[name]):
        return "NaN "
    # Rounded up, so that an interval is never shown narrower than it is.
    margin = "" if exact else f" ± {math.ceil((row[f'{name}_high'] - row[name]) * 1e3) / 1e3:.3f}"
    return f"{row[name]:.3f}{margin}{'*' if _drifts(row, name) else ' '}"


def _drifts(row: Row, name: str) -> bool:
    """Whether the drift's interval excludes zero, by enough to show in the printed digits."""
    return row[f"{name}_drift_low"] > 5e-4 or row[f"{name}_drift_high"] < -5e-4


def _window(row: Row) -> str:
    start, end = row["window_start"], row["window_end"]
    return "-" if math.isnan(start) else f"{start:.6g}-{end:.6g}"
