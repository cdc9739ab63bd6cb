"""A model's parameter: its declaration, and the one place where a value is checked."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from episweep.errors import EpisweepError
from episweep.kernels.interface.graph import Graph

LARGEST_INTEGER = 2**53  # cubes are read as float64, which holds no larger one exactly


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model. Validation, help and labels all come from it.

    Parameters
    ----------
    type : type
        `float`, `int`, `bool`, `str` or `Graph`.
    default : object
        The value where none is given.
    meaning, unit : str
        What it is, and its unit, for help and labels.
    low, high, above : float, optional
        Bounds of a number. `low` and `high` are allowed values, but `above` is not.
    choices : sequence
        If there are any, the only values that are allowed.

    Attributes
    ----------
    type, default, meaning, unit, low, high, above, choices
        As given.

    Examples
    --------
    >>> gamma = episweep.Parameter(float, 0.1, "chance of recovery", above=0, high=1)
    >>> gamma.default, gamma.high
    (0.1, 1)
    """

    type: type
    default: Any
    meaning: str = ""
    _: KW_ONLY
    unit: str = ""
    low: float | None = None
    high: float | None = None
    above: float | None = None
    choices: Sequence[Any] = ()

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if self.type is Graph:
            return " or ".join([*map(repr, self.choices), "an edge-list file or networkx graph"])
        if self.choices:
            return " or ".join(map(repr, self.choices))
        kinds = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
        bounds = {"above": self.above, "at least": self.low, "at most": self.high}
        limits = [f"{word} {bound:.12g}" for word, bound in bounds.items() if bound is not None]
        return ", ".join(filter(None, [kinds[self.type], " and ".join(limits)]))

    def parse(self, name: str, value: Any) -> Any:
        """The value in its one canonical form, so that equal values give equal streams."""
        if self.type is Graph:
            return self._parse_graph(name, value)
        value = plain_number(value)
        adapter = _adapter(self.type, self.low, self.high, self.above)
        try:
            parsed = adapter.validate_python(snap(value) if type(value) is float else value)
        except ValidationError:
            parsed = None
        # Python would let true pass for 1, and 1 for true.
        mistaken = isinstance(value, bool) != (self.type is bool)
        if parsed is None or mistaken or (self.choices and parsed not in self.choices):
            raise EpisweepError(f"{name} = {value!r} is not allowed: it must be {self.allowed}.")
        if self.type is int and abs(parsed) > LARGEST_INTEGER:
            raise EpisweepError(f"{name} = {value!r} is too large: the limit is 2^53.")
        return parsed

    def _parse_graph(self, name: str, value: Any) -> str:
        if isinstance(value, Graph):
            return graph_label(value)
        if value is None or value not in self.choices:
            raise EpisweepError(f"{name} must be given, as {self.allowed}.")
        return value


def graph_label(graph: Graph) -> str:
    """The text that stands for a graph in streams, coordinates and MLflow."""
    return f"graph-{graph.digest[:16]}"


@cache
def _adapter(kind: type, low: float | None, high: float | None, above: float | None) -> Any:
    if kind not in (int, float):
        return TypeAdapter(kind)
    bounded: Any = Annotated[kind, Field(ge=low, le=high, gt=above, allow_inf_nan=False)]
    return TypeAdapter(bounded)


def plain_number(value: Any) -> Any:
    """A number from NumPy, xarray, decimal or fractions as Python's own. Anything else stays."""
    if type(value) in (float, int, str):
        return value
    if getattr(value, "ndim", None) == 0:
        value = np.asarray(value)[()]
    if isinstance(value, np.floating):
        return float(str(value))  # so that float32's 0.1 is 0.1
    if isinstance(value, Decimal | Fraction):
        return float(value if isinstance(value, Decimal) or abs(value) < 1e300 else "inf")
    return value.item() if isinstance(value, np.generic) else value


def snap(value: float) -> float:
    """Remove rounding noise: 0.1 + 0.2 becomes 0.3 and -0.0 becomes 0.0, but 1/120 stays."""
    short = float(f"{value:.12g}")
    return (short if abs(short - value) <= 2e-15 * abs(value) else value) + 0.0


def spelled_out(name: str) -> str:
    """`delta` for δ, `R0` for R₀, and any other name as it is."""
    name = unicodedata.normalize("NFKC", name)
    letter = unicodedata.name(name, "") if len(name) == 1 else ""
    if letter.startswith("GREEK SMALL LETTER "):
        return letter.split()[-1].lower().replace("lamda", "lambda")
    return name


def value_text(value: Any, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def point_label(values: Mapping[str, Any]) -> str:
    """A label such as `T=0.3, D=3`."""
    return ", ".join(f"{name}={value_text(value, 12)}" for name, value in values.items())
