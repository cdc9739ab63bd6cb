"""What a fit found."""

import json
import math
from dataclasses import dataclass, field, fields
from typing import Any

import xarray as xr

from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import Cell, Table
from episweep.kernels.interface.parameters import value_text

R = "reproduction_number"
_TABLES = ("trials", "curve", "samples", "posterior", "drift")
_NUMBERS = ("loss", "r2", "log_likelihood", *(R + bound for bound in BOUNDS))


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What a fit found. `episweep.fit` and `episweep.open_fit` return one.

    Attributes
    ----------
    name : str
        The fit's name.
    best : dict
        The fitted parameters, with any fitted alignment and derived quantities.
    intervals : dict
        Their 95% intervals as (low, high). For a choice, the values that remain plausible.
    categorical : list of str
        The parameters that were chosen from a list.
    loss, r2, log_likelihood : float
        How well the best parameters match. NaN where one does not apply.
    exponents : dict
        For a fit to exponents, those that the best parameters give, with their bounds.
    method, explanation : str
        How the intervals were found: "profile", "abc", "mcmc" or "particle-mcmc", and in words.
    unidentified, on_bound : list of str
        The parameters that the data leave open, and those at an end of their range.
    trade_offs : list of tuple
        Pairs of parameters that can stand in for each other, with their correlation.
    notes : list of str
        Those findings and all other warnings, in words.
    diagnostics : dict
        Of Markov chains: `effective_size`, `tail_effective_size`, `r_hat`, `particles`, and
        whether they `converged`.
    reproduction_number, reproduction_number_low, reproduction_number_high : float
        R₀ of the best parameters, before any change, with its 95% bounds.
    reproduction_number_reason : str
        Why one of those is NaN.
    trials : xarray.Dataset
        Each trial's parameters and `loss`, and a `reason` if it failed.
    curve : xarray.Dataset or None
        `observed` and `fitted` over `day`, with a band from `low` to `high`. For [observe], by
        `series` too.
    samples : xarray.Dataset or None
        Equally weighted posterior samples, where the intervals come from those. Each has its
        `chain` and `draw`.
    posterior : xarray.Dataset or None
        All draws over `chain` and `draw`, as ArviZ takes them.
    drift : xarray.Dataset or None
        The course over `day` of each parameter that drifts and of what derives from it, with 95%
        bounds.
    attrs : dict
        Provenance, as on a cube.

    Examples
    --------
    >>> data = {"values": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29], "match": "I"}
    >>> rates = {"N": 763, "initial": 3, "gamma": 0.45, "beta": {"low": 1, "high": 3}}
    >>> keys = {"model": "sir-ode", "data": data, "parameters": rates, "trials": 5, "seed": 1}
    >>> found = episweep.fit(keys, tracking=False)
    >>> found.method, round(found.r2, 2)
    ('profile', 0.98)
    """

    name: str
    best: dict[str, Any]
    intervals: dict[str, tuple[Any, ...]]
    categorical: list[str]
    loss: float
    r2: float
    exponents: dict[str, float]
    method: str
    explanation: str
    unidentified: list[str]
    on_bound: list[str]
    trade_offs: list[tuple[str, str, float]]
    notes: list[str]
    log_likelihood: float = math.nan
    diagnostics: dict[str, Any] = field(default_factory=dict)
    reproduction_number: float = math.nan
    reproduction_number_low: float = math.nan
    reproduction_number_high: float = math.nan
    reproduction_number_reason: str = ""
    trials: xr.Dataset = field(repr=False)
    curve: xr.Dataset | None = field(repr=False)
    samples: xr.Dataset | None = field(repr=False)
    posterior: xr.Dataset | None = field(default=None, repr=False)
    drift: xr.Dataset | None = field(default=None, repr=False)
    attrs: dict[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """All but the tables and the provenance.

        Returns
        -------
        dict
            As JSON can hold it, with None for NaN.

        Examples
        --------
        >>> episweep.open_fit("results/flu.fit.nc").summary()["method"]
        'mcmc'
        """
        names = [each.name for each in fields(self) if each.repr]
        summary = {name: getattr(self, name) for name in names}
        summary["intervals"] = {
            name: ends if has_interval(ends) else (None, None)
            for name, ends in self.intervals.items()
        }
        return summary | {name: None for name in _NUMBERS if math.isnan(summary[name])}


def has_interval(ends: tuple[Any, ...]) -> bool:
    return not any(isinstance(end, float) and math.isnan(end) for end in ends)


def tree_of(fit: Fit) -> xr.DataTree:
    """The fit in the form in which it is stored."""
    tables = {name: getattr(fit, name) for name in _TABLES if getattr(fit, name) is not None}
    root = xr.Dataset(attrs=fit.attrs | {"summary": json.dumps(fit.summary())})
    return xr.DataTree.from_dict({"/": root, **tables})


def fit_in(tree: xr.DataTree) -> Fit:
    attrs = {str(key): value for key, value in tree.attrs.items()}
    summary = json.loads(attrs.pop("summary"))
    summary |= {name: math.nan for name in _NUMBERS if summary.get(name) is None}
    summary["intervals"] = {
        name: tuple(math.nan if end is None else end for end in ends)
        for name, ends in summary["intervals"].items()
    }
    summary["trade_offs"] = [tuple(pair) for pair in summary["trade_offs"]]
    summary |= {name: tree[name].dataset.copy() if name in tree else None for name in _TABLES}
    return Fit(**summary, attrs=attrs)


def quality_of(fit: Fit) -> str:
    """How well the best parameters match, such as "R² = 0.9743, loss 4121.94"."""
    parts = [] if math.isnan(fit.r2) else [f"R² = {fit.r2:.4f}"]
    for name, symbol in (("mu", "μ"), ("nu", "ν")):
        if name in fit.exponents:
            slope, low, high = (fit.exponents[name + end] for end in ("", "_low", "_high"))
            parts.append(f"slope {symbol} = {slope:.3f} ({low:.3f} to {high:.3f})")
    if math.isnan(fit.log_likelihood):
        return ", ".join([*parts, f"loss {fit.loss:.6g}"])
    return ", ".join([*parts, f"log-likelihood {fit.log_likelihood:.2f}"])


def estimates_of(fit: Fit) -> dict[str, tuple[Any, tuple[Any, ...]]]:
    """The best value and interval of each parameter, and of any reproduction number."""
    found = {name: (value, fit.intervals[name]) for name, value in fit.best.items()}
    if not math.isnan(fit.reproduction_number):
        ends = fit.reproduction_number_low, fit.reproduction_number_high
        found.setdefault(R, (fit.reproduction_number, ends))
    return found


def parameter_table(fit: Fit, digits: int) -> Table:
    names, best, ends = map(list, zip(*parameter_rows(fit, digits), strict=True))
    for place, name in enumerate(names):
        if name not in (*fit.categorical, *fit.unidentified):
            value, ends_of = estimates_of(fit)[name]
            best[place] = Cell.of(best[place], Estimate(value, *ends_of))
    return Table("Parameters", {"Parameter": names}, {"Best": best, "95% interval": ends})


def parameter_rows(fit: Fit, digits: int) -> list[list[str]]:
    """Each fitted parameter's name, best value and interval, as text."""
    rows = []
    for name, (value, bounds) in estimates_of(fit).items():
        best, *ends = (value_text(each, digits) for each in (value, *bounds))
        interval = (
            "-" if "nan" in ends else (", " if name in fit.categorical else " to ").join(ends)
        )
        rows.append([name, "not identified" if name in fit.unidentified else best, interval])
    return rows
