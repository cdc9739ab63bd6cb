"""The reproduction number: the largest eigenvalue of the next-generation matrix, F·V⁻¹.

It is that of the declared rates, among the people as they start, with the first cases susceptible.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from episweep.kernels.compartments.declaration import Declaration, entries_of
from episweep.kernels.compartments.expressions import OPERATIONS, TIME, Tree
from episweep.kernels.compartments.infections import Infections, infections_in, not_by_head
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.compartments.sites.declaration import SpatialDeclaration
from episweep.kernels.compartments.slopes import RISE, UNDEFINED
from episweep.kernels.interface.model import ArrayModel, Model

MOST_TYPES = 500  # of new case, over all groups; their eigenvalues take 0.2 s
IN_SPACE = "cases in a space use up their neighbours, which a next-generation matrix cannot hold"
NO_FORMULA = "the model declares no flows, and has no formula for it"
_ENDLESS = "some cases never stop being infected, or infectious"
_NO_SLOPE = "a rate is negative, or not in proportion to the cases while they are few"
_UNSTEADY = "reproduction_number holds at the start only: the counts change even without cases"
_NUMBERS_AT_ONCE = 2**20
_ROUNDING = 1e-12

Values = Mapping[str, Any]
"""By a parameter's name, a value or an array. Arrays are broadcast, and other names ignored."""


class Reproduction(NamedTuple):
    numbers: np.ndarray
    reasons: np.ndarray
    """Why a number is NaN, or what limits it. Otherwise empty."""


def reproduction_numbers(model: Model, values: Mapping[str, float | np.ndarray]) -> np.ndarray:
    """One for each set of values, before any change. Missing parameters take their defaults.

    A set that has none gets NaN. If no set has one, ValueError gives the reason.
    """
    numbers, reasons = reproduction_of(model, values)
    if numbers.size and np.isnan(numbers).all():
        raise ValueError(reasons.flat[0])
    return numbers


def reproduction_of(model: Model | Declaration, values: Values) -> Reproduction:
    """Raises ValueError if the model has none, whatever the values."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    model = model.plain if isinstance(model, Model) else model
    model = model.declaration if isinstance(model, DeclaredModel) else model
    if isinstance(model, SpatialDeclaration):
        raise ValueError(IN_SPACE)
    with np.errstate(all="ignore"):
        if isinstance(model, Declaration):
            return _from_flows(model, values, shape)
        if not (isinstance(model, ArrayModel) and model.reproduction_number):
            raise ValueError(NO_FORMULA)
        given = model.defaults | {name: values[name] for name in values.keys() & model.parameters}
        p = model.bind({name: np.broadcast_to(each, shape) for name, each in given.items()})
        numbers = np.asarray(model.reproduction_number(p), float)
    return _explained(numbers, np.where(np.isfinite(numbers), "", _ENDLESS).astype(object))


def _explained(numbers: np.ndarray, reasons: np.ndarray) -> Reproduction:
    """Rounded to 12 digits, so that a declared R0 = 3 comes back as 3."""
    numbers = np.where((reasons == "") | (reasons == _UNSTEADY), numbers, np.nan)
    size = np.log10(numbers, out=np.zeros(numbers.shape), where=numbers > 0)
    scale = 10.0 ** np.clip(11 - np.floor(size), 0, 22)
    return Reproduction(np.asarray(np.rint(numbers * scale) / scale), reasons)


def _from_flows(d: Declaration, values: Values, shape: tuple[int, ...]) -> Reproduction:
    infections, groups = infections_in(d), len(d.groups) or 1
    types = groups * len({target for target, _ in infections.new})
    if types > MOST_TYPES:
        raise ValueError(
            f"the model has {types:,} types of new case, and the limit is {MOST_TYPES}"
        )
    columns = {
        name: [np.broadcast_to(each, shape).ravel() if np.ndim(each) else each for each in given]
        for name in d.parameters
        if (given := _by_group(d, name, values))
    }
    numbers, reasons = np.empty(count := int(np.prod(shape))), np.full(count, "", object)
    at_once = max(1, _NUMBERS_AT_ONCE // (groups * len(infections.carriers)) ** 2)
    for part in (slice(start, start + at_once) for start in range(0, count, at_once)):
        constants = {
            name: _stacked(each[part] if np.ndim(each) else each for each in given)
            for name, given in columns.items()
        }
        state = _WithoutCases(d, infections, constants, len(numbers[part]))
        numbers[part] = _next_generation(state, infections, reasons[part])
    return _explained(numbers.reshape(shape), reasons.reshape(shape))


def _by_group(d: Declaration, name: str, values: Values) -> list[Any]:
    shared = values.get(name)
    defaults = np.broadcast_to(d.parameters[name].default, len(d.groups) or 1)
    entries = [each if each not in d.parameters else "" for each in entries_of(name, d.groups)]
    return [
        values.get(entry, default if shared is None else shared)
        for entry, default in zip(entries or [""], defaults, strict=True)
    ]


def _stacked(by_group: Iterable[Any]) -> np.ndarray:
    columns = np.broadcast_arrays(*(np.ravel(each) for each in by_group))
    return np.stack(columns, 1).astype(float)[..., None]


class _WithoutCases:
    """Evaluates formulas in the disease-free state.

    Values have three dimensions: the set of parameters, the group, and the group whose count rises.
    """

    def __init__(
        self, d: Declaration, infections: Infections, constants: Values, sets: int
    ) -> None:
        self._contacts, self.sets, self.groups = d.contacts, sets, len(d.groups) or 1
        self._values = {**constants, **dict.fromkeys([TIME, *d.flows], 0.0), UNDEFINED: np.nan}
        counts = {name: self._initial(trees) for name, trees in d.initial.items()}
        self._is_empty = (sum(counts.values()) == 0) & bool(d.groups)
        for name, home in infections.infected.items():
            if home:
                counts[home] = counts[home] + counts[name]
        self._values |= counts

    def _initial(self, trees: list[Tree]) -> np.ndarray:
        each = [self._value(tree, 0) * np.ones((1, self.groups, 1)) for tree in trees]
        return each[0] if len(each) == 1 else _stacked(v[:, k] for k, v in enumerate(each))

    def sum_of(self, terms: Iterable[Tree], rise: Any = 1.0) -> np.ndarray:
        return self._where_people_are(sum(self._value(term, rise) for term in terms))

    def _where_people_are(self, value: Any) -> np.ndarray:
        """A group of no people adds 0, and not 0 / 0."""
        return np.where(self._is_empty & ~np.isfinite(value), 0.0, value)

    def _value(self, tree: Tree, rise: Any) -> Any:
        if not isinstance(tree, tuple):
            return rise if tree == RISE else self._values[tree] if isinstance(tree, str) else tree
        operands = [self._value(each, rise) for each in tree[1:]]
        if tree[0] == "mix":
            return self._contacts @ self._where_people_are(*operands)
        return OPERATIONS[tree[0]](*operands)


def _next_generation(
    state: _WithoutCases, infections: Infections, reasons: np.ndarray
) -> np.ndarray:
    """The numbers of some sets. It writes their reasons; a later one replaces an earlier."""
    sets, groups, carriers = state.sets, state.groups, infections.carriers
    targets = [name for name in carriers if any(name == target for target, _ in infections.new)]

    def explain(is_so: np.ndarray, reason: str) -> None:
        reasons[np.broadcast_to(is_so.reshape(len(is_so), -1).any(axis=1), sets)] = reason

    for terms in infections.drift.values():
        turnover = state.sum_of(("absolute", term) for term in terms)
        explain(abs(state.sum_of(terms)) > 1e-6 * turnover, _UNSTEADY)
    F = np.zeros((sets, groups, len(targets), groups, len(carriers)))
    for (target, count), terms in infections.new.items():
        slopes = state.sum_of(terms, np.eye(groups))
        F[:, :, targets.index(target), :, carriers.index(count)] = slopes
    V = np.zeros((sets, groups, len(carriers), len(carriers)))  # cases stay in their group
    for (target, count), terms in infections.moves.items():
        V[..., carriers.index(target), carriers.index(count)] = -state.sum_of(terms)[..., 0]
    identity, leaving = np.eye(len(carriers)), np.diagonal(V, axis1=2, axis2=3)
    explain(~(np.linalg.det(V / leaving[:, :, None]) > _ROUNDING), _ENDLESS)
    explain(~(np.isfinite(F) & (F >= 0)), _NO_SLOPE)
    explain(~(np.isfinite(V) & (V * (2 * identity - 1) >= 0)), _NO_SLOPE)
    for name, rate in infections.fixed:
        explain(state.sum_of([rate]) != 0, not_by_head(name))
    has_none = (reasons != "") & (reasons != _UNSTEADY)
    F[has_none], V[has_none] = 0, identity
    stays = np.linalg.inv(V)[..., [carriers.index(name) for name in targets]]
    K = np.einsum("sgahc,shcb->sgahb", F, stays)
    return _spectral_radii(K.reshape(sets, groups * len(targets), -1))


def _spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """Most sweeps only scale the matrix, and then the eigenvalues of one serve for all."""
    scales = matrices.max(axis=(1, 2))
    shapes = matrices / np.where(scales > 0, scales, 1)[:, None, None]
    is_own = (abs(shapes - shapes[0]) > 1e-14 * shapes).any(axis=(1, 2))
    radii = np.full(len(matrices), abs(np.linalg.eigvals(shapes[0])).max())
    radii[is_own] = abs(np.linalg.eigvals(shapes[is_own])).max(axis=1)
    return scales * radii
