"""A model's declaration, from which validation, help, docs and the cube's layout all come."""

import inspect
import keyword
import pkgutil
from collections import Counter, namedtuple
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial, wraps
from typing import Any, ParamSpec, TypeVar

from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.parameters import Parameter, spelled_out
from episweep.kernels.interface.runs import STATES, FrameSource, Particles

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
"""The removals that a change can make, each with the compartment that it takes people from."""

_P = ParamSpec("_P")
_R = TypeVar("_R")
_imported = cache(pkgutil.resolve_name)
_TYPES = (float, int, bool, str, Graph)
_CUBE_NAMES = ("time", "replica", "point", "status")
_SIMULATE_ARGUMENTS = ("model", "replicas", "t_max", "record_every", "seed", "paired")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A function with its declaration. The `model` decorator is the usual way to make one.

    Parameters
    ----------
    function : callable
        The function that runs a replica, as `model` describes it.
    name, parameters, description, curves, summaries, dtype, t_max, time_unit, step, record_every
        As for `model`, except that `curves` and `summaries` must be dicts.
    population, active, check, memory, frames, deterministic, batched, version, groups, changeable
        As for `model`.

    Attributes
    ----------
    defaults : dict
        Each parameter's default. Every argument above is an attribute too.

    Examples
    --------
    >>> steady = episweep.Model(
    ...     function=lambda p, rng, times: [p.cases] * len(times),
    ...     name="steady",
    ...     parameters={"cases": episweep.Parameter(int, 7)},
    ...     curves={"I": "infectious"},
    ... )
    >>> steady.defaults
    {'cases': 7}
    """

    function: Callable[..., Any]
    name: str
    parameters: Mapping[str, Parameter]
    description: str = ""
    curves: Mapping[str, str] = field(default_factory=SIRC.copy)
    summaries: Mapping[str, str] = field(default_factory=dict)
    dtype: str = "float64"
    t_max: float = 100
    time_unit: str = "steps"
    step: float | str | None = 1
    record_every: float = 1
    population: Callable[[Any], float] | None = None
    active: Sequence[str] = ("I",)
    check: Callable[[Any], None] | None = None
    memory: Callable[[Any], float] | None = None
    frames: Callable[[Any, Any, int], FrameSource] | bool | None = None
    deterministic: bool = False
    batched: bool = False
    version: int | str = 1
    groups: Sequence[str] = ()
    changeable: Sequence[str] = ()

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
        if self.groups:
            names.append("group")
        counts = Counter(name.casefold() for name in names)
        if clashes := [name for name in names if counts[name.casefold()] > 1]:
            raise self._fault(f"the names {', '.join(clashes)} clash (letter case is ignored)")
        is_named = all(isinstance(each, str) for each in self.groups)
        if not is_named or isinstance(self.groups, str) or len(set(self.groups)) < len(self.groups):
            raise self._fault("groups must be a list of different names")
        if not outputs:
            raise self._fault("it declares no curve and no summary")
        if self.step is not None and not isinstance(self.step, str) and not self.step > 0:
            raise self._fault(f"step = {self.step} is not above 0")
        can_pause = self.step is not None or isinstance(self, RecordingModel)
        if self.frames and not (can_pause and self.curves):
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
        allowed = [*numbers, *ACTIONS]
        if isinstance(self.changeable, str) or not {*map(str, self.changeable)} <= {*allowed}:
            raise self._fault(
                f"changeable must be a list with some of {', '.join(allowed)}, "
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
        """The same model without changes and scenarios."""
        return self

    @property
    def arrayed(self) -> Sequence[str]:
        """The parameters that `p` may hold as arrays, with an entry for each stream.

        The function, `check`, `memory` and `population` then take many points in one call.
        """
        return ()

    @property
    def start_particles(self) -> Callable[[Any, Any], Particles] | None:
        """`start_particles(p, streams)` begins a run for the particle filter, if it has one."""
        return None

    @property
    def states(self) -> Mapping[str, str]:
        """The curve that counts each state of its frames, and its meaning, in the codes' order."""
        return STATES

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
        # In the declared order, and without a point's other coordinates, such as its repeat.
        values = {name: values.get(name, usual) for name, usual in self.defaults.items()}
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
    """A built-in model whose state is a few counts, so that one array holds many replicas."""

    arrayed: Sequence[str] = ()
    start_particles: Callable[[Any, Any], Particles] | None = None
    reproduction_number: Callable[[Any], Any] | None = None
    """Given `p`, whose values are all arrays. It is infinite where cases never stop infecting."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RecordingModel(Model):
    """A model that records its own curves and summaries, so that not every step is held in memory.

    `function(model, times, rows, curves)` returns an object that works like a `Recorder`. If the
    model has frames, that object's `start(p, streams)` returns the `Run`.
    """


def lazily(place: str, *arguments: Any, **keywords: Any) -> Callable[..., Any]:
    """Like `partial`, for a "module:name" of the kernels that is imported only when it is called.

    So a model can be declared, checked and described without importing numba.
    """
    return partial(_call_by_name, f"episweep.kernels.{place}", *arguments, **keywords)


def _call_by_name(place: str, *arguments: Any, **keywords: Any) -> Any:
    return _imported(place)(*arguments, **keywords)


def yields(model: Model) -> bool:
    return inspect.isgeneratorfunction(inspect.unwrap(model.function))


def actions_of(model: Model) -> list[str]:
    return [name for name in ACTIONS if name in model.changeable and name not in model.parameters]


def extra_shape(model: Model, curve: str) -> tuple[int, ...]:
    """The shape of a curve's value at one time."""
    return (len(model.groups),) if model.groups and curve.endswith(BY_GROUP) else ()


def optional_curves(model: Model) -> dict[str, str]:
    """The curves that are computed only if a sweep records them. They are float64."""
    return dict(RADIUS) if isinstance(model.plain, LatticeModel) else {}


@cache
def tuple_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Parameters", names)


def _suggesting_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answers a wrong keyword with the nearest right one, in place of Python's TypeError."""
    signature = inspect.signature(function)

    @wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        if wrong := [key for key in keywords if key not in signature.parameters]:
            raise unknown("model keyword", wrong[0], signature.parameters)
        return function(*arguments, **keywords)

    del checked.__wrapped__  # it would change the hash of a plug-in that can reach the function
    vars(checked)["__signature__"] = signature
    return checked


@_suggesting_keywords
def model(
    *,
    name: str | None = None,
    description: str | None = None,
    parameters: Mapping[str, Parameter] | None = None,
    curves: Mapping[str, str] | Sequence[str] = ("S", "I", "R", "C"),
    summaries: Mapping[str, str] | Sequence[str] = (),
    dtype: str = "float64",
    t_max: float = 100,
    time_unit: str = "steps",
    step: float | str | None = 1,
    record_every: float = 1,
    population: Callable[[Any], float] | None = None,
    active: Sequence[str] = ("I",),
    check: Callable[[Any], None] | None = None,
    memory: Callable[[Any], float] | None = None,
    frames: Callable[[Any, Any, int], FrameSource] | bool | None = None,
    deterministic: bool = False,
    batched: bool = False,
    version: int | str = 1,
    groups: Sequence[str] = (),
    changeable: Sequence[str] = (),
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a function as a model.

    `function(p, rng, times)` runs one replica: `p` is a named tuple of the parameters, `rng` a
    NumPy generator, and `times` the time of every step from 0 to `t_max`. It returns the curves (a
    value for each of `times`) and then the summaries, in declared order or as a dict. Or it yields
    them for one time after another, and each `yield` gives it the next step's `p`.

    Parameters
    ----------
    name, description : str, optional
        By default, the function's name and docstring.
    parameters : dict of str to Parameter, optional
        The model's parameters, by name.
    curves, summaries : list of names, or dict of names and meanings
        The outputs over time, and those of one number for each replica. The summaries
        `final_size`, `peak`, `peak_time` and `ended` are derived from the curves unless declared.
    dtype : {"float64", "int32", "int64"}
        How the curves are stored.
    t_max, record_every : float
        A sweep's defaults for its last time, and for the interval between recorded times.
    time_unit : str
        The unit of time, for labels.
    step : float, str or None
        The length of a step, or the name of the parameter that holds it. None is for continuous
        time, where `times` are the recorded times.
    population, memory : callable, optional
        Given `p`, they return the number of people, and the bytes that one replica needs.
    active : sequence of str
        The curves that are all zero once the epidemic is over.
    check : callable, optional
        Given `p`, it raises ValueError for impossible values, or warns of unlikely ones.
    frames : callable or bool, optional
        For animations: `frames(p, rng, last)` starts the replica that the function would run up to
        step `last`, and returns a function from a step to its frame. A batched model gets the
        replica's stream as `rng`. True means that the function yields frames with its outputs.
    deterministic : bool
        If true, only one replica is run at each point.
    batched : bool
        If true, `function(p, streams, times)` runs many replicas. `streams` has four random 64-bit
        words for each, and every output has a leading dimension for the replicas.
    version : int or str
        Raise it whenever the same random numbers would give other results.
    groups : sequence of str
        Names of groups, such as ages. A curve called `NAME_by_group` has a column for each.
    changeable : sequence of str
        For a function that yields: the parameters that may change during a run, and "immunise" and
        "isolate" if it removes the shares that `p` holds under those names.

    Returns
    -------
    callable
        A decorator that turns the function into a `Model`.

    Examples
    --------
    >>> @episweep.model(parameters={"gamma": episweep.Parameter(float, 0.5)}, curves=["I"])
    ... def decay(p, rng, times):
    ...     return (rng.geometric(p.gamma, 100) > times[:, None]).sum(axis=1)
    >>> episweep.simulate(decay, t_max=3, seed=1)["I"].values
    array([[100.,  45.,  21.,   9.]])
    """
    given = dict(locals())  # every argument, by name
    given |= {"curves": _with_meanings(curves), "summaries": _with_meanings(summaries)}

    def declare(function: Callable[..., Any]) -> Model:
        defaults: dict[str, Any] = {
            "name": getattr(function, "__name__", "model"),
            "description": " ".join((function.__doc__ or "").split()),
            "parameters": {},
        }
        missing = {key: value for key, value in defaults.items() if given[key] is None}
        return Model(function=function, **(given | missing))

    return declare


def _with_meanings(outputs: Any) -> Mapping[str, str]:
    if not isinstance(outputs, list | tuple):
        return outputs
    return {name: (SIRC | STANDARD_SUMMARIES).get(name, str(name)) for name in outputs}
