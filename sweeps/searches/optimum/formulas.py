"""The objective and the constraints: formulas of the parameters and of the summary's quantities."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.analysis.interface.estimates import MISSING, Estimate, Z
from episweep.errors import EpisweepError
from episweep.kernels.compartments.expressions import (
    Tree,
    evaluate,
    mixed_in,
    parse,
    parts,
    unparse,
)

_STEPS = 9  # across a quantity's interval, since a formula need not be monotonic
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Formula:
    text: str
    tree: Tree
    quantities: tuple[str, ...]
    """Those of the summary that it uses."""

    def at(self, values: Mapping[str, Any]) -> Any:
        return _evaluated(self.tree, values)

    def estimate(self, found: Mapping[str, Estimate], parameters: Mapping[str, Any]) -> Estimate:
        """Each quantity's interval is passed through the formula, and they add as they correlate.

        So a formula of one quantity has the summary's own interval. `below` and `above` hold the
        error that the influences do not show.
        """
        used = {name: found.get(name, MISSING) for name in self.quantities}
        centre = {**parameters, **{name: each.value for name, each in used.items()}}
        ends = [(each.low, each.high) for each in used.values()]
        if not (np.isfinite(ends).all() and math.isfinite(value := float(self.at(centre)))):
            return MISSING
        influence: Any = 0
        correlated, apart, hidden = np.zeros((2, 1)), np.zeros(2), 0.0
        for name, each in used.items():
            if each.low == each.high:
                continue
            steps = np.linspace(each.low, each.high, _STEPS)
            if not np.isfinite(reached := self.at(centre | {name: steps})).all():
                return MISSING
            sides = np.maximum([value - reached.min(), reached.max() - value], 0)
            steepest = float(np.abs(np.diff(reached) / np.diff(steps)).max())
            hidden += steepest * _hidden_error(each)
            if each.influence is None or not each.influence.any():
                apart += sides
                continue
            signed = each.influence if reached[-1] >= reached[0] else -each.influence
            influence = influence + steepest * signed
            correlated = correlated + np.outer(sides, signed / np.linalg.norm(signed))
        down, up = (np.linalg.norm(correlated, axis=1) + apart).tolist()
        count = min((each.count for each in used.values() if each.count), default=0)
        low, high = value - down, value + up
        return Estimate(value, low, high, "", np.atleast_1d(influence), count, hidden, hidden)


def _hidden_error(found: Estimate) -> float:
    """As a 95% margin. A share is taken as if one more replica had come out the other way."""
    if found.influence is None:
        return found.half_width
    return max(found.below, found.above) + (Z / found.count if found.is_share else 0)


@dataclass(frozen=True)
class Constraint(Formula):
    """Its value is by how much it is broken, and so negative where it holds with room to spare."""

    is_strict: bool = False
    scale: float = 1
    """Of its limit, so that constraints in different units can be weighed."""

    def is_kept_by(self, excess: Any) -> Any:
        return excess < 0 if self.is_strict else excess <= 0

    def allows(self, parameters: Mapping[str, Any]) -> Any:
        """For one without quantities. 3 × 0.1 counts as 0.3."""
        excess = self.at(parameters)
        assert isinstance(self.tree, tuple)
        size = sum(abs(_evaluated(side, parameters)) for side in self.tree[1:])
        is_equal = np.isfinite(excess) & (abs(excess) <= _ROUNDING * size)
        return self.is_kept_by(np.where(is_equal, 0, excess))


class Criteria:
    def __init__(
        self,
        goal: str,
        objective: str,
        constraints: Collection[str],
        parameters: Collection[str],
        quantities: Collection[str],
    ) -> None:
        """`goal` is minimise or maximise. The formulas may name these parameters and quantities."""
        self._parameters, self._quantities = parameters, quantities
        self.sign = 1 if goal == "minimise" else -1
        tree = self._parsed(goal, objective)
        self.objective = Formula(objective, tree, self._quantities_in(tree))
        every = [each for text in constraints for each in self._constraints(text)]
        self.on_parameters = [each for each in every if not each.quantities]
        self.on_quantities = [each for each in every if each.quantities]
        formulas = [self.objective, *self.on_quantities]
        self.quantities = list(dict.fromkeys(name for f in formulas for name in f.quantities))
        if not self.quantities:
            raise EpisweepError(
                f"Neither {goal} = {objective!r} nor a constraint depends on the epidemic. Name a "
                f"quantity of the summary in one: {', '.join(quantities)}."
            )

    def _parsed(self, key: str, text: str) -> Tree:
        try:
            tree = parse(text, {name: name for name in (*self._quantities, *self._parameters)})
            if mixed_in(tree):
                raise ValueError("mix belongs in the rates of a model")
            if both := set(self._quantities_in(tree)).intersection(self._parameters):
                raise ValueError(f"{min(both)} is a parameter and a quantity. Rename the parameter")
        except (ValueError, EpisweepError) as error:
            said = str(error).rstrip(".").replace("beta * S * I / N", "peak + 0.1 * final_size")
            raise EpisweepError(f"In optimum.{key}, {text!r:.80}: {said}.") from None
        return tree

    def _quantities_in(self, tree: Tree) -> tuple[str, ...]:
        names = (part for part in parts(tree) if isinstance(part, str))
        return tuple(dict.fromkeys(name for name in names if name in self._quantities))

    def _constraints(self, text: str) -> Iterator[Constraint]:
        tests = list(_conjuncts(self._parsed("constraints", text)))
        for test in tests:
            own, quantities = unparse(test) if tests[1:] else text, self._quantities_in(test)
            match test:
                case ("less" | "at_most" as operation, left, right):
                    limits = [abs(side) for side in (right, left) if isinstance(side, float)]
                    scale, excess = max(limits, default=0) or 1, ("subtract", left, right)
                    yield Constraint(own, excess, quantities, operation == "less", scale)
                case ("equal", left, right) if not quantities:
                    excess = ("subtract", ("most", left, right), ("least", left, right))
                    yield Constraint(own, excess, ())
                case ("choose", *_) | ("subtract", 1, ("equal", *_)) if not quantities:
                    yield Constraint(own, ("subtract", ("equal", test, 0.0), 0.0), ())
                case _:
                    raise EpisweepError(
                        f"The constraint {text!r:.80} must compare with <, <=, > or >=, as in "
                        '"peak <= 0.1". Only one on parameters alone may use ==, !=, or and not.'
                    )


def _conjuncts(test: Tree) -> Iterator[Tree]:
    """The parts of `a and b`, and of `a < b < c`."""
    match test:
        case ("choose", first, ("choose", second, 1, 0), 0) | (
            "multiply",
            first,
            ("less" | "at_most" | "equal", *_) as second,
        ):
            yield from _conjuncts(first)
            yield from _conjuncts(second)
        case _:
            yield test


def _evaluated(tree: Tree, values: Mapping[str, Any]) -> Any:
    numbers = {
        part: np.asarray(values[part], float) for part in parts(tree) if isinstance(part, str)
    }
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(tree, numbers), float)
