"""Writes a page as one HTML file. The template escapes all that it is given."""

import base64
import hashlib
import json
import re
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from markupsafe import Markup, escape

from episweep.analysis.answers import glossary
from episweep.analysis.calibration.result import Fit
from episweep.analysis.interface.tables import NONE, Table
from episweep.analysis.reports.of_cases import page_of_fit, page_of_forecast
from episweep.analysis.reports.of_cubes import page_of_cube
from episweep.analysis.reports.packing import BYTES_A_NUMBER, compressed, packed
from episweep.analysis.reports.parts import Chart, Page, Part, Picture
from episweep.analysis.reports.tables import PagedTable
from episweep.errors import EpisweepError

MOST_BYTES = 9_500_000
_FEWEST_NUMBERS = 100_000  # of curves, however full the page is
_ASSETS = Path(__file__).with_name("assets")
_SCRIPTS = ("data", "tables", "picks", "drawing", "curves", "estimates", "charts", "page")
_NAMING = ("Parameter", "parameter", "symbol")  # the columns whose cells are symbols
_MOST_NOTES = 20  # of a table, that are searched for symbols
_WORD = re.compile(r"R-hat|log-likelihood|χ²/dof|[\w∞⊥∥]+|±")
_PLAIN = re.compile("[A-Za-z][a-z]+")
_LONG_NAME = re.compile(r"(\w{20,})")
_PROVENANCE = ("model", "kernel_version", "seed", "t_max", "record_every", "format_version")


def report(result: xr.Dataset | Fit, selection: Sequence[str] = ()) -> str:
    """Of a cube, a fit, a forecast or a backtest.

    `selection` has the conditions by which a cube was narrowed.
    """
    shown = _Shown()
    if isinstance(result, Fit):
        page = page_of_fit(result)
    elif "kind" not in result.attrs:
        page = page_of_cube(result, shown.room_after)
    elif result.attrs["kind"] in ("forecast", "backtest"):
        page = page_of_forecast(result)
    else:
        raise EpisweepError(
            f"A {result.attrs['kind']} has no report. Give a cube, a fit, a forecast or a backtest."
        )
    attrs, meanings, of_fixed = result.attrs, {}, {}
    fixed = json.loads(attrs.get("parameters", "{}"))
    with page.attempt("list of the symbols"):
        meanings = glossary(result, dict.fromkeys(_symbols_of(page, fixed)))
        of_fixed = glossary(result, fixed)
    # Without a record_every, the definition says when it recorded.
    provenance = {key: attrs[key] for key in _PROVENANCE if key in attrs}
    provenance = {key: each for key, each in provenance.items() if each or key != "record_every"}
    sections = {name: list(map(shown.of, parts)) for name, parts in page.sections.items() if parts}
    has_charts = any(isinstance(part, Chart) for each in page.sections.values() for part in each)
    library, library_hash = _plotly() if has_charts else ("", "")
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    return _template().render(
        name=attrs["name"],
        page=page,
        selection=selection,
        sections=sections,
        lacking=list(dict.fromkeys(page.lacking)),
        meanings=meanings,
        fixed=fixed,
        of_fixed=of_fixed,
        provenance=provenance | page.facts | json.loads(attrs.get("versions", "{}")),
        definition=json.dumps(json.loads(attrs["definition"]), indent=2, ensure_ascii=False),
        style=Markup(_asset("page.css")),
        script=Markup(script),
        library=library,
        allowed=Markup(f"{_hash_of(script)} {library_hash}".strip()),
    )


class _Shown:
    """The parts of a page as the template takes them. Each is packed once."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Part, dict[str, Any]]] = {}

    def of(self, part: Part) -> dict[str, Any]:
        if id(part) not in self._made:
            self._made[id(part)] = part, _for_template(part)
        return self._made[id(part)][1]

    def room_after(self, page: Page) -> int:
        """For how many more numbers the file has room."""
        parts = (self.of(part) for each in page.sections.values() for part in each)
        used = len(_plotly()[0]) + sum(len(_template_of_part()(part, {})) for part in parts)
        return max(int((MOST_BYTES - used) / BYTES_A_NUMBER), _FEWEST_NUMBERS)


def _for_template(part: Part) -> dict[str, Any]:
    if isinstance(part, Picture):
        return {"picture": part}
    if isinstance(part, Chart):
        return {"chart": part, "data": packed(part)}
    return {"table": (table := PagedTable.of(part)), "data": packed(table)}


def _symbols_of(page: Page, fixed: Iterable[str]) -> list[str]:
    """Whatever could be a symbol, beginning with those of the answer."""
    prose = [page.answer.text, *page.answer.trust, *page.setting]
    names: list[str] = []
    for part in (part for each in page.sections.values() for part in each):
        if isinstance(part, Table):
            prose += [part.title, *part.notes[-_MOST_NOTES:]]
            names += [*part.labels, *part.figures]
            names += [cell for key in _NAMING for cell in part.labels.get(key, ())]
            cells = {cell for each in part.figures.values() for cell in each}
            names += [sign for sign in "±✗" if any(sign in cell for cell in cells)]
            names += sorted(cells & {NONE, "not identified"})
        elif isinstance(part, Chart):
            names += [each.name for each in part.keys] + [each.name for each in part.series]
    known = {*names, *fixed, "replicas", "loss"}

    def symbols_in(text: str) -> list[str]:
        """A plain word such as "best" is no symbol, even if some table has it as its heading."""
        return [word for word in _WORD.findall(text) if word in known or not _PLAIN.fullmatch(word)]

    return [*symbols_in(page.answer.text), *names, *symbols_in(" ".join([*prose, *names]))]


def _breakable(name: str) -> Markup:
    """A long name may wrap after an underscore."""
    return Markup("_<wbr>").join(map(escape, name.split("_")))


def _foldable(cell: str) -> Markup:
    """An interval may go below its value. The style says when."""
    return Markup(" <br>(").join(cell.split(" ("))


def _prose(text: str) -> Markup:
    """In a sentence, only a name that may not fit a phone's line is breakable."""
    pieces = enumerate(_LONG_NAME.split(text))
    return Markup().join(_breakable(each) if k % 2 else each for k, each in pieces)


@cache
def _templates() -> jinja2.Environment:
    found = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS), autoescape=True, trim_blocks=True
    )
    found.filters["base64"] = lambda content: base64.b64encode(content).decode()
    found.filters["breakable"] = _breakable
    found.filters["foldable"] = _foldable
    found.filters["prose"] = _prose
    return found


def _template() -> jinja2.Template:
    return _templates().get_template("page.html")


def _template_of_part() -> Any:
    return _templates().get_template("parts.html").module.part  # type: ignore[attr-defined]


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


@cache
def _plotly() -> tuple[str, str]:
    """Compressed to less than half, and the hash by which the page may run it."""
    from plotly.offline import get_plotlyjs

    source = get_plotlyjs()
    return compressed(source.encode()), _hash_of(source)


def _hash_of(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
