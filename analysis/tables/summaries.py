"""The tables of a summary and of a comparison, and the choice of what suits a cube."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.comparison import AVERTED, compare
from episweep.analysis.ensembles.point_summary import SIZE_AND_PEAK
from episweep.analysis.ensembles.quantities import Quantities, has_no_end, own_in
from episweep.analysis.ensembles.summary import GROWTH
from episweep.analysis.exponents.names import SIGN_OF
from episweep.analysis.indexing.selection import varied
from episweep.analysis.interface.tables import (
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
    without_repeats,
)
from episweep.analysis.tables.exponents import exponent_tables
from episweep.errors import EpisweepError
from episweep.kernels.changes.schedule import SCENARIO
from episweep.kernels.interface.model import SHARE

_OF_MAJOR = [f"major_{name}" for name in SIZE_AND_PEAK]


def overview_tables(quantities: Quantities, brief: bool = True) -> list[Table]:
    """The exponents where there is a power law, and the summary unless there always is."""
    has_law = quantities.has_law.values.ravel()
    tables = [] if has_law.all() and brief else summary_tables(quantities.summary, brief)
    if not has_law.any():
        return tables
    rows = rows_of(fit := quantities.exponents)
    laws = exponent_tables(fit, [rows[k] for k in np.flatnonzero(has_law)])
    if others := [rows[k]["reason"].partition(";")[0] for k in np.flatnonzero(~has_law)]:
        mostly = max(others, key=others.count).removeprefix("not estimable: ")
        laws[0].notes.insert(0, f"Only these points have a power law. At most others, {mostly}.")
    return laws + tables if has_law.mean() >= 0.5 else tables + laws


def summary_tables(found: xr.Dataset, brief: bool = False) -> list[Table]:
    """`brief` keeps to one table."""
    rows, is_exact = rows_of(found), found.attrs["deterministic"]
    has_major = (
        not is_exact and "major_cut" in found and bool((found["major_final_size"] > 0).any())
    )
    groups = {
        "All outbreaks": ["major"] * (not is_exact)
        + [*SIZE_AND_PEAK, *own_in(found, with_flows=True)]
    }
    groups |= {"Major outbreaks": _OF_MAJOR * has_major, "Early growth": list(GROWTH)}
    if brief:
        sizes = ["final_size", *_OF_MAJOR] if has_major else SIZE_AND_PEAK
        names = ["major"] * (not is_exact) + [*([] if has_no_end(found) else sizes), *own_in(found)]
        has_rate = (is_exact or has_no_end(found)) and "doubling_time" in found
        groups = {"Outbreaks": names + ["doubling_time"] * has_rate}
    how = "" if is_exact else ", with 95% intervals"
    tables = [_table(title + how, found, rows, names) for title, names in groups.items() if names]
    tables = [table for table in tables if table.figures or table.notes] or tables[:1]
    tables[0].notes.extend(_legend(found, rows))
    return tables


def comparison_tables(found: xr.Dataset, brief: bool = False) -> list[Table]:
    """`brief` keeps to the cases averted and the peak."""
    rows = rows_of(found)
    rows = [row for row in rows if not row["is_baseline"]] or rows
    is_exact = found.attrs["deterministic"]
    has_minor = not is_exact and "major" in found
    title = f"Difference from {found.attrs['baseline'] or 'the baseline'}"
    names = [AVERTED, *["major"] * has_minor, *SIZE_AND_PEAK, *own_in(found, with_flows=True)]
    names = [AVERTED, *SIZE_AND_PEAK] if brief else list(dict.fromkeys(names))
    groups = {title + ", with 95% intervals" * (not is_exact): names}
    if not brief:
        groups |= {"In major outbreaks": _OF_MAJOR * has_minor}
        groups |= {"In early growth": [*GROWTH, *SIGN_OF]}
    tables = [_table(title, found, rows, names, [0]) for title, names in groups.items()]
    tables = tables[:1] + [table for table in tables[1:] if table.figures]
    if "changes" in found.attrs and AVERTED in tables[0].figures:
        tables[0].notes.append("averted is how many fewer people were ever infected.")
    if not is_exact:
        tables[0].notes.append(
            "Replicas are compared in pairs, since they share their random streams."
            if found.attrs["paired"]
            else "The replicas are independent. With paired = true, bounds are often narrower."
        )
    return tables


def _table(
    title: str,
    found: xr.Dataset,
    rows: list[Row],
    names: Iterable[str],
    apart_from: Sequence[float] = (),
) -> Table:
    names = [name for name in names if name in found.data_vars]
    figures = filled({name: estimates(rows, name, apart_from) for name in names})
    is_sizes = any(name not in (*GROWTH, *SIGN_OF) for name in names)
    shown = [name for name in names if name in figures or name not in (*GROWTH, *SIGN_OF)] or names
    reasons = [[_why_missing(row, name) for row in rows] for name in shown]
    notes = zip_longest(*(row["note"].split("; ") for row in rows), fillvalue="")
    marks, said = footnotes(*reasons, *(notes if is_sizes else ()))
    if not figures:  # then the reasons are all that there is to say
        return Table(title, {}, {}, [f"{note}." for note in dict.fromkeys(chain(*reasons)) if note])
    return without_repeats(Table(title, labels_of(found, rows), figures | marks, said), found)


def _why_missing(row: Row, name: str) -> str:
    if not math.isnan(row[name]):
        return ""
    if name in GROWTH:
        return f"no growth rate: {row['growth_reason']}"
    return row["exponent_reason"] if name in SIGN_OF and "exponent_reason" in row else row["reason"]


def _legend(found: xr.Dataset, rows: list[Row]) -> list[str]:
    lines, is_share = [], "final_size" in found and found["final_size"].attrs.get("unit") == SHARE
    cuts = [row["major_cut"] for row in rows if not math.isnan(row.get("major_cut", math.nan))]
    if cuts and not found.attrs["deterministic"]:
        ends = (
            f"{float(f'{100 * c:.2g}'):g}%" if is_share else f"{c:,.0f}"
            for c in (min(cuts), max(cuts))
        )
        cut = " to ".join(dict.fromkeys(ends))
        lines.append(
            f"major is the chance that an outbreak infects more than {cut} "
            + ("of the population" if is_share else "people")
            + ", depending on the point" * (" to " in cut)
            + "."
        )
    unit = found["peak_time"].attrs.get("unit") if "peak_time" in found else None
    units = ["Sizes and peaks are shares of the population."] * is_share
    return lines + [" ".join(units + [f"Times are in {unit}."] * bool(unit))] * bool(units or unit)


def scenario_tables(cube: xr.Dataset) -> list[Table]:
    """Each scenario against the first, if there are several and each has its partner there."""
    if "changes" not in cube.attrs or SCENARIO not in varied(cube):
        return []
    try:
        return comparison_tables(compare(cube), brief=True)
    except EpisweepError:
        return []
