"""Published numbers beside ours, and the rule that judges them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from episweep.common.numbers import with_interval

_CLOSE = 0.1
VERDICTS = {
    "agrees": "our 95% interval meets the published value, give or take its rounding or sampling "
    "error, or 10% if it is stated as near.",
    "close": "it does not, but our estimate is within 10% of it.",
    "differs": "neither.",
    "not identified": "it agrees, but so would very different values.",
    "not estimable": "the runs support no estimate.",
}
COLUMNS = ("paper", "quantity", "published", "ours", "low", "high", "verdict", "note")

Published = float | tuple[float, float]
"""A value, or the range that a paper states."""


@dataclass(frozen=True)
class Claim:
    quantity: str
    published: Published
    ours: float
    interval: tuple[float, float] | None = None
    """95%; None for a number without sampling error."""
    slack: float = 0
    """The published value's own rounding or sampling error."""
    why: str = ""
    """Why ours may differ. It is shown unless ours agrees."""
    caveat: str = ""
    """A remark that is always shown."""
    identified: bool = True
    is_rough: bool = False
    """Whether the paper says only that it is near that value."""
    is_calibrated: bool = False
    """Whether the model was tuned to it, so that agreeing is no check."""
    figure: str = ""
    """The name of the figure that it belongs to."""

    @property
    def verdict(self) -> str:
        low, high = self.interval or (self.ours, self.ours)
        if any(map(math.isnan, (self.ours, low, high))):
            return "not estimable"
        least, most = self._range
        slack = self.slack + (_CLOSE * abs(least) if self.is_rough else 0)
        if low <= most + slack and high >= least - slack:
            return "agrees" if self.identified else "not identified"
        nearest = min(max(self.ours, least), most)
        return "close" if abs(self.ours - nearest) <= _CLOSE * abs(nearest) else "differs"

    def row(self, paper: str) -> dict[str, Any]:
        least, most = self._range
        stated = f"above {least:g}" if math.isinf(most) else f"{least:g} to {most:g}"
        note = f"{self.caveat} {'' if self.verdict == 'agrees' else self.why}".strip()
        if least == most:
            stated = f"near {least:g}" if self.is_rough else f"{least:g}"
        numbers = map(float, (self.ours, *(self.interval or (math.nan, math.nan))))
        values = (paper, self.quantity, stated, *numbers, self.verdict, note)
        return dict(zip(COLUMNS, values, strict=True))

    @property
    def _range(self) -> tuple[float, float]:
        stated = self.published
        return stated if isinstance(stated, tuple) else (stated, stated)


def beside(figure: str, claims: Iterable[Claim]) -> list[Claim]:
    return [replace(claim, figure=figure) for claim in claims]


def as_csv(rows: Sequence[dict[str, Any]]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), COLUMNS)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_text(rows: Sequence[dict[str, Any]]) -> tuple[list[list[str]], list[str]]:
    """The cells of each row, and the numbered notes that they refer to."""
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    cells = [
        [
            row["quantity"],
            row["published"],
            ours_text(row),
            row["verdict"] + (f" [{notes.index(row['note']) + 1}]" if row["note"] else ""),
        ]
        for row in rows
    ]
    return cells, [f"[{number}] {note}" for number, note in enumerate(notes, 1)]


def ours_text(row: dict[str, Any]) -> str:
    if math.isnan(row["ours"]):
        return "-"
    if math.isnan(row["low"]):
        return f"{row['ours']:z.5g}"
    if row["low"] >= 1000 or all(float(row[key]).is_integer() for key in ("ours", "low", "high")):
        return "{ours:z.0f} ({low:z.0f} to {high:z.0f})".format(**row)
    stated = map(float, re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", row["published"]))
    return with_interval(row["ours"], row["low"], row["high"], list(stated))
