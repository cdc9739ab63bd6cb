"""What a declaration may say: checked and parsed once."""

import keyword
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, unknown
from episweep.kernels.compartments import expressions
from episweep.kernels.compartments.expressions import TIME, Tree, evaluate, mixed_in
from episweep.kernels.compartments.rates import is_proportional
from episweep.kernels.interface.parameters import LARGEST_INTEGER, Parameter

LINEAR = "binomial-linear"  # whose chance of leaving is h·dt, and not 1 − exp(−h·dt)
METHODS = ("binomial", LINEAR, "exact", "ode")
MOST = {"initial": 200, "flows": 500, "parameters": 500, "outputs": 200, "groups": 2000}
MOST_STAGES = 50  # of one compartment
_TABLES = ("parameters", "initial", "flows", "outputs")
SETTINGS = {
    "name": Parameter(str, "declared"),
    "description": Parameter(str, ""),
    "method": Parameter(str, "binomial", choices=METHODS),
    "dt": Parameter(float, 1.0, above=0),
    "t_max": Parameter(float, 100.0, above=0),
    "time_unit": Parameter(str, "days"),
}
_OTHER_KEYS = ("population", "active", "stages", "groups", "contacts", "space", "start")
KEYS = (*SETTINGS, *_OTHER_KEYS, *_TABLES)
PARAMETER_KEYS = ("default", "unit", "meaning", "low", "high")
_TERM = re.compile(r"\s*(\d{1,6})?\s*\*?\s*([^\W\d]\w*)\s*")


@dataclass(frozen=True)
class Flow:
    sources: dict[str, int]
    targets: dict[str, int]
    rate: Tree
    text: str

    @property
    def changes(self) -> dict[str, int]:
        """What one event does to each compartment."""
        net = Counter(self.targets)
        net.subtract(self.sources)
        return {name: change for name, change in net.items() if change}

    @property
    def needs(self) -> dict[str, int]:
        """How many people one event takes from each compartment."""
        return {name: -change for name, change in self.changes.items() if change < 0}

    @property
    def sides(self) -> str:
        return f"{_side_text(self.sources)} -> {_side_text(self.targets)}"


@dataclass(frozen=True, eq=False)
class Declaration:
    settings: dict[str, Any]
    groups: tuple[str, ...]
    contacts: np.ndarray | None
    parameters: dict[str, Parameter]
    """A default is a number, or a tuple of one for each group."""
    initial: dict[str, list[Tree]]
    """For each compartment, one formula for all groups, or one for each group."""
    flows: dict[str, Flow]
    outputs: dict[str, Tree]
    population: Tree | None
    active: tuple[str, ...]
    written: dict[str, Any]
    """The declaration as the user gave it, in plain values."""
    stages: dict[str, int] = field(default_factory=dict, kw_only=True)
    """For the compartments that have more than one."""

    @property
    def is_stepped(self) -> bool:
        return self.settings["method"] in ("binomial", LINEAR)

    @property
    def curves(self) -> list[str]:
        return [*self.initial, *self.flows, *self.outputs]

    @cached_property
    def counted(self) -> frozenset[str]:
        """The compartments and the flows' totals: the names in a formula that events change."""
        return frozenset([*self.initial, *self.flows])

    @cached_property
    def fields(self) -> dict[str, list[str]]:
        """Each parameter's names in `p`: its own, or one for each group."""
        return {
            name: list(entries_of(name, self.groups)) if isinstance(p.default, tuple) else [name]
            for name, p in self.parameters.items()
        }

    def constants(self, p: Any) -> dict[str, np.ndarray]:
        """Each parameter's value, or its values by group. A row for each replica if they differ."""
        found = {n: [getattr(p, f) for f in fields] for n, fields in self.fields.items()}
        return {
            name: np.stack(np.broadcast_arrays(*each), 1)
            if np.ndarray in map(type, each)
            else np.array(each)
            for name, each in found.items()
        }

    def counts(self, constants: Mapping[str, Any], warns: bool = False) -> dict[str, np.ndarray]:
        """Each compartment's initial count, for all groups or by group."""
        found = {}
        for name, trees in self.initial.items():
            with np.errstate(all="ignore"):
                each = [np.ravel(evaluate(tree, constants)) for tree in trees]
            counts = each[0]
            if len(each) > 1:  # each group takes its own value of its own formula
                counts = np.array([v[k % len(v)] for k, v in enumerate(each)])
            found[name] = counts if self.settings["method"] == "ode" else counts.round()
            if warns and ((found[name] == 0) & (counts > 1e-9)).any():
                warnings.warn(f"The initial count of {name} is rounded to nobody.", stacklevel=1)
        return found

    def people(self, p: Any) -> float:
        """The population of all groups together."""
        assert self.population is not None
        with np.errstate(all="ignore"):
            each = evaluate(self.population, self.constants(p))
        return sum(np.broadcast_to(each, len(self.groups) or 1).tolist())

    def check(self, p: Any) -> None:
        for name, counts in self.counts(self.constants(p), warns=True).items():
            if not (is_allowed := (counts >= 0) & (counts <= LARGEST_INTEGER)).all():
                k = is_allowed.argmin()
                where = f" in the group {self.groups[k]}" if counts.size > 1 else ""
                raise ValueError(
                    f"The initial count of {name} is {counts[k]:g}{where}. It must lie between 0 "
                    "and 2^53."
                )
        if self.population is not None and not 0 < self.people(p) < np.inf:
            raise ValueError(f"The population is {self.people(p):g}, but must be above 0.")


def parse_declaration(keys: Mapping[str, Any]) -> Declaration:
    """For a model that is well mixed, or mixed by groups."""
    tables = parse_tables(keys)
    if "start" in keys or keys.get("method") == "synchronous":
        raise EpisweepError(
            f"{'start' if 'start' in keys else 'The method synchronous'} needs a space, such as "
            'space = { kind = "square", L = 200 }.'
        )
    settings = {name: p.parse(name, keys.get(name, p.default)) for name, p in SETTINGS.items()}
    groups = parse_groups(keys.get("groups", ()))
    parameters = {
        name: parse_parameter(name, v, groups) for name, v in tables["parameters"].items()
    }
    constants: dict[str, Tree] = {name: name for name in parameters}
    known = constants | {name: name for name in (*tables["initial"], *tables["flows"], TIME)}
    contacts = _contacts(keys.get("contacts"), groups)
    outputs, initial, flows = {}, {}, {}
    for name, text in tables["outputs"].items():
        with errors_about(f"The output {name}"):
            known[name] = outputs[name] = parse_formula(text, known, can_mix=False)
    for name, given in tables["initial"].items():
        with errors_about(f"The initial count of {name}"):
            initial[name] = [
                parse_formula(each, constants, False) for each in _by_group(given, groups)
            ]
    for name, text in tables["flows"].items():
        with errors_about(f"The flow {name}"):
            flows[name] = _flow(
                text, list(initial), known, contacts is not None, settings["method"]
            )
    population = None
    if "population" in keys:
        with errors_about("The population"):
            population = parse_formula(keys["population"], constants, False)
    active = parse_active(keys, [*initial, *outputs])
    written = plain_values(dict(keys) | ({} if contacts is None else {"contacts": contacts}))
    d = Declaration(
        settings, groups, contacts, parameters, initial, flows, outputs, population, active, written
    )
    return replace(d, stages=_stages(keys.get("stages", {}), d))


def _stages(given: Any, d: Declaration) -> dict[str, int]:
    if not isinstance(given, Mapping):
        raise EpisweepError(f"stages must be a table such as {{ I = 3 }}, not {given!r:.60}.")
    stages, rule = {}, Parameter(int, 1, low=1, high=MOST_STAGES)
    for typed, count in given.items():
        if (name := unicodedata.normalize("NFKC", str(typed))) not in d.initial:
            raise unknown("compartment in stages", name, d.initial)
        if (count := rule.parse(f"stages.{name}", count)) == 1:
            continue
        exits = {key: flow for key, flow in d.flows.items() if name in flow.needs}
        if not exits:
            raise EpisweepError(f"No flow leaves {name}, so it has no stay to cut into stages.")
        for key, flow in exits.items():
            if flow.needs != {name: 1} or not is_proportional(flow.rate, name, d.counted):
                raise EpisweepError(
                    f"{name} has stages, so each flow out of it must take one person, at a rate "
                    f"such as gamma * {name}, with no other count in it. The flow {key} does not: "
                    f"{flow.text}. Change it, or write the stages as compartments of their own."
                )
        stages[name] = count
    if (total := sum(stages.get(name, 1) for name in d.initial)) > MOST["initial"]:
        raise EpisweepError(
            f"With its stages the model has {total} compartments; the limit is {MOST['initial']}."
        )
    return {name: stages[name] for name in d.initial if name in stages}


def parse_tables(keys: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Checks the keys and the names, and leaves the values as they are."""
    for key in keys:
        if key not in KEYS:
            raise unknown("model key", key, KEYS)
    tables = {key: _table(key, keys.get(key, {})) for key in _TABLES}
    for key, holds in {"initial": "compartments' counts", "flows": "flows"}.items():
        if not tables[key]:
            raise EpisweepError(f"The model needs a table [{key}], with its {holds}.")
    names = [name for table in tables.values() for name in table]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise EpisweepError(f"The model uses the name {twice[0]} twice. Rename one.")
    return tables


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, EpisweepError) as fault:
        raise EpisweepError(f"{subject}: {str(fault).rstrip('.')}.") from None


def _table(key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise EpisweepError(f"The model's {key} must be a table of names, not {given!r:.60}.")
    if len(given) > MOST[key]:
        raise EpisweepError(f"[{key}] has {len(given):,} entries; the limit is {MOST[key]}.")
    table = {unicodedata.normalize("NFKC", str(name)): value for name, value in given.items()}
    for name in table:
        if not name.isidentifier() or name.startswith("_") or name.endswith("_by_group"):
            raise EpisweepError(
                f"{name!r} in [{key}] is not a plain name of letters, digits and _."
            )
        if name in expressions.RESERVED or name == "dt" or keyword.iskeyword(name):
            raise EpisweepError(f"The name {name} in [{key}] is taken. Choose another, as {name}_.")
    return table


def parse_groups(given: Any) -> tuple[str, ...]:
    if not _is_list(given) or not all(isinstance(each, str) and each.strip() for each in given):
        raise EpisweepError(f'groups must be names, such as ["young", "old"], not {given!r:.60}.')
    if len(given) > MOST["groups"]:
        raise EpisweepError(f"There are {len(given):,} groups; the limit is {MOST['groups']:,}.")
    if len({suffix_of(each).casefold() for each in given}) < len(given):
        raise EpisweepError("Two groups have the same name, or names that differ only in signs.")
    return tuple(map(str, given))


def suffix_of(group: str) -> str:
    """How a group ends the name of a parameter: 0_19 for 0-19, and 65plus for 65+."""
    text = unicodedata.normalize("NFKC", group).replace("+", "plus").strip()
    return "".join(each if f"_{each}".isidentifier() else "_" for each in text)


def entries_of(name: str, groups: Sequence[str]) -> dict[str, str]:
    """The names of a parameter's values, each with its group."""
    return {f"{name}_{suffix_of(group)}": group for group in groups}


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value if hasattr(value, "ndim") else 0) > 0


def _by_group(given: Any, groups: tuple[str, ...]) -> list[Any]:
    if isinstance(given, Mapping) and groups and set(given) == set(groups):
        return [given[group] for group in groups]
    if not _is_list(given):
        return [given]
    if len(given) != len(groups):
        raise ValueError(
            f"it lists {len(given)} values, but there are {len(groups) or 'no'} groups"
        )
    return list(given)


def parse_parameter(name: str, given: Any, groups: tuple[str, ...]) -> Parameter:
    is_table = isinstance(given, Mapping) and set(given) != set(groups or [None])
    keys = dict(given) if is_table else {"default": given}
    with errors_about(f"The parameter {name}"):
        if unknown_keys := [key for key in keys if key not in PARAMETER_KEYS]:
            raise unknown("key", unknown_keys[0], PARAMETER_KEYS)
        if "default" not in keys:
            raise ValueError("it needs a default")
        words = {
            key: Parameter(str, "").parse(key, keys.get(key, "")) for key in ("meaning", "unit")
        }
        ends = {
            key: Parameter(float, 0).parse(key, keys[key]) for key in keys.keys() & {"low", "high"}
        }
        rule = Parameter(float, 0, **ends)
        values = tuple(rule.parse("default", each) for each in _by_group(keys["default"], groups))
    return Parameter(float, values if len(values) > 1 else values[0], **words, **ends)


def _contacts(given: Any, groups: tuple[str, ...]) -> np.ndarray | None:
    if given is None:
        return None
    if not groups:
        raise EpisweepError('contacts needs groups, such as groups = ["young", "old"].')
    try:
        matrix = np.array(given, float, order="C")
    except (ValueError, TypeError, OverflowError):
        raise EpisweepError("contacts must be rows of numbers, all equally long.") from None
    if matrix.shape != (count := len(groups), count):
        found = " × ".join(map(str, matrix.shape)) or "one number"
        raise EpisweepError(f"contacts is {found}, but {count} groups need {count} × {count}.")
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise EpisweepError("contacts must be finite, and none may be negative.")
    return matrix


def parse_formula(text: Any, names: Mapping[str, Tree], can_mix: bool) -> Tree:
    tree = expressions.parse(text, names)
    if (mixed := mixed_in(tree)) and not can_mix:
        raise ValueError(
            "mix belongs in the rate of a flow, in a model with groups and contacts, or a space"
        )
    if any(map(mixed_in, mixed)):
        raise ValueError("mix cannot stand inside mix")
    return tree


def _flow(
    text: Any, compartments: list[str], names: Mapping[str, Tree], can_mix: bool, method: str
) -> Flow:
    *sides, rate = split_flow(text, "S -> I : beta * S * I / N")
    if "|" in "".join(sides):
        raise ValueError("| stands between two neighbours, so the model needs a space")
    sources, targets = (parse_side(each, compartments) for each in sides)
    flow = Flow(sources, targets, parse_formula(rate, names, can_mix), " ".join(text.split()))
    if not (sources or targets):
        raise ValueError("it needs a compartment on at least one side")
    if method == "exact" and any(map(expressions.has_time, mixed_in(flow.rate))):
        raise ValueError('with method = "exact", t must stand outside mix')
    return flow


def split_flow(text: Any, example: str) -> tuple[str, ...]:
    """The text of its two sides and of its rate."""
    form = isinstance(text, str) and re.fullmatch(r"([^:>→]*)(?:->|→)([^:>→]*):(.*)", text, re.S)
    if not form:
        raise ValueError(f'it must look like "{example}", not {text!r:.60}')
    return form.groups()


def parse_side(text: str, compartments: list[str]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    terms = unicodedata.normalize("NFKC", text).split("+") if text.strip() else []
    for term in terms:
        if not (found := _TERM.fullmatch(term)) or not int(found[1] or 1):
            raise ValueError(
                f"{term.strip()!r:.40} is not a compartment or a multiple, such as 2 P"
            )
        if found[2] not in compartments:
            raise unknown("compartment", found[2], compartments)
        counts[found[2]] += int(found[1] or 1)
    return dict(counts)


def parse_active(keys: Mapping[str, Any], curves: list[str]) -> tuple[str, ...]:
    given = keys.get("active", [name for name in ("E", "I") if name in curves and "I" in curves])
    given = list(given) if _is_list(given) else [given]
    for name in given:
        if name not in curves:
            raise unknown("active compartment", name, curves)
    return tuple(given)


def plain_values(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(map(plain_values, value)) if isinstance(value, list | tuple) else value


def _side_text(side: Mapping[str, int]) -> str:
    return " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items()) or "nothing"
