"""What a page is made of. `assets/charts.js` reads the fields of a chart by these names."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from episweep.analysis.answers import Answer
from episweep.analysis.interface.tables import Table
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.model import SHARE
from episweep.kernels.interface.parameters import value_text

_MOST_REASONS = 4  # for a table that is left out


@dataclass(frozen=True)
class Key:
    """What tells the rows of a chart apart, such as a parameter or the group. It gets a picker."""

    name: str
    label: str
    """With its unit, for the picker."""
    title: str
    """With its meaning too, for an axis."""
    texts: list[str]
    numbers: list[float] | None
    """Rising, if its values are numbers."""
    codes: np.ndarray
    """For each row, the place of its value among the texts."""
    dim: str
    """Keys of one dimension vary together, as in a list of points."""

    @classmethod
    def of(cls, coordinate: xr.DataArray, values: np.ndarray) -> "Key":
        """From its value in each row."""
        is_number = values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
        each = values.tolist() if is_number else list(map(str, values.tolist()))
        distinct: list[Any] = sorted(set(each)) if is_number else list(dict.fromkeys(each))
        for digits in (6, 12, 17):
            if len(set(texts := [value_text(value, digits) for value in distinct])) == len(texts):
                break
        places = {value: place for place, value in enumerate(distinct)}
        codes = np.array([places[value] for value in each])
        name, [dim] = str(coordinate.name), coordinate.dims
        label, title = labelled(name, coordinate.attrs.get("unit", "")), explained(name, coordinate)
        return cls(name, label, title, texts, distinct if is_number else None, codes, str(dim))


@dataclass(frozen=True)
class Series:
    """One quantity of a chart. Its arrays are by row, and for curves by time too."""

    name: str
    label: str
    about: str
    """What its line and its bands are."""
    values: np.ndarray
    bands: list[tuple[str, np.ndarray, np.ndarray]] = field(default_factory=list)
    """Each has a name and two bounds. The widest is the first."""
    times: list[Any] = field(default_factory=list)
    """Numbers, or dates as text."""
    observed: np.ndarray | None = None
    level: float | None = None
    """A value to mark, such as 1 for a reproduction number."""
    ignores: str = ""
    """A key that does not apply to it. The rows with that key's first value hold its numbers."""


@dataclass(frozen=True)
class Chart:
    name: str
    """Short, since it stands in the page's address."""
    title: str
    kind: Literal["curves", "estimates"]
    keys: list[Key]
    series: list[Series]
    """It opens with the first."""
    row: int = 0
    """The one that it opens with."""
    compare: str = ""
    """The key along which it first compares curves."""
    time_label: str = ""
    together: list[str] = field(default_factory=list)
    """The curves that can share their axes."""
    spans: list[list[tuple[str, float, float]]] = field(default_factory=list)
    """By row, the changes that were in force, with their starts and ends."""
    names_peaks: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Image:
    png: bytes
    inches: tuple[float, float]


@dataclass(frozen=True)
class Picture:
    title: str
    wide: Image
    narrow: Image


Part = Chart | Picture | Table


@dataclass
class Page:
    subject: str
    """Such as "A sweep of sir-ode at 12 points"."""
    answer: Answer = field(default_factory=lambda: Answer(""))
    setting: list[str] = field(default_factory=list)
    """What the reader must know of the question, such as what each scenario is."""
    sections: dict[str, list[Part]] = field(default_factory=dict)
    lacking: list[str] = field(default_factory=list)
    """What is not shown, and why."""
    facts: dict[str, str] = field(default_factory=dict)
    """For the provenance."""

    def add(self, section: str, *parts: Part) -> None:
        """A table without figures leaves only its notes, so that no section is empty."""
        for part in parts:
            if isinstance(part, Table):
                part = replace(part, notes=list(map(_plain, part.notes)))
            if isinstance(part, Table) and not any(part.figures.values()):
                title = part.title.removesuffix(", with 95% intervals")
                self.lacking += [f"{title}: {note}" for note in part.notes[:_MOST_REASONS]]
            else:
                self.sections.setdefault(section, []).append(part)

    @contextmanager
    def attempt(self, what: str, may_refuse: bool = False) -> Iterator[None]:
        """Whatever fails in here costs the page only this part. Each cause is named once.

        The page's writer is warned too, unless it is the refusal of a part that `may_refuse`.
        """
        try:
            yield
        except Exception as fault:
            is_refusal = isinstance(fault, EpisweepError)
            cause = _plain(str(fault)) if is_refusal else f"It failed with {fault!r}."
            if any(line.endswith(cause) for line in self.lacking):
                return
            self.lacking.append(said := f"No {what}. {cause}")
            if not (is_refusal and may_refuse):
                warn(f"The report is incomplete. {said}")


def _plain(text: str) -> str:
    """Without the backticks around a name or a command."""
    return re.sub(r"`([^`]+)`", r"\1", text)


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def explained(name: str, array: xr.DataArray) -> str:
    """Such as "I: infectious (people)"."""
    meaning, unit = array.attrs.get("long_name", ""), array.attrs.get("unit", "")
    meaning = meaning.replace(f", as a {SHARE} if there is one", "")  # the unit tells
    return labelled(f"{name}: {meaning}" if meaning not in ("", name) else name, unit)
