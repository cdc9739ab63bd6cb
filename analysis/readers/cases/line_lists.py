"""Tells a line list, which has a row for each case, from a table of counts."""

import re

import pandas as pd

from episweep.analysis.readers.cases import names
from episweep.analysis.readers.cases.layout import Layout
from episweep.errors import EpisweepError, warn

COUNT_THEM = "count_rows=True (--count-rows)"

_WHO = "case|patient|person|subject|record|fall|caso|cas|paciente"
_IDENTIFIER = rf"({_WHO})? ?(id|no|nr|num|number|nummer|code)|id ?(de )?({_WHO})|patient|person"
_PERSONAL = (
    r"(.* )?(age|alter|edad|idade|eta|leeftijd|alder|wiek|ika|weight|wt|height|ht|bmi|birth|yob|"
    r"temp|temperature|ct|zip|zipcode|postcode|plz|lat|latitude|lon|long|longitude|sex|gender)"
    r"( (in )?(years?|yrs?|months?|kg|cm|c|f|value|code|at \w+))?"
)
_COUNTS = (
    r"^n$|cases|count|total|cum|new|death|conf|posit|incid|infect|admi|hosp|freq|anzahl|falle|"
    r"casos|casi|antal|aantal|nombre|value"
)


def refuse_line_list(rows: pd.DataFrame, layout: Layout, column: str | None, named: bool) -> None:
    """`column` is to be read as the counts: None if there is no single one. The user `named` it."""
    candidates = [column] if column else layout.counts
    if all(_is(_PERSONAL, name) or _is(_IDENTIFIER, name) for name in candidates):
        if not candidates and not layout.labels and not layout.days.duplicated().any():
            return
        sign = f"{names.listing(candidates)} holds no counts" if candidates else "it has no counts"
    elif named or any(re.search(_COUNTS, names.words(name)) for name in candidates):
        return
    elif who := identifier(rows, layout.labels + layout.counts):
        sign = f"each row has its own {who!r}"
    else:
        return
    raise EpisweepError(
        f"The file looks like a line list, with a row for each case: {sign}. Count its rows by "
        f"date with {COUNT_THEM}, or name a column of counts with column= (--column)."
    )


def identifier(rows: pd.DataFrame, columns: list[str]) -> str | None:
    """The column that names each case, if there is one."""
    found = (name for name in columns if _is(f"{_IDENTIFIER}|{_WHO}|name", name))
    return next((name for name in found if 1 < rows[name].nunique() >= 0.75 * len(rows)), None)


def cases_among(rows: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The rows to count: not the empty ones, nor a case's second copy."""
    if layout.wide:
        raise EpisweepError("This file has a column for each day, so leave out count_rows.")
    rows = rows[(rows != "").any(axis=1)]
    if not (who := identifier(rows, list(rows))):
        counts = (name for name in layout.counts if re.search(_COUNTS, names.words(name)))
        if name := next(counts, None):
            warn(f"Each row counts as one case. If {name!r} holds counts, leave out count_rows.")
        return rows
    named = rows[who] != ""
    if (copies := named & rows.duplicated()).any():
        warn(f"Repeated cases count once: {copies.sum():,}, as in row {copies.idxmax()}.")
    if (again := named & rows[who].duplicated() & ~copies).any():
        warn(
            f"Rows that differ, but repeat another's {who!r}, each count: {again.sum():,}, as in "
            f"row {again.idxmax()}."
        )
    return rows[~copies]


def _is(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, names.words(name)))
