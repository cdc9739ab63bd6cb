"""A model's declaration, from which validation, help, docs and the cube's layout all come."""

import inspect
import keyword
from collections import Counter, namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.parameters import Parameter, spelled_out
from episweep.kernels.interface.runs import FrameSource

SIRC = {"S": "susceptible", "I": "infectious", "R": "recovered", "C": "ever infected"}
RADIUS = {"radius": "root-mean-square distance of the infectious from the start"}

BY_GROUP = "_by_group"  # ends the name of a curve that has a value for each group
EVENTS = "events of "  # begins the meaning of a flow's running total
SHARE = "share of the population"  # the unit of final_size and peak, if there is one
STANDARD_SUMMARIES = {
    "final_size": "ever infected by t_max, as a share of the population if there is one",
    "peak": "most infectious at any step, as a share of the population if there is one",
    "peak_time": "first time at which the peak was reached",
    "ended": "1 if the epidemic was over by t_max, otherwise 0",
}

ACTIONS = {"immunise": "S", "isolate": "I"}
"""What a change can do to people, and whom it takes."""

_TYPES = (float, int, bool, str, Graph)
_CUBE_NAMES = ("time", "replica", "point", "status")
_SIMULATE_ARGUMENTS = ("model", "replicas", "t_max", "record_every", "seed", "paired")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A function with its declaration. Make one with the `model` decorator."""

    function: Callable[..., Any]
    """`function(p, rng, times)` runs one replica. `p` is a named tuple of the parameters, `rng`
    a NumPy generator, `times` the time of every step from 0 to t_max. It returns the curves (a
    value for each of `times`) and then the summaries, in declared order or as a dict. Or it
    yields them for one time after another, and each `yield` answers with the next step's `p`."""
    name: str
    parameters: Mapping[str, Parameter]
    description: str = ""
    curves: Mapping[str, str] = field(default_factory=SIRC.copy)
    """Outputs over time: name and meaning."""
    summaries: Mapping[str, str] = field(default_factory=dict)
    """Outputs of one number a replica. Standard ones left out are derived from the curves."""
    dtype: str = "float64"
    """How the curves are stored: "int32", "int64" or "float64"."""
    t_max: float = 100
    time_unit: str = "steps"
    step: float | str | None = 1
    """The length of a step, or the parameter that holds it. None for continuous time: `times`
    are then the recorded times."""
    record_every: float = 1
    population: Callable[[Any], float] | None = None
    active: tuple[str, ...] = ("I",)
    """The curves that are all zero once the epidemic is over."""
    check: Callable[[Any], None] | None = None
    """Given `p`, raises ValueError for an impossible combination, or warns of a doubtful one."""
    memory: Callable[[Any], float] | None = None
    """Given `p`, the bytes that one replica needs."""
    frames: Callable[[Any, Any, int], FrameSource] | bool | None = None
    """For a model with something to show: `frames(p, rng, last)` starts the replica that `function`
    would run up to step `last`. A batched model is given that replica's stream for `rng`.
    True if the function yields its frames along with its outputs."""
    deterministic: bool = False
    batched: bool = False
    """If true, `function(p, streams, times)` runs many replicas: `streams` has four random
    64-bit words for each, and every output has a leading replica dimension."""
    version: int | str = 1
    """Raised whenever the same stream would give other numbers."""
    groups: Sequence[str] = ()
    """Their names. A curve called `NAME_by_group` then has a row for each time, with a value for
    each group."""
    changeable: Sequence[str] = ()
    """For a function that yields: the parameters that may change during a run, and "immunise" and
    "isolate" if it obeys the shares of those names in `p`."""

    def __post_init__(self) -> None:
        outputs = [*self.curves, *self.summaries]
        for name in [*self.parameters, *outputs]:
            if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
                raise self._fault(f"{name!r} is not a plain name of letters, digits and _")
        for name in self.parameters:
            if name in _SIMULATE_ARGUMENTS:
                raise self._fault(f"the parameter name {name!r} belongs to the sweep")
        # macOS and Windows would merge arrays whose names differ only in letter case.
        names = [*self.parameters, *self.curves, *self.all_summaries, *_CUBE_NAMES]
        names += ["group"] * bool(self.groups)
        counts = Counter(name.casefold() for name in names)
        if clashes := [name for name in names if counts[name.casefold()] > 1]:
            raise self._fault(f"the names {', '.join(clashes)} clash (letter case is ignored)")
        is_named = all(isinstance(each, str) for each in self.groups) and not isinstance(
            self.groups, str
        )
        if not is_named or len(set(self.groups)) < len(self.groups):
            raise self._fault("groups must be a list of different names")
        if not outputs:
            raise self._fault("it declares no curve and no summary")
        if self.step is not None and not isinstance(self.step, str) and not self.step > 0:
            raise self._fault(f"step = {self.step} is not above 0")
        if self.frames and (self.step is None or not self.curves):
            raise self._fault("frames need a step and curves")
        if self.dtype not in ("int32", "int64", "float64"):
            raise self._fault(f"dtype {self.dtype!r} is not int32, int64 or float64")
        if isinstance(self.step, str) and self.step not in self.parameters:
            raise self._fault(f"step names {self.step!r}, which is not a parameter")
        if self.active != ("I",) and not set(self.active) <= set(self.curves):
            raise self._fault(f"active = {self.active!r} names something that is not a curve")
        self._check_changeable()
        for name, parameter in self.parameters.items():
            if not isinstance(parameter, Parameter) or parameter.type not in _TYPES:
                raise self._fault(f"{name} is not a Parameter of float, int, bool, str or Graph")
            if parameter.type is not Graph:
                parameter.parse(f"The default {name}", parameter.default)

    def _check_changeable(self) -> None:
        if (self.changeable or self.frames is True) and not (self.batched or yields(self)):
            raise self._fault("changeable and frames=True need a function that yields each step")
        if yields(self) and (self.batched or self.step is None):
            raise self._fault("a function that yields needs a step, and cannot be batched")
        numbers = [
            name
            for name, p in self.parameters.items()
            if getattr(p, "type", None) in (int, float) and name != self.step
        ]
        for name in [self.changeable] if isinstance(self.changeable, str) else self.changeable:
            if isinstance(self.changeable, str) or name not in (*numbers, *ACTIONS):
                raise self._fault(
                    f"changeable must be a list with some of {', '.join([*numbers, *ACTIONS])}, "
                    f"not {self.changeable!r}"
                )

    @cached_property
    def defaults(self) -> dict[str, Any]:
        return {
            name: p.default if p.type is Graph else p.parse(name, p.default)
            for name, p in self.parameters.items()
        }

    @cached_property
    def all_summaries(self) -> dict[str, str]:
        """The declared summaries, after the standard ones that the curves allow."""
        needs = {"final_size": {"C"}, "peak": {"I"}, "peak_time": {"I"}, "ended": set(self.active)}
        derived = {
            name: meaning
            for name, meaning in STANDARD_SUMMARIES.items()
            if needs[name] and needs[name] <= set(self.curves)
        }
        return derived | dict(self.summaries)

    @property
    def plain(self) -> "Model":
        """Without any changes."""
        return self

    @property
    def arrayed(self) -> Sequence[str]:
        """The parameters that `p` may hold as arrays, with an entry for each stream.

        The function, `check`, `memory` and `population` then take many points in one call.
        """
        return ()

    @cached_property
    def keyed(self) -> dict[str, Any]:
        """The parameters that decide a point's streams, with their defaults."""
        return self.defaults

    def settings(self, p: Any, t_max: float) -> Iterator[tuple[str, Any]]:
        """The plain model's `p` at the start and after changes, each with the changes' names."""
        yield "", p

    def parameter_name(self, typed: str) -> str:
        """The declared name of a parameter as a user typed it."""
        for name in (typed, spelled_out(typed)):
            if name in self.parameters:
                return name
        raise unknown(f"{self.name} parameter", typed, self.parameters)

    def bind(self, values: Mapping[str, Any], graphs: Mapping[str, Graph] | None = None) -> Any:
        """The named tuple `p` for parsed values and defaults, with graphs in place of labels."""
        values = {**self.defaults, **values}  # in the declared order
        if graphs:
            values = {name: graphs.get(value, value) for name, value in values.items()}
        return tuple_type(tuple(self.parameters))._make(values.values())

    def _fault(self, problem: str) -> EpisweepError:
        return EpisweepError(f"The model {self.name!r} is not well declared: {problem}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class LatticeModel(Model):
    """Called with `radius=True`, its function returns that curve too, after the others."""

    check_radius: Callable[[Any], None] = lambda p: None
    """Given `p`, raises ValueError unless the outbreak starts from one place."""
    threshold_warning: Callable[[Any], str] = lambda p: ""
    """Given `p`, why its start would shift a threshold, if it would."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayModel(Model):
    arrayed: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordingModel(Model):
    """It keeps the recorded times and its summaries itself, which spares holding every step.

    `function(model, times, rows, curves)` returns what stands in for a `Recorder`.
    """


def yields(model: Model) -> bool:
    return inspect.isgeneratorfunction(inspect.unwrap(model.function))


def actions_of(model: Model) -> list[str]:
    return [name for name in ACTIONS if name in model.changeable and name not in model.parameters]


def extra_shape(model: Model, curve: str) -> tuple[int, ...]:
    """What a curve has beyond its times."""
    return (len(model.groups),) * bool(model.groups and curve.endswith(BY_GROUP))


def optional_curves(model: Model) -> dict[str, str]:
    """Those that are computed only if a sweep records them. They are float64."""
    return dict(RADIUS) if isinstance(model.plain, LatticeModel) else {}


@cache
def tuple_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Parameters", names)


def model(**declaration: Any) -> Callable[[Callable[..., Any]], Model]:
    """Declare a function as a model. The keywords are the fields of `Model`."""

    def declare(function: Callable[..., Any]) -> Model:
        description = " ".join((function.__doc__ or "").split())
        defaults: dict[str, Any] = {
            "name": getattr(function, "__name__", "model"),
            "description": description,
            "parameters": {},
        }
        known = [each.name for each in fields(Model) if each.name != "function"]
        for key in declaration.keys() - known:
            raise unknown("model keyword", key, known)
        for key in ("curves", "summaries"):
            if isinstance(names := declaration.get(key), list | tuple):
                declaration[key] = {
                    name: (SIRC | STANDARD_SUMMARIES).get(name, name) for name in names
                }
        return Model(function=function, **(defaults | declaration))

    return declare
