"""The Ising-SIR paper: figures 1 to 10, and the exponents that it reads from them."""

import math

import numpy as np
import xarray as xr

from episweep.analysis.exponents.slopes import SLOPES
from episweep.analysis.indexing.status import Status
from episweep.analysis.plots.panels.curves import curves, root
from episweep.analysis.plots.panels.slopes import limit
from episweep.analysis.plots.style import add_legend, caption
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.papers.table import Claim, Published, beside
from episweep.papers.workspace import Workspace
from episweep.sweeps.running.analyses import exponents, summary
from episweep.viewer.replay import replay

_TURMOILS = [round(0.1 * k, 1) for k in range(1, 11)]
_CONTACT, _AIRBORNE = (20, 60), (5, 15)  # windows after the transient, before saturation
_PUBLISHED_MU: dict[float, Published] = {0.1: 2, 0.2: 2, 0.4: (1, 2), 0.7: 1, 0.9: 1}
_BY_EYE = (
    "The paper compares with lines drawn by eye. Ours is a fitted slope: an effective exponent "
    "of its window, which the lattice's size cuts short."
)
_PEAK_TIME = (
    "The paper says that the time of the peak does not vary significantly with T. Ours is earliest "
    "in the middle of the range, though it varies far less than the height."
)
_EXTRAPOLATED = "Ours is the limit at long times, on a far larger lattice than the paper's."


def reproduce(workspace: Workspace) -> list[Claim]:
    contact, airborne = (
        workspace.sweep(
            model,
            model=model,
            replicas=50 if workspace.quick else 200,
            t_max=300,
            parameters={"L": 200, "D": 3, "T": _TURMOILS},
        )
        for model in ("ising-contact", "ising-airborne")
    )
    for cube, name, (stills, one, one_c, mean, mean_c) in (
        (contact, "Contact", (1, 2, 3, 7, 8)),
        (airborne, "Airborne", (4, 5, 6, 9, 10)),
    ):
        is_contact, runs = cube is contact, cube.isel(replica=_took_off(cube).argmax("replica"))
        times = [15, 30, 60, 90] if is_contact else [2, 5, 15, 40]
        rows = [(f"T = {T}", replay(runs.sel(T=T), times)) for T in _PUBLISHED_MU]
        workspace.stills(f"ising-{stills:02}", f"{name} spread, D = 3", rows)
        runs = runs.drop_vars("replica")
        single, many = f"{name} spread: single runs", f"{name} spread: {cube.sizes['replica']} runs"
        _compartments(workspace, one, single, runs, with_root=is_contact)
        if is_contact:  # how many die at once is luck, and would disorder the plateaus
            cube = cube.assign(status=cube["status"].where(_took_off(cube), Status.SKIPPED))
            many = f"{name} spread: those of {cube.sizes['replica']} runs that take off"
        _compartments(workspace, mean, many, cube, with_root=is_contact)
        _totals(workspace, one_c, single, runs, "The first replica that takes off")
        _totals(workspace, mean_c, many, cube, "Mean")
    by_contact, by_air = exponents(contact, _CONTACT), exponents(airborne.sel(T=[0.1]), _AIRBORNE)
    mus = [_claim("contact slope μ", by_contact, "mu", T, mu) for T, mu in _PUBLISHED_MU.items()]
    nus = [_claim("contact slope ν", by_contact, "nu", T, 2) for T in _PUBLISHED_MU]
    return [
        *beside("ising-07", mus),
        *beside("ising-08", nus),
        *beside("ising-07", _peak_claims(contact)),
        *beside("ising-10", [_claim("airborne slope ν", by_air, "nu", 0.1, (2, math.inf))]),
        *beside("ising-limits", _limits(workspace)),
    ]


def _limits(workspace: Workspace) -> list[Claim]:
    """The exponents on a lattice large enough to show where the paper's slopes are heading."""
    turmoils = [0.4] if workspace.quick else [0.4, 0.7]
    cube = workspace.sweep(
        "ising-limits",
        model="ising-contact",
        replicas=30 if workspace.quick else 100,
        t_max=362 if workspace.quick else 724,
        record_at={"per_doubling": 4},
        record=["I", "C"],
        parameters={"L": 1600 if workspace.quick else 3000, "D": 3, "T": turmoils},
    )
    with workspace.figure("ising-limits", "Contact spread at long times", 1, 2, (6.4, 3.6)) as axes:
        for ax, curve in zip(axes, "IC", strict=True):
            limit(cube, curve, ax=ax)
    fit = exponents(cube, local=False)
    return [
        _claim(f"contact {SLOPES[name].symbol}∞", fit, f"{name}_limit", T, published, _EXTRAPOLATED)
        for T in turmoils
        for name, published in (("mu", _PUBLISHED_MU[T]), ("nu", 2))
    ]


def _took_off(cube: xr.Dataset) -> xr.DataArray:
    """A third of contact runs die at once."""
    return cube["C"].sel(time=_CONTACT[1], drop=True) > 100


def _compartments(
    workspace: Workspace, number: int, title: str, cube: xr.Dataset, with_root: bool
) -> None:
    shape = (2, 2) if with_root else (1, 3)
    with workspace.figure(f"ising-{number:02}", title, *shape, panel=(4.8, 3.4)) as axes:
        for ax, name in zip(axes, "SIR", strict=False):
            curves(cube, name, ax=ax, legend=ax is axes[-1])
            if not with_root:  # airborne epidemics are mostly over within a few steps
                ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        if with_root:
            ax, t = root(cube, until=_CONTACT[1], ax=axes[-1]), np.linspace(0, _CONTACT[1], 200)
            ends = [np.asarray(line.get_ydata())[-1] for line in ax.lines]
            ax.plot(t, 1.04 * ends[0] * t / t[-1], "k--", lw=1, label="$I \\sim t^2$")
            ax.plot(t, ends[-2] * np.sqrt(t / t[-1]), "k:", lw=1.3, label="$I \\sim t$")
            ax.legend().remove()  # it is taller than one panel, so it goes beside them all
            key = ax.get_legend_handles_labels()
            ax.figure.legend(*key, loc="outside right center", frameon=False)


def _totals(workspace: Workspace, number: int, title: str, cube: xr.Dataset, what: str) -> None:
    with workspace.figure(f"ising-{number:02}", title, panel=(7, 4.2)) as [ax]:
        curves(cube, "C", ax=ax)
        t = np.array([3, 60])
        ax.plot(t, 0.2 * t**2, "k--", lw=1, label="slope 2")
        ax.set(xlim=(1, 300), ylim=(0.8, 6e4), xscale="log", yscale="log")
        tidy_ticks(ax)
        caption(ax, what)
        add_legend(ax)


def _peak_claims(contact: xr.Dataset) -> list[Claim]:
    """Compare major outbreaks' peaks at the ends of the paper's range of T and its middle."""
    found = summary(contact)

    def ratio(name: str, *turmoils: float) -> tuple[float, tuple[float, float]]:
        values, highs = (found[name + end].sel(T=list(turmoils)).values for end in ("", "_high"))
        factor = np.exp(np.hypot(*(highs / values - 1)))
        return (ours := values[0] / values[1]), (ours / factor, ours * factor)

    claims = [
        Claim("contact peak, T = 0.1 over 0.9", (1, math.inf), *ratio("major_peak", 0.1, 0.9))
    ]
    for T in (0.1, 0.9):
        name, time = f"contact peak time, T = {T} over 0.4", ratio("major_peak_time", T, 0.4)
        claims.append(Claim(name, 1, *time, why=_PEAK_TIME, is_rough=True))
    return claims


def _claim(
    label: str, fit: xr.Dataset, name: str, T: float, published: Published, why: str = _BY_EYE
) -> Claim:
    is_rough = name.startswith("nu") and published == 2
    ours, low, high = (fit[name + end].sel(T=T).item() for end in ("", "_low", "_high"))
    return Claim(f"{label}, T = {T}", published, ours, (low, high), why=why, is_rough=is_rough)
