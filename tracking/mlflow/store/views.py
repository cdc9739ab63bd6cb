"""A saved view of MLflow's page of runs: which columns it has, and which charts.

MLflow keeps one in a tag of the experiment. Its UI defines the form, so the browser test checks it.
"""

import base64
import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from episweep.tracking.mlflow.store.record import ORDER, digest, legal_key

TIME = "time"
"""The history that has the time of each step, where the two differ."""

_LONGEST_TAG = 5000
_SAVED, _DEFLATED = "mlflow.sharedViewState.", "deflate;"
# Unless told not to, the UI smooths a curve, which delays and lowers its peak.
_LINE = {"type": "LINE", "xAxisKey": "step", "lineSmoothness": 0, "displayPoints": False}
_AGAINST_TIME = {"xAxisKey": "metric", "selectedXAxisMetricKey": TIME, "useGlobalXaxisKey": False}
_CHARACTER, _NARROWEST, _WIDE = 8, 84, 420  # pixels
_NAMES, _WIDEST_TEXT, _SHORT_HEADING = 190, 300, 140
_BEFORE_METRICS = 890  # for the names and the parameters, if a window of 1,500 is to show a metric


@dataclass(frozen=True)
class View:
    name: str
    columns: Sequence[tuple[str, Sequence[str]]]
    """From left to right, groups of "params", "metrics" or "tags" with their names."""
    axes: Sequence[str]
    scatters: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By the title of a section, the metrics to draw against each of those parameters."""
    histories: Sequence[str] = ()
    curves: str = "Mean curves"
    """The title of their section."""
    steps_are_times: bool = True
    only: str = ""
    """The tag that must be true for a run to be shown, if any."""
    longest_name: int = 0
    longest_texts: Mapping[str, int] = field(default_factory=dict)
    """In characters, for the parameters whose values are text."""
    opens_on_charts: bool = False

    @property
    def key(self) -> str:
        """A hash of the content, so that sweeps can share an experiment and each keep its link."""
        return digest(self.name, self._state())[:12]

    @property
    def query(self) -> str:
        """The query of a link to it. With any other parameter, the UI would ignore the view."""
        query = f"viewStateShareKey={self.key}"
        return f"{query}&compareRunsMode=CHART" if self.opens_on_charts else query

    def tag(self, now: int) -> tuple[str, str]:
        def saved(state: str) -> str:
            return json.dumps({"name": self.name[:100], "createdAt": now, "state": state})

        if len(value := saved(state := self._state())) > _LONGEST_TAG:
            value = saved(_DEFLATED + base64.b64encode(zlib.compress(state.encode())).decode())
        return _SAVED + self.key, value

    def _state(self) -> str:
        names = max(_NAMES, _width("", self.longest_name))
        widths = {
            f"{kind}.`{name}`": _WIDE
            if kind == "tags"
            else _width(name, self.longest_texts.get(name, 0))
            for kind, names in self.columns
            for name in map(legal_key, names)
        }
        widths |= self._narrowed(_BEFORE_METRICS - names)
        sections = {
            title: [_scatter(metric, name) for metric in metrics for name in self.axes]
            for title, metrics in self.scatters.items()
        }
        line = _LINE if self.steps_are_times else _LINE | _AGAINST_TIME
        sections[self.curves] = [line | {"metricKey": legal_key(name)} for name in self.histories]
        first = {"attributes.`Run Name`": names, "runDateAndNestInfo": 150}
        sections = {title: charts for title, charts in sections.items() if charts}
        state = {
            # In any order but the default one, nested runs are listed and not folded away.
            "orderByKey": f"tags.`{ORDER}`",
            "orderByAsc": True,
            "searchFilter": f"tags.`{self.only}` = 'true'" if self.only else "",
            "selectedColumns": list(widths),
            "columnOrder": [*first, *widths],
            "columnWidths": first | widths,
            "runsHiddenMode": "SHOW_ALL",
            "isAccordionReordered": True,  # or the sections are sorted by name
            "compareRunSections": [
                {"uuid": title, "name": title, "display": True, "isReordered": True}
                for title in sections
            ]
            + [{"uuid": "rest", "name": "Model metrics", "display": False, "isReordered": False}],
            "compareRunCharts": [
                {"uuid": f"{title} {number}", "metricSectionId": title, **chart}
                for title, charts in sections.items()
                for number, chart in enumerate(charts)
            ],
        }
        return json.dumps(state, separators=(",", ":"))

    def _narrowed(self, room: int) -> dict[str, int]:
        """The widths of the parameters that come first. Long headings give way before values do."""
        kind, names = self.columns[0]
        texts = {n: self.longest_texts.get(n, 0) for n in map(legal_key, names) if kind == "params"}
        cuts = [(most, _WIDEST_TEXT) for most in range(_WIDEST_TEXT, _SHORT_HEADING, -_CHARACTER)]
        cuts += [
            (_SHORT_HEADING, most) for most in range(_WIDEST_TEXT, _NARROWEST - 1, -_CHARACTER)
        ]
        for heading, most in cuts:
            widths = {
                f"params.`{name}`": min(max(min(_width(name, 0), heading), _width("", text)), most)
                for name, text in texts.items()
            }
            if sum(widths.values()) <= room:
                break
        return widths


def saved_view(tags: Mapping[str, str], key: str = "") -> tuple[str, dict[str, Any] | None]:
    """Of an experiment with these tags, the key and the state of that view, or else the latest."""
    views = {}
    for name in filter(lambda name: name.startswith(_SAVED), tags):
        with suppress(ValueError, LookupError, TypeError, AttributeError, zlib.error):  # not ours
            saved = json.loads(tags[name])
            if (state := saved["state"]).startswith(_DEFLATED):
                state = zlib.decompress(base64.b64decode(state.removeprefix(_DEFLATED)))
            views[name.removeprefix(_SAVED)] = float(saved["createdAt"]), dict(json.loads(state))
    if key not in views:
        key = max(views, key=lambda each: views[each][0], default="")
    return key, views[key][1] if views else None


def sortable(*values: Any) -> str:
    """Text that sorts as the values do. MLflow sorts parameters as text, 10 before 2."""

    def one(value: Any) -> str:
        if isinstance(value, str):
            return value[:40]
        [bits] = struct.unpack(">Q", struct.pack(">d", value + 0.0))
        return f"{bits ^ (2**64 - 1 if bits >> 63 else 2**63):016x}"

    return " ".join(map(one, values))


def _width(heading: str, longest_text: int) -> int:
    text = min((_CHARACTER - 1) * longest_text + 36, _WIDEST_TEXT)
    return max(_NARROWEST, _CHARACTER * len(heading) + 36, text)


def _scatter(metric: str, parameter: str) -> dict[str, Any]:
    return {
        "type": "SCATTER",
        "xaxis": {"key": legal_key(parameter), "type": "PARAM"},
        "yaxis": {"key": legal_key(metric), "type": "METRIC"},
    }
