"""A saved view of MLflow's page of runs: which columns it has, and which charts.

MLflow keeps one in a tag of the experiment. Its UI defines the form, so the browser test checks it.
"""

import base64
import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from episweep.tracking.mlflow.store.record import ORDER, digest, legal_key

_LONGEST_TAG = 5000
# Unless told not to, the UI smooths a curve, which delays and lowers its peak.
_LINE = {"type": "LINE", "xAxisKey": "step", "lineSmoothness": 0, "displayPoints": False}
_CHARACTER, _NARROWEST, _WIDE = 8, 84, 420  # pixels


@dataclass(frozen=True)
class View:
    name: str
    parameters: Sequence[str]
    metrics: Sequence[str]
    tags: Sequence[str] = ()
    scatters: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By the title of a section, the metrics to draw against each parameter."""
    histories: Sequence[str] = ()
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
            value = saved("deflate;" + base64.b64encode(zlib.compress(state.encode())).decode())
        return f"mlflow.sharedViewState.{self.key}", value

    def _state(self) -> str:
        kinds = {"params": self.parameters, "metrics": self.metrics, "tags": self.tags}
        widths = {
            f"{kind}.`{name}`": _WIDE if kind == "tags" else _width(name)
            for kind, names in kinds.items()
            for name in map(legal_key, names)
        }
        sections = {
            title: [_scatter(metric, name) for metric in metrics for name in self.parameters]
            for title, metrics in self.scatters.items()
        }
        sections["Mean curves"] = [
            _LINE | {"metricKey": legal_key(name)} for name in self.histories
        ]
        sections = {title: charts for title, charts in sections.items() if charts}
        state = {
            # In any order but the default one, nested runs are listed and not folded away.
            "orderByKey": f"tags.`{ORDER}`",
            "orderByAsc": True,
            "selectedColumns": list(widths),
            "columnOrder": list(widths),
            "columnWidths": widths,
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


def sortable(*values: Any) -> str:
    """Text that sorts as the values do. MLflow sorts parameters as text, 10 before 2."""

    def one(value: Any) -> str:
        if isinstance(value, str):
            return value[:40]
        [bits] = struct.unpack(">Q", struct.pack(">d", value + 0.0))
        return f"{bits ^ (2**64 - 1 if bits >> 63 else 2**63):016x}"

    return " ".join(map(one, values))


def _width(name: str) -> int:
    return max(_NARROWEST, _CHARACTER * len(name) + 36)


def _scatter(metric: str, parameter: str) -> dict[str, Any]:
    return {
        "type": "SCATTER",
        "xaxis": {"key": legal_key(parameter), "type": "PARAM"},
        "yaxis": {"key": legal_key(metric), "type": "METRIC"},
    }
