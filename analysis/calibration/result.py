"""What a fit found."""

import json
import math
from dataclasses import dataclass, field, fields
from typing import Any

import xarray as xr

from episweep.kernels.interface.parameters import value_text

_TABLES = ("trials", "curve", "samples")
_NUMBERS = ("loss", "r2", "log_likelihood")


@dataclass(frozen=True, kw_only=True)
class Fit:
    name: str
    best: dict[str, Any]
    """The fitted parameters, with any fitted amplitude, time scale and shift."""
    intervals: dict[str, tuple[Any, ...]]
    """95% intervals as (low, high); for a choice among values, those that remain plausible."""
    categorical: list[str]
    loss: float
    r2: float
    """NaN for a fit to exponents."""
    exponents: dict[str, float]
    """For a fit to exponents, those that the best parameters give, with their bounds."""
    method: str
    """How the intervals were found: "profile", "abc", "mcmc" or "particle-mcmc"."""
    explanation: str
    """The same in words, with what the intervals allow for."""
    unidentified: list[str]
    on_bound: list[str]
    trade_offs: list[tuple[str, str, float]]
    """Pairs that can stand in for each other, with their correlation."""
    notes: list[str]
    """The three above, and other doubts, in words."""
    log_likelihood: float = math.nan
    """At the best parameters, for a fit that has one."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    """Of Markov chains: their effective size, R-hat, particles, and whether they converged."""
    trials: xr.Dataset = field(repr=False)
    curve: xr.Dataset | None = field(repr=False)
    """`observed` and `fitted` over `day`, with a band from `low` to `high`; for [observe], by
    `series` too."""
    samples: xr.Dataset | None = field(repr=False)
    """Equally weighted posterior samples, where the intervals come from those."""
    attrs: dict[str, Any] = field(repr=False)
    """Provenance, as on a cube."""

    def summary(self) -> dict[str, Any]:
        """All but the tables, as JSON can hold it."""
        names = [each.name for each in fields(self) if each.repr]
        summary = {name: getattr(self, name) for name in names}
        summary["intervals"] = {
            name: ends if all(end == end for end in ends) else (None, None)
            for name, ends in self.intervals.items()
        }
        return summary | {name: None for name in _NUMBERS if math.isnan(summary[name])}


def tree_of(fit: Fit) -> xr.DataTree:
    """As it is stored."""
    tables = {name: getattr(fit, name) for name in _TABLES if getattr(fit, name) is not None}
    root = xr.Dataset(attrs=fit.attrs | {"summary": json.dumps(fit.summary())})
    return xr.DataTree.from_dict({"/": root, **tables})


def fit_in(tree: xr.DataTree) -> Fit:
    attrs = {str(key): getattr(v, "item", lambda v=v: v)() for key, v in tree.attrs.items()}
    summary = json.loads(attrs.pop("summary"))
    summary |= {name: math.nan for name in _NUMBERS if summary.get(name) is None}
    summary["intervals"] = {
        name: tuple(math.nan if end is None else end for end in ends)
        for name, ends in summary["intervals"].items()
    }
    summary["trade_offs"] = [tuple(pair) for pair in summary["trade_offs"]]
    summary |= {name: tree[name].dataset.copy() if name in tree else None for name in _TABLES}
    return Fit(**summary, attrs=attrs)


def parameter_rows(fit: Fit, digits: int) -> list[list[str]]:
    """Each fitted parameter's name, best value and interval, as text."""
    rows = []
    for name, value in fit.best.items():
        best, *ends = (value_text(each, digits) for each in (value, *fit.intervals[name]))
        interval = (
            "-" if "nan" in ends else (", " if name in fit.categorical else " to ").join(ends)
        )
        rows.append([name, "not identified" if name in fit.unidentified else best, interval])
    return rows
