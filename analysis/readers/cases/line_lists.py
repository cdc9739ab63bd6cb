"""Tells a line list, which has a row for each case, from a table of counts."""

import re
from typing import Any

import pandas as pd

from episweep.analysis.readers.cases.dates import is_date
from episweep.analysis.readers.cases.layout import Layout
from episweep.analysis.readers.tables import names
from episweep.errors import EpisweepError, warn

COUNT_THEM = "count_rows=True (--count-rows)"

_WHO = "case|patient|person|subject|record|fall|caso|cas|paciente"
_NUMBER = "no|nr|num|number|nummer|code"
_ID = rf"(.* )?id|({_WHO})id|id (de )?({_WHO})"
_AGE = r"(.* )?(age|alter|edad|idade|eta|leeftijd|alder|wiek)( (in )?(years?|yrs?|months?|at \w+))?"
_PERSONAL = (
    r"(.* )?(weight|wt|height|ht|bmi|birth|yob|temp|temperature|zip|zipcode|postcode|plz|lat|"
    r"latitude|lon|longitude|sex|gender)( (in )?(kg|cm|c|f|code))?"
)
_FOOTER = r"(?i).*\b(as of|updated?|exported|generated|printed|source|stand|quelle)\b"
_FOOTER_ROWS = 10
_COUNTS = (
    r"^n$|cases|count|total|cum|new|death|conf|posit|incid|infect|admi|hosp|freq|anzahl|falle|"
    r"cas$|casos|casi|antal|aantal|nombre|value"
)


def refuse_line_list(rows: pd.DataFrame, layout: Layout, column: str | None, named: bool) -> None:
    """`column` is to be read as the counts: None if there is no single one. The user `named` it."""
    candidates = [column] if column else layout.counts
    others = [name for name in layout.labels + layout.counts if name != column]

    def holds_no_counts(name: str) -> bool:
        if named:
            return _is(_AGE, name)
        numbers_rows = (pd.to_numeric(rows[name].head(20), errors="coerce").diff()[1:] == 1).all()
        is_serial = _is(f"({_WHO})? ?({_NUMBER})", name) and numbers_rows and len(others) > 0
        return is_serial or _is(f"{_AGE}|{_PERSONAL}|{_ID}", name)

    if all(map(holds_no_counts, candidates)):
        sign = f"{names.listing(candidates)} holds no counts" if candidates else "it has no counts"
    elif named or any(re.search(_COUNTS, names.words(name)) for name in candidates):
        return
    elif who := identifier(rows, others if column else layout.labels):
        sign = f"each row has its own {who!r}"
    else:
        return
    raise EpisweepError(
        f"The file looks like a line list, with a row for each case: {sign}. Count its rows by "
        f"date with {COUNT_THEM}, or name a column of counts with column= (--column)."
    )


def identifier(rows: pd.DataFrame, columns: list[str]) -> str | None:
    """The column that names each case, if there is one."""
    found = (name for name in columns if _is(f"{_ID}|({_WHO})? ?({_NUMBER})?|name", name))
    return next((name for name in found if 1 < rows[name].nunique() >= 0.75 * len(rows)), None)


def cases_among(rows: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The rows to count: not the empty ones, nor a case's second copy."""
    if layout.wide:
        raise EpisweepError("This file has a column for each day, so leave out count_rows.")
    rows = rows[(rows != "").any(axis=1)]
    last = rows.tail(_FOOTER_ROWS)
    first_cells, is_sparse = last.iloc[:, 0], (last != "").sum(axis=1) <= 2
    is_footer = first_cells.str.match(_FOOTER) | first_cells.str.match(names.TOTAL)
    rows = rows.drop(last.index[is_footer & is_sparse])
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


def without_details(record: dict[str, Any]) -> dict[str, Any]:
    """In JSON, a case's lists, such as its contacts, would each become a row."""
    texts = (value for value in record.values() if isinstance(value, str))
    if any(_is(_ID, key) for key in record) and any(is_date(v) for v in texts):
        lists = [key for key, value in record.items() if isinstance(value, list)]
        if not any(re.search(f"{_WHO}|data|rows", names.words(key)) for key in lists):
            return {key: value for key, value in record.items() if key not in lists}
    return record


def _is(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, names.words(name)))
