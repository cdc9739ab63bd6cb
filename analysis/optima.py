"""The best choices that an [optimum] search has found, from the conclusion that its cube keeps."""

import json
import math
from itertools import zip_longest

import numpy as np
import xarray as xr

from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.groups import is_apart
from episweep.analysis.indexing.selection import definition_of, values_of
from episweep.analysis.interface.analysis import Analysis, Quantity
from episweep.analysis.interface.answers import MOST_LISTED, Answer, Wording, listing
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import (
    NONE,
    Row,
    Table,
    estimated_in,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
)
from episweep.common.numbers import plural
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import value_text

BEST, TIED, WORSE, BREAKS, NO_VALUE = "best", "tied", "worse", "breaks a constraint", "no value"
"""The verdicts on a choice."""
KEPT, UNCERTAIN, BROKEN = "kept", "uncertain", "broken"
"""What fresh replicas say of the winner's constraints on quantities."""

_FACTS = {"constraints": "", "tried": 0, "tied": 0, "simulations": 0, "reason": "", "note": ""}
RESERVED = (*_FACTS, "verdict", *(f"objective{end}" for end in BOUNDS))
_FRESH = "The estimates and their 95% intervals are from replicas that had no part in the choice."
_A_PART = (
    "An optimum rests on all the choices, replicas and groups of its search. Select only along the "
    "axes that were not searched."
)
_RANGE = (
    "A parameter's range holds the tried choices that cannot be told from the best (95%), and the "
    "untried ones nearest to those. The search may have missed a narrow optimum elsewhere."
)


class Optima(Analysis):
    """One optimum for each point of the axes that were not searched."""

    name = "optima"
    title = "The best choice"
    quantities = {"objective": Quantity("objective")}
    facts = _FACTS
    asked_by = "optimum"
    figures = ("optimum",)
    terms = {
        "constraints": "whether fresh replicas show that the best choice keeps the constraints",
        "best": "the best choice, if the search found one",
    }

    def __init__(self, cube: xr.Dataset) -> None:
        if not (table := definition_of(cube).get("optimum")):
            raise EpisweepError(
                "This cube is not from a search for an optimum. Give a definition with an "
                "[optimum] table."
            )
        stored = json.loads(cube.attrs.get("conclusion", "{}"))
        if stored.get("definition") != cube.attrs["definition"]:
            raise EpisweepError("The search for this optimum has not ended. Run it again.")
        self.cube, self._fixed, self._rows = cube, stored["parameters"], stored["rows"]
        self.goal = "minimise" if "minimise" in table else "maximise"
        self.objective, self._constraints = table[self.goal], table["constraints"]
        self.searched: list[str] = sorted(json.loads(cube.attrs["axes"])["point"])
        self.axes = [axis for axis in axes_of(cube) if axis != "point"]
        self.cases = list(np.ndindex(*(cube.sizes[axis] for axis in self.axes)))
        self._refuse_a_part()
        self.ordered = [name for name in self.searched if cube[name].dtype.kind in "iuf"]
        last = self._rows[-1]
        used = [n for n in last if f"{n}_low" in last and n != "objective"]
        self.quantities = {name: Quantity.of(cube[name]) for name in self.ordered}
        self.quantities["objective"] = Quantity(self.objective)
        self.quantities |= {n: Quantity.of(cube[n]) if n in cube else Quantity(n) for n in used}
        unordered = [name for name in self.searched if name not in self.ordered]
        self.facts = {name + end: "" for name in unordered for end in ("", "_range")} | _FACTS

    @property
    def main(self) -> list[str]:
        return []

    def tried(self, case: tuple[int, ...]) -> list[Row]:
        """The choices at this point of the other axes. The first one speaks for all."""
        values = values_of(self.cube.isel(dict(zip(self.axes, case, strict=True))))
        own = {name: values[name] for name in values if name not in self.searched}
        return [
            row
            for row in self._rows
            if all((self._fixed | row["point"]).get(n, own[n]) == own[n] for n in own)
        ]

    def compute(self) -> xr.Dataset:
        rows = [self._row(self.tried(case)) for case in self.cases]
        return self.assembled(self.axes, [({}, self.findings(rows))]).assign_attrs(
            goal=self.goal,
            objective=self.objective,
            constraints=json.dumps(self._constraints),
            searched=json.dumps(self.searched),
        )

    def _row(self, tried: list[Row]) -> Row:
        if not tried:
            return {"reason": "the latest search did not ask for this point"}
        first = tried[0]
        row = {name: first[name] for name in self.facts if name in first}
        row |= {"tried": len(tried), "simulations": sum(each["replicas"] for each in tried)}
        if first["verdict"] != BEST:
            return row
        row["tied"] = sum(each["verdict"] == TIED for each in tried)
        numbers = {name + end: math.nan for name in self.ordered for end in BOUNDS}
        numbers |= first | first["point"]
        row |= {name: value_text(first["point"][name]) for name in self.searched}
        return row | {name: Estimate.of(numbers, name) for name in self.quantities}

    def _refuse_a_part(self) -> None:
        """The conclusion is of the whole search, and would not follow such a selection."""
        cube, names = self.cube, self.searched
        if "point" in cube.dims and "replica" in cube.dims and not is_apart(cube):
            held = set(zip(*(cube[name].values.tolist() for name in names), strict=True))
            asked = {tuple(row["point"][name] for name in names) for row in self._rows}
            most = max(row["replicas"] for row in self._rows)
            if asked <= held and np.isin(np.arange(most), cube["replica"]).all():
                return
        raise EpisweepError(_A_PART)

    @classmethod
    def lacks_points(cls, cube: xr.Dataset) -> bool:
        try:
            cls(cube)
        except EpisweepError as refusal:
            return str(refusal) == _A_PART
        return False

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        say, attrs = Wording(result, "searches"), result.attrs
        objective = attrs["objective"].strip()
        goal = f"the {'lowest' if attrs['goal'] == 'minimise' else 'highest'} {objective}"
        if constraints := json.loads(attrs["constraints"]):
            goal += f" (subject to {' and '.join(constraints)})"
        found = [k for k in say.known("objective") if not say.columns["reason"][k]]
        if not found:
            first, *others = say.remarks("reason") or [""]
            return say.answer(f"the search for {goal} has no winner", first, trust=others)
        unit = say.unit(objective) if objective in result else ""
        if len(say.asked) == 1:
            row = say.row(0)
            first = f"of the {plural(row['tried'], 'choice')} tried, the one with {_choice(say, 0)}"
            first += f" gives {goal}"
            clauses = [f"{first}: {say.value('objective', 0, unit)}", _ties(say, row)]
        elif len(found) <= MOST_LISTED:
            each = (
                f"{say.value('objective', k, unit)}{say.at(k)}, by choosing {_choice(say, k)}"
                for k in found
            )
            clauses = [f"{goal} that was found is {'; and '.join(each)}"]
        else:
            first = say.across(f"{goal} that was found", "objective", unit)
            clauses = [first, "the table has the best choice for each"]
        trust = say.remarks("reason", "note")
        if len(say.asked) > 1 and (tied := int(np.count_nonzero(say.columns["tied"]))):
            trust.append(say.sentence(f"{say.at_some(tied)}, others cannot be told from the best"))
        say.trust.append("The search may have missed a narrow optimum among the untried choices.")
        say.trust += [] if attrs["deterministic"] else [_FRESH]
        return say.answer(*clauses, trust=trust)

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        attrs, rows = result.attrs, rows_of(result)
        searched, objective = json.loads(attrs["searched"]), attrs["objective"]
        figures = {name: [_with_range(row, name) for row in rows] for name in searched}
        for name in estimated_in(result):
            if name not in (*searched, objective.strip()):
                is_named = name == "objective" and objective.strip().isidentifier()
                figures.setdefault(objective.strip() if is_named else name, estimates(rows, name))
        figures["constraints"] = [row["constraints"] for row in rows]
        said = ([row["reason"], *row["note"].split("; ")] for row in rows)
        marks, notes = footnotes(*zip_longest(*said, fillvalue=""))
        tried, runs = (int(result[name].sum()) for name in ("tried", "simulations"))
        notes.append(f"Tried {plural(tried, 'choice')} in {plural(runs, 'simulation')}.")
        if result["objective"].notnull().any():
            notes += [_RANGE] if attrs["deterministic"] else [_FRESH, _RANGE]
        title = f"{'Lowest' if attrs['goal'] == 'minimise' else 'Highest'} {objective}"
        if constraints := json.loads(attrs["constraints"]):
            title += f", with {' and '.join(constraints)}"
        if not (figures := filled(figures)):
            figures = {"best": [NONE] * len(rows)} if rows[1:] else {}
        return [Table(title, labels_of(result, rows), figures | marks, notes)]


def _choice(say: Wording, place: int) -> str:
    row = say.row(place)
    return listing(
        f"{name} = {value_text(row[name], 12)} {say.unit(name)}".rstrip()
        for name in json.loads(say.result.attrs["searched"])
    )


def _ties(say: Wording, row: Row) -> str:
    """Where else the optimum may lie."""
    ranges = []
    for name in json.loads(say.result.attrs["searched"]):
        if row.get(f"{name}_range", row[name]) not in ("", row[name]):
            ranges.append(f"{name} among {row[f'{name}_range']}")
        elif row.get(f"{name}_low", 0) < row.get(f"{name}_high", 0):
            ranges.append(f"{name} from {row[f'{name}_low']:.12g} to {row[f'{name}_high']:.12g}")
    where = f"the optimum may lie at {listing(ranges)}" if ranges else ""
    if not row["tied"]:
        return where
    ties = f"{plural(row['tied'], 'other choice')} cannot be told from it"
    return f"{ties}, so {where}" if where else ties


def _with_range(row: Row, name: str) -> str:
    if f"{name}_range" in row:
        best, others = row[name] or NONE, row[f"{name}_range"]
        return f"{best} ({others})" if others not in ("", best) else best
    value, low, high = (row[name + end] for end in BOUNDS)
    if math.isnan(value):
        return NONE
    return f"{value:.12g} ({low:.12g} to {high:.12g})" if low < high else f"{value:.12g}"
