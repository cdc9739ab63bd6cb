"""What a collapse comes to in words, and what the names in its tables mean."""

import xarray as xr

from episweep.analysis.exponents.classes import DIRECTED, DYNAMICAL, MEAN_FIELD
from episweep.analysis.interface.answers import Answer, Wording, listing
from episweep.analysis.thresholds.answers import TERMS as OF_THRESHOLDS, lacking, without_threshold

_DISTANCE = "where Δ is the distance from the threshold"
_OF_QUANTITIES = {
    ("nu_perp", "ν⊥"): f"the exponent of the correlation length, which is ~ Δ^−ν⊥, {_DISTANCE}",
    ("nu_parallel", "ν∥"): f"the exponent of the correlation time, which is ~ Δ^−ν∥, {_DISTANCE}",
    ("fractal_dimension", "d_f"): "the fractal dimension: at the threshold, cases grow as size^d_f",
    ("size_exponent", "τ"): "the exponent of sizes: at the threshold, P(size s) ~ s^(1−τ)",
    ("order_exponent", "β"): f"the exponent of the order parameter, which is ~ Δ^β, {_DISTANCE}",
}
CLASSES = {
    DIRECTED: "the universality class of epidemics in which people can be infected again",
    DYNAMICAL: "the universality class of epidemics that leave people immune",
    MEAN_FIELD: "the universality class of well-mixed populations, where space plays no part",
}
TERMS = (
    {name: meaning for names, meaning in _OF_QUANTITIES.items() for name in names}
    | OF_THRESHOLDS
    | CLASSES
    | {
        "collapsed": "the data that were scaled so that they fall onto one curve",
        "over": "the sizes or times that the collapse holds for",
        "χ²/dof": "the collapse's misfit per degree of freedom: near 1 if only noise is left",
        "symbol": "the critical exponent",
        "measured": "the exponent from the collapse, with its 95% interval",
        "class": "the known universality classes that the exponents do not exclude",
        "✗": "marks a class's exponent that lies over 3 standard errors from the measured one",
    }
)
_MOST_EXPONENTS = 3


def scaling_answer(result: xr.Dataset, symbols: dict[str, str]) -> Answer:
    """`symbols` are those of the exponents, by name."""
    say = Wording(result, "scans")
    if not len(places := say.known("threshold")):
        return without_threshold(say)
    first = say.across(f"the threshold of {result.attrs['parameter']}", "threshold")
    trust = [*lacking(say), *say.remarks("reason", "note", places=places)]
    if not say.varied:
        known = [name for name in symbols if len(say.known(name))][:_MOST_EXPONENTS]
        exponents = say.equations({name: symbols[name] for name in known}, 0)
        first += f", with {exponents}" if exponents else ""
        say.trust += _of_collapse(say)
    classes = set(say.columns["remaining"][places])
    if classes == {""}:
        second = "no universality class can be named"
    elif len(classes) > 1:
        second = "the universality classes that the exponents allow differ between the scans"
    else:
        second = f"the exponents agree with {listing(classes.pop().split(', '))}"
        if len(excluded := set(say.columns["excluded"][places])) == 1 and excluded != {""}:
            second += f", and exclude {listing(excluded.pop().split(', '))}"
        say.trust.append("A class that agrees is not proved: it is only not excluded.")
    return say.answer(first, second, trust=trust)


def _of_collapse(say: Wording) -> list[str]:
    if not (row := say.row(0))["collapsed"]:
        return []
    span = f"{scale_of(say.result, row['collapsed'])} = {row['collapse_start']:g}"
    return [
        f"The collapse of the {row['collapsed']} holds from {span} to {row['collapse_end']:g}, "
        f"with χ²/dof = {row['quality']:.2f}. That is near 1 if only noise is left."
    ]


def scale_of(result: xr.Dataset, collapsed: str) -> str:
    """What the curves of a collapse differ in."""
    return "t" if collapsed in ("spreading", "decay") else result.attrs["size"]
