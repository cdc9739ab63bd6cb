"""The page of a cube: what it was run for, then any estimate and any curve at any point."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from episweep.analysis.answers.cubes import answer_of_cube, is_selected_away
from episweep.analysis.ensembles.comparison import AVERTED, Comparison
from episweep.analysis.ensembles.point_summary import IF_MAJOR, SIZE_AND_PEAK
from episweep.analysis.ensembles.reproduction import REPRODUCTION
from episweep.analysis.ensembles.summary import Summary, summaries_of
from episweep.analysis.exponents.analysis import Exponents, has_power_law, power_law_tables
from episweep.analysis.indexing.chunks import Block, axes_of, in_blocks
from episweep.analysis.indexing.copies import fullest_copies
from episweep.analysis.indexing.draws import has_draws, without_draws
from episweep.analysis.indexing.groups import GROUP, groups_apart, has_groups, is_apart
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import Analysis
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import (
    Table,
    estimated_in,
    estimates,
    filled,
    has_intervals,
    labels_of,
    plain_table,
    rows_of,
)
from episweep.analysis.optima import BEST, Optima
from episweep.analysis.overview import PointResults, across_points
from episweep.analysis.reports.curves import curve_chart
from episweep.analysis.reports.parts import Chart, Page, Series, explained
from episweep.analysis.reports.pictures import add_picture, kinds_of
from episweep.analysis.reports.points import EVERYONE, Points, left_out
from episweep.analysis.reports.setting import setting_of
from episweep.common.numbers import plural
from episweep.errors import EpisweepError, caught_warnings
from episweep.kernels.changes.schedule import words_in
from episweep.kernels.interface.points import DRAW

MOST_ESTIMATES = 250_000  # of all quantities at all points, which take up to 6 MB
_MOST_TELLING = 6
_MOST_GROUPS = 20  # that get estimates of their own
_RESULT, _EXPLORE, _FIGURES, _TABLES = "Result", "Explore", "Figures", "Tables"
_BIASED = (
    "These estimates include the replicas by which the best choice was chosen, and so flatter it. "
    "Quote those at the top of the page."
)

Results = dict[type[Analysis], xr.Dataset]
Estimates = dict[str, xr.Dataset]
"""By the name of each quantity, a result that holds it with its bounds."""


def page_of_cube(cube: xr.Dataset, room_after: Callable[[Page], int]) -> Page:
    """`room_after` tells how many numbers of curves a page can still take."""
    known = PointResults.for_overview(cube)
    cube, points = known.cube, Points(known.cube)
    page = Page(f"A sweep of {cube.attrs['model']}", setting=setting_of(cube))
    page.sections = {name: [] for name in (_RESULT, _EXPLORE, _FIGURES, _TABLES)}
    asked = np.arange(points.count)
    with page.attempt("count of the replicas"):
        asked = _count_replicas(page, cube, points)

    kinds, results = across_points(cube), Results()
    for_itself = [kind for kind in kinds if kind.asked_by]
    own: list[str] = []
    for kind in for_itself:
        with page.attempt(f"result for “{kind.title}”", may_refuse=True):
            if not is_selected_away(kind, known):
                own += kind.figures
                page.add(_RESULT, *kind.tables(known[kind], brief=True))
    at_points = [kind for kind in kinds if not kind.asked_by]
    with page.attempt("estimates"):
        at_points += [type(each) for each in known.analyses]
    for kind in at_points:
        with page.attempt(f"result for “{kind.title}”"):
            results[kind] = known[kind]
    with page.attempt("answer"):
        page.answer = answer_of_cube(known)

    found, best = Estimates(), None
    with page.attempt("estimates"):
        found = _estimates(known, results)
    telling = list(found)[:_MOST_TELLING]
    with page.attempt("choice of the main quantities"):
        telling = [name for name in dict.fromkeys(_telling(known)) if name in found]
        found = {name: found[name] for name in (*telling, *found)}
    values = {name: points.flat(each[name]) for name, each in found.items()}
    if AVERTED in values:
        best = int(np.nanargmax(values[AVERTED]))
    if Optima in known.computed:
        with page.attempt("table of the choices"):
            best = _add_choices(page, Optima(cube), points)

    groups = [] if not has_groups(cube) else list(map(str, np.ravel(cube[GROUP])))
    groups = groups if len(groups) <= _MOST_GROUPS else []
    most = max(MOST_ESTIMATES // (max(len(found), 1) * (1 + len(groups))), 1)
    places, grid = points.kept(asked, values.values(), most)
    notes = left_out(len(places), len(asked), "each quantity")
    notes += [_BIASED] if Optima in for_itself and not cube.attrs["deterministic"] else []
    _add_tables(page, results, found, points, places, notes)
    layers = {EVERYONE: found}
    with page.attempt("estimates by group"):
        layers |= _of_groups(page, cube, places, notes) if groups and found else {}
    with page.attempt("chart of the estimates"):
        if found and len(places):
            first = best if best is not None and best in grid else points.middle(grid)
            chart = _estimate_chart(layers, points, places, first)
            page.add(
                _EXPLORE, *([replace(chart, notes=notes)] if chart.keys and chart.series else [])
            )

    with page.attempt("figures"):
        for figure in own if for_itself else kinds_of(cube, known):
            add_picture(page, _RESULT if figure in own else _FIGURES, cube, figure, known)
    with page.attempt("curves"):
        main = [values[name] for name in telling]
        if curves := curve_chart(cube, asked, main, best, room_after(page)):
            page.add(_EXPLORE, curves)
    return page


def _telling(known: PointResults) -> list[str]:
    """The main quantities, beginning with any that the sweep's question names."""
    definition = definition_of(known.cube)
    table = definition.get("optimum") or definition.get("sensitivity") or {}
    named = (table.get(key) or "" for key in ("minimise", "maximise", "quantity"))
    return [*(word for text in named for word in sorted(words_in(text))), AVERTED, *known.telling()]


def _count_replicas(page: Page, cube: xr.Dataset, points: Points) -> np.ndarray:
    """Returns the places that the sweep asked for. A search skips most of its cube."""
    axes = axes_of(cube)
    shape = [*(cube.sizes[axis] for axis in axes), len(Status)]
    counts = xr.DataArray(np.zeros(shape, int), dims=[*axes, "status"])
    for block, found in in_blocks(_by_status, cube, ["status"]):
        counts[block] = found
    counts = counts.sum(DRAW) if has_draws(cube) else counts
    asked = np.flatnonzero(points.flat(counts.sum("status") > counts.isel(status=Status.SKIPPED)))
    groups = cube.sizes.get(GROUP, 1) if is_apart(cube) else 1  # a replica holds them all
    by_place = counts.values.reshape(-1, len(Status))
    # Copies are made last, so the fullest of them is the one that was run.
    run = np.unique(fullest_copies(without_draws(cube), by_place[:, Status.DONE])[asked])
    totals = by_place[run].sum(axis=0) // groups
    shown = (Status.DONE, Status.PENDING, Status.FAILED)
    said = ", ".join(f"{totals[each]:,} {each.name.lower()}" for each in shown if totals[each])
    page.subject += f" at {plural(len(run) // groups, 'point')}"
    page.subject += f", each with {cube.sizes[DRAW]:,} draws" if has_draws(cube) else ""
    page.subject += f". Replicas: {said}" if said and not cube.attrs["deterministic"] else ""
    return asked


def _by_status(block: Block, arrays: xr.Dataset) -> tuple[Block, np.ndarray]:
    status = arrays["status"].compute().transpose(*block, ...).values
    status = status.reshape(*status.shape[: len(block)], -1)
    return block, np.stack([(status == each).sum(axis=-1) for each in Status], axis=-1)


def _estimates(known: PointResults, results: Results) -> Estimates:
    """Those that some point has."""
    found = Estimates()
    for kind, result in results.items():
        for name in estimated_in(result) if kind is not Comparison else ():
            with suppress(EpisweepError):  # it needs a curve that the cube lacks
                found.setdefault(name, known.source(name))
    if (differences := results.get(Comparison)) is not None:
        found |= {AVERTED: differences} if AVERTED in differences else {}
        for name in (name for name in SIZE_AND_PEAK if name in differences):
            meaning = f"{name} minus that of {differences.attrs['baseline']}"
            arrays = {
                f"{name}_difference{end}": differences[name + end].assign_attrs(long_name=meaning)
                for end in BOUNDS
            }
            found.setdefault(f"{name}_difference", xr.Dataset(arrays, attrs=differences.attrs))
    if known.cube.attrs.get("deterministic"):  # its one outbreak is major or is not
        found = {name: each for name, each in found.items() if name not in IF_MAJOR}
    return {name: each for name, each in found.items() if np.isfinite(each[name]).any()}


def _add_tables(
    page: Page,
    results: Results,
    found: Estimates,
    points: Points,
    places: np.ndarray,
    notes: list[str],
) -> None:
    """The exponents come before the summary where most points have a power law."""
    laws = has_power_law(results[Exponents]).mean() if Exponents in results else 0
    order = {Comparison: 0, Exponents: 1 if laws >= 0.5 else 3}
    for kind in sorted(results, key=lambda kind: order.get(kind, 2)) if len(places) else ():
        with page.attempt(f"table for “{kind.title}”"):
            some = points.taken(results[kind], places)
            if kind is Exponents:
                tables = power_law_tables(some) if has_power_law(some).any() else []
            else:
                tables = kind.tables(some, brief=kind is Comparison)
            if kind is Summary and (
                runs := {n: e for n, e in found.items() if "single" in e.attrs}
            ):
                tables = [_single_runs(runs, points, places), *tables]
            section = _RESULT if kind is Comparison else _TABLES
            page.add(section, *(_noted(table, notes, some) for table in tables))


def _noted(table: Table, notes: list[str], result: xr.Dataset) -> Table:
    """One without figures keeps just its reasons, since its other notes have nothing to explain."""
    if table.figures:
        return replace(table, notes=[*notes, *table.notes])
    given = (result[name].values.ravel().tolist() for name in result if "reason" in str(name))
    reasons = tuple({f"{reason}." for each in given for reason in each if reason})
    return replace(table, notes=[note for note in table.notes if note.endswith(reasons)])


def _beyond_groups(cube: xr.Dataset) -> dict[str, str]:
    """The quantities that are the same whichever group is picked, and whose they are."""
    if not (has_groups(cube) or is_apart(cube)):
        return {}
    own = {f"final_C_{group}": f"Of the group {group}." for group in np.ravel(cube[GROUP])}
    return own | dict.fromkeys(["ended", *REPRODUCTION], "Of all groups together.")


def _single_runs(runs: Estimates, points: Points, places: np.ndarray) -> Table:
    together = xr.merge(list(runs.values()), compat="override", join="exact")
    rows = rows_of(some := points.taken(together.compute(), places))
    figures = filled({name: estimates(rows, name) for name in runs})
    notes = ["One replica gives no interval, and another would give other numbers."]
    return Table("The one run at each point", labels_of(some, rows), figures, notes)


def _of_groups(
    page: Page, cube: xr.Dataset, places: np.ndarray, notes: list[str]
) -> dict[str, Estimates]:
    """Adds their tables, and returns the estimates of each."""
    with caught_warnings() as caught:
        known = PointResults(apart := groups_apart(cube))
    if not summaries_of(apart):
        return {}
    results: Results = {Summary: known[Summary]}
    if Comparison.applies_to(apart):
        results[Comparison] = known[Comparison]
    whole, points = Points(cube), Points(apart)
    is_kept = np.isin(np.arange(whole.count), places).reshape(whole.shape)
    marked = xr.DataArray(is_kept, dims=list(whole.sizes))
    rows = np.flatnonzero(points.flat(marked.expand_dims({GROUP: apart.sizes[GROUP]})))
    said = [*notes, *(str(each.message) for each in caught if "peak" in str(each.message))]
    beyond = _beyond_groups(cube)
    for kind, result in results.items():
        table = kind.tables(points.taken(result, rows), brief=True)[0]
        title = f"By group: {table.title[0].lower()}{table.title[1:]}"
        own = {name: each for name, each in table.figures.items() if name not in beyond}
        page.add(_TABLES, _noted(replace(table, title=title, figures=own), said, result))
    found = _estimates(known, results)
    return {
        str(group): {name: each.isel({GROUP: k}) for name, each in found.items()}
        for k, group in enumerate(apart[GROUP].values)
    }


def _estimate_chart(
    layers: dict[str, Estimates], points: Points, places: np.ndarray, first: int
) -> Chart:
    keys = points.keys(places, list(layers) if len(layers) > 1 else [])
    series, beyond = [], _beyond_groups(points.cube)
    for name, whole in layers[EVERYONE].items():
        if name in beyond and all(key.name == GROUP for key in keys):
            continue  # one number, with nothing to draw it against
        numbers = np.full((len(BOUNDS), len(layers), len(places)), np.nan)
        unit = whole[name].attrs.get("unit")
        for k, found in enumerate(layers.values()):
            # A plug-in's groups have sizes in people, which cannot share an axis with shares.
            if name in found and found[name][name].attrs.get("unit") == unit:
                numbers[:, k] = [points.flat(found[name][name + end])[places] for end in BOUNDS]
        values, low, high = numbers
        bands = [("95% interval", low, high)] if has_intervals(whole) and (high > low).any() else []
        about = "With 95% intervals." if bands else ""
        about = "Each is of one run." if "single" in whole.attrs else about
        if len(layers) > 1 and str(unit).startswith("share"):
            about += " A group's share is of that group's own population."
        level = 0 if "baseline" in whole.attrs else None
        one = Series(name, explained(name, whole[name]), about, values, bands, level=level)
        if name in beyond:
            one = replace(one, about=f"{about} {beyond[name]}".strip(), ignores=GROUP)
        series.append(one)
    return Chart(
        "estimates", "Estimates", "estimates", keys, series, int(places.searchsorted(first))
    )


def _add_choices(page: Page, optima: Optima, points: Points) -> int | None:
    """Adds the table of all that were tried, and returns the place of the first that is best."""
    tried = [row for case in optima.cases for row in optima.tried(case)]
    if not tried:
        return None
    names = ("point", "verdict", *(f"objective{end}" for end in BOUNDS), "replicas")
    table = plain_table("The choices, best first", [{n: row[n] for n in names} for row in tried])
    page.add(_TABLES, replace(table, notes=[f"The objective is {optima.objective}."]))
    if not (winner := next((row["point"] for row in tried if row["verdict"] == BEST), None)):
        return None
    wanted = json.loads(optima.cube.attrs["conclusion"])["parameters"] | winner
    swept = points.values(np.arange(points.count))
    is_it = np.all([each == wanted[name] for name, each in swept.items() if name in wanted], axis=0)
    return int(is_it.argmax()) if is_it.any() else None
