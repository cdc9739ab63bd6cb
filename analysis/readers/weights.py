"""The weights of a graph's edges: which column holds them, and one weight for each pair of nodes.

A weight is a number of at least 0, and 0 means that there is no edge.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Refuse = Callable[[Any, str], None]
"""Given a mask over the edges and a problem, raises an error that names the first such edge."""

NO_WEIGHTS = "none"  # in FILE:none
NUMBER = r"^[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?$"

_NAME = re.compile(r"((edge|link)?weights?|w|wt|strength|gewicht|poids|peso)([(\[].*)?")
_LIKELY_NAME = "value"  # in many GML files, and in lists for D3
_THOUSANDS = r"^[1-9]\d{0,2}[.,]\d{3}$"
_EARLIEST_STAMP = 10**7  # below dates such as 20200301, and seconds since 1970
_VAST = 1e100  # within this factor of 1, sums and rates neither overflow nor vanish
_FEWEST_IN_ORDER = 6  # fewer weights often rise by chance


@dataclass(frozen=True)
class Weights:
    values: np.ndarray
    """One for each row of the edges."""
    source: str
    """Such as "column 3"."""
    remarks: tuple[str, ...] = ()
    is_doubtful: bool = False
    """Whether the file could have meant other weights, so that the user must be warned."""

    def remarking(self, remark: str, is_doubtful: bool = False) -> "Weights":
        remarks = (*self.remarks, remark)
        return replace(self, remarks=remarks, is_doubtful=self.is_doubtful or is_doubtful)

    def __str__(self) -> str:
        if (self.values == 1).all():
            taken = f"The weights in {self.source} are all 1."
        else:
            low, high = self.values.min(), self.values.max()
            taken = f"Weights from {low:g} to {high:g} are taken from {self.source}."
        return " ".join([taken, *self.remarks])


def weight_name(names: Iterable[Any]) -> str | None:
    """The one of these columns or attributes that is called a weight, if there is one."""
    plain = {name: re.sub(r"[\s_.-]", "", name.casefold()) for name in names if type(name) is str}
    for fits in ("weight".__eq__, _NAME.fullmatch, _LIKELY_NAME.__eq__):
        if found := [name for name in plain if fits(plain[name])]:
            return found[0] if len(found) == 1 else None
    return None


def named(values: np.ndarray, kind: str, name: str, is_chosen: bool) -> Weights:
    """From the column or attribute of this name."""
    is_guess = not is_chosen and name.casefold() == _LIKELY_NAME
    return Weights(values, f"the {kind} {name!r}", is_doubtful=is_guess)


def from_attributes(
    given: Sequence[Any], name: str, is_chosen: bool, refuse: Refuse, default: Any = None
) -> Weights:
    """`given` has None for an edge without the attribute, which networkx counts as 1."""
    filling = 1 if default is None else default
    values = np.array([_as_float(filling if each is None else each) for each in given])
    weights = named(checked(values, refuse), "attribute", name, is_chosen)
    if default is None and (lacking := sum(each is None for each in given)):
        return weights.remarking(f"Edges without one have the weight 1 ({lacking:,}).", True)
    return weights


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def from_cells(cells: pa.Array, refuse: Refuse) -> np.ndarray:
    """The decimal mark may be a point or a comma."""
    refuse(
        pc.invert(pc.match_substring_regex(cells, NUMBER)),
        "its weight is missing, or is not a plain number such as 2 or 0.5. Correct it, or drop "
        "the line.",
    )
    commas, points = (np.asarray(pc.match_substring(cells, mark)) for mark in ",.")
    if commas.any() and points.any():
        rarer = min(commas, points, key=np.sum)
        refuse(rarer, "some weights have a comma and others a point. Write them all alike.")
    values = np.asarray(pc.cast(pc.replace_substring(cells, ",", "."), pa.float64()))
    marked = commas | points
    if (marked == np.asarray(pc.match_substring_regex(cells, _THOUSANDS))).all() and (
        commas.any() or (values[~marked] >= 100).any()
    ):
        refuse(
            marked,
            "the mark in its weight could separate decimals or thousands. Write thousands without "
            "a mark, or add a 0 to the decimals.",
        )
    return checked(values, refuse)


def checked(values: np.ndarray, refuse: Refuse) -> np.ndarray:
    refuse(~np.isfinite(values), "its weight is not a finite number. Correct it, or drop the edge.")
    refuse(values < 0, "its weight is negative. Give 0 or more, or drop the edge.")
    if not 1 / _VAST <= (largest := values.max(initial=0)) <= _VAST and largest:
        limits = f"between {1 / _VAST:g} and {_VAST:g}"
        refuse(values == largest, f"the largest weight must lie {limits}. Scale all the weights.")
    return values


def other_meaning(values: np.ndarray) -> str:
    """What a column without a name looks like, if not like weights."""
    if values.min() >= _EARLIEST_STAMP:
        return "time stamps"
    if len(values) < _FEWEST_IN_ORDER:
        return ""
    if (np.diff(np.sort(values)) == 1).all():
        return "the edges' numbers"
    rises = (np.diff(values) >= 0).all() and len(np.unique(values)) >= _FEWEST_IN_ORDER
    return "times, since it only rises" if rises else ""


def merged(edges: np.ndarray, weights: Weights) -> tuple[np.ndarray, Weights]:
    """Each pair of nodes once, without loops and weights of 0, whatever the order of the rows.

    A list that repeats an edge in one direction is a log of contacts, whose weights add up. In any
    other, as in a matrix, the two directions of an edge speak of the same contact.
    """
    if zeros := int((weights.values == 0).sum()):
        weights = weights.remarking(f"Edges of weight 0 are left out ({zeros:,}).")
    kept = (weights.values > 0) & (edges[:, 0] != edges[:, 1])
    (a, b), values = edges[kept].astype(np.int64).T, weights.values[kept]
    order = np.argsort(values)  # so that sums do not depend on the order of the rows
    a, b, values = a[order], b[order], values[order]
    pairs, pair = np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_inverse=True)
    way = 2 * pair + (a > b)
    counts = np.bincount(way, minlength=2 * len(pairs))
    forth, back = np.bincount(way, values, len(counts)).reshape(-1, 2).T
    is_mutual, has_repeats = (forth > 0) & (back > 0), bool((counts > 1).any())
    differs = ~np.isclose(forth, back, rtol=1e-9, atol=0)
    totals: np.ndarray
    if (values == 1).all():  # as if there were no weights
        totals = np.ones(len(pairs))
        if repeats := len(values) - len(pairs):
            weights = weights.remarking(f"Repeated edges count once ({repeats:,}).")
    elif has_repeats and differs.any():
        totals = np.bincount(pair, values)
        repeats = len(values) - len(pairs)
        remark = f"Repeated edges, in either direction, add to the weight ({repeats:,})."
        weights = weights.remarking(remark, True)
    else:
        totals = np.where(is_mutual, forth / 2 + back / 2, np.maximum(forth, back))
        if has_repeats:
            weights = weights.remarking("Repeats in one direction add to the weight.", True)
        if unequal := int((is_mutual & differs).sum()):
            remark = f"Edges with another weight in each direction get the mean ({unequal:,})."
            weights = weights.remarking(remark, True)
        elif is_mutual.any():
            weights = weights.remarking("An edge that is given in both directions counts once.")
    return np.column_stack([pairs >> 32, pairs & (2**32 - 1)]), replace(weights, values=totals)
