"""The tables of slopes and limits, and of thresholds."""

import math

import xarray as xr

from episweep.analysis.exponents.names import LIMITS, SIGN_OF
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import (
    NONE,
    Columns,
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
    spans,
)
from episweep.common.numbers import value_and_interval

_LEGEND = "A slope holds for its window only."
_LIMITS = " μ∞ and ν∞ are the limits at long times."
_MORE_LIMITS = "Survival falls as t^−δ, and the radius grows as t^ζ."
_CRITICAL = " Where δ is above 0, the limits hold only if the point lies right at a threshold."
_FINITE_SIZE = (
    "a finite-size threshold: the population is too small for long spreading, "
    "so this is where final sizes vary most"
)


def exponent_tables(fit: xr.Dataset, rows: list[Row] | None = None) -> list[Table]:
    """`rows` are those to show, if not all."""
    rows = rows_of(fit) if rows is None else rows
    labels = labels_of(fit, rows)
    limits = {sign: estimates(rows, name) for name, sign in LIMITS.items()}
    has_limits = bool(filled(limits))
    figures = {f"slope {sign}": _slopes(rows, name) for name, sign in SIGN_OF.items()}
    figures["window"] = spans(rows, "window")
    figures |= {sign: limits.pop(sign) for sign in (LIMITS["mu_limit"], LIMITS["nu_limit"])}
    counts = _counts(rows)
    marks, notes = footnotes([row["reason"] for row in rows], map(_why_no_limit, rows))
    if any(_drifts(row, name) for row in rows for name in SIGN_OF):
        notes.append("* The local slope drifts across the window.")
    notes.append(_LEGEND + _LIMITS * has_limits)
    if fit.attrs["survivors"]:
        notes.append("Each time's mean is over the replicas alive at that time.")
    title = "Exponents of I ~ t^μ and C ~ t^ν, " + (
        "with no sampling error" if fit.attrs["deterministic"] else "with 95% intervals"
    )
    if not has_limits:
        return [Table(title, labels, filled(figures) | counts | marks, notes)]
    more = filled(limits) | {"limits from": spans(rows, "limit")} | counts
    said = _MORE_LIMITS + _CRITICAL * any(row["survival_exponent"] > 0.02 for row in rows)
    return [
        Table(title, labels, filled(figures) | marks, notes),
        Table("More on the limits", labels, more, [said]),
    ]


def threshold_tables(found: xr.Dataset) -> list[Table]:
    rows = rows_of(found)
    labels = labels_of(found, rows)
    marks, notes = footnotes(
        [_FINITE_SIZE * (row["finite_size"] and not math.isnan(row["threshold"])) for row in rows],
        [row["reason"] for row in rows],
        [
            f"no limits: {row['limit_reason']}"
            * bool(row["limit_reason"] and not row["finite_size"])
            for row in rows
        ],
    )
    values, intervals = zip(*map(_threshold, rows), strict=True)
    figures = {
        f"threshold of {found.attrs['parameter']}": list(values),
        "95% interval": list(intervals),
        "spreads": [row["spreads"] or NONE for row in rows],
        "replicas": [f"{row['replicas']:,}" for row in rows],
    }
    tables = [Table(f"Thresholds of {found.attrs['parameter']}", labels, figures | marks, notes)]
    if limits := filled({sign: estimates(rows, name) for name, sign in LIMITS.items()}):
        title = "The exponents there, at long times, with 95% intervals"
        legend = "I ~ t^μ, C ~ t^ν, survival ~ t^−δ and radius ~ t^ζ."
        tables.append(Table(title, labels, limits, [legend]))
    return tables


def _threshold(row: Row) -> tuple[str, str]:
    value, low, high = (row["threshold" + end] for end in BOUNDS)
    return (NONE, NONE) if math.isnan(value) else value_and_interval(value, low, high)


def _counts(rows: list[Row]) -> Columns:
    """Being alive means something only at the end of a window."""
    alive = (row["surviving"] + 0 * row["window_end"] for row in rows)
    return {"replicas": [str(row["replicas"]) for row in rows]} | filled(
        {"alive": [NONE if math.isnan(share) else f"{share:.0%}" for share in alive]}
    )


def _why_no_limit(row: Row) -> str:
    reason = row["limit_reason"]
    return f"no limit: {reason}" if reason not in ("", row["reason"]) else ""


def _slopes(rows: list[Row], name: str) -> list[str]:
    cells = zip(estimates(rows, name), rows, strict=True)
    return [text if text == NONE else text + " *"[_drifts(row, name)] for text, row in cells]


def _drifts(row: Row, name: str) -> bool:
    """Whether the drift's interval excludes zero, by enough to matter."""
    return row[f"{name}_drift_low"] > 5e-4 or row[f"{name}_drift_high"] < -5e-4
