"""The paper on networks, grids, dots and growth curves: figures 2 to 6, and New York's numbers."""

from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.growth.fitting import growth
from episweep.analysis.plots.panels.curves import curves
from episweep.analysis.plots.panels.degrees import degrees
from episweep.analysis.plots.panels.fits import growth as draw_growth
from episweep.analysis.plots.panels.snapshots import graph_growth, snapshot
from episweep.analysis.plots.style import caption
from episweep.analysis.readers.cases import read_cases
from episweep.kernels.models.network import barabasi_albert
from episweep.papers.table import Claim, beside
from episweep.papers.workspace import SEED, Workspace
from episweep.sweeps.running.simulate import simulate
from episweep.viewer.replay import replay

_THRESHOLD = 500  # new cases a day
_OFFSET = "The paper's numbers need a constant offset, which its logistic equation lacks."
_OTHER_COPY = "The paper's copy of the data is not available; ours is the COVID Tracking Project's."


def reproduce(workspace: Workspace) -> list[Claim]:
    ode = simulate("sir-ode", t_max=100, seed=SEED)
    with workspace.figure("network-02", "SIR equations: β = 0.3, γ = 0.05", panel=(7, 3.8)) as [ax]:
        curves(ode, ax=ax)
    _network(workspace)
    for number, model, title in ((4, "dots", "Moving dots"), (5, "grid", "SIR on a grid")):
        one = _one_outbreak(model)
        times = np.round(_peak_time(one) * np.array([0.25, 0.5, 1, 1.5]))
        frames = replay(one, times.clip(max=one["time"].values[-1]))
        workspace.stills(f"network-{number:02}", title, [("", frames)])
    return _new_york(workspace)


def _one_outbreak(model: str, **parameters: Any) -> xr.Dataset:
    """Runs in this process, since one picture is not worth starting an actor."""
    return simulate(model, replicas=1, seed=SEED, **parameters).isel(replica=0)


def _peak_time(one: xr.Dataset) -> float:
    return float(one["I"].idxmax("time"))


def _network(workspace: Workspace) -> None:
    one = _one_outbreak("network", N=150, initial=3, beta=0.1)  # few enough nodes to see each
    graph = barabasi_albert(10_000, 3, SEED)
    with workspace.figure("network-03", "Barabási–Albert networks, m = 3", 2, 2, (6, 3.8)) as axes:
        graph_growth(graph, 30, ax=axes[0])
        degrees(graph, m=3, ax=axes[1])
        snapshot(replay(one, [_peak_time(one)]), ax=axes[2])
        caption(curves(one, ax=axes[3]), "The outbreak on the left: 150 nodes, β = 0.1, γ = 0.1")


def _new_york(workspace: Workspace) -> list[Claim]:
    part = "Network figure 6 and New York's numbers"
    if (file := workspace.case_file("covidtracking_states_daily.csv", part, "network-06")) is None:
        return []
    cases = read_cases(file, region="NY", column="positive", end="2020-04-13")
    curve = growth(cases, curve="logistic", offset=True)
    (days, count), spans = curve.slowdown(_THRESHOLD), curve.slowdown_intervals(_THRESHOLD)
    with workspace.figure("network-06", "New York, to 13 April 2020", panel=(7.5, 4)) as [ax]:
        caption(draw_growth(curve, ax=ax), f"A logistic with an offset: R² = {curve.r2:.5f}")
    plain = growth(cases, curve="logistic")
    claims = [
        Claim("New York, R²", 0.9984, curve.r2, slack=0.00005, why=_OTHER_COPY, caveat=_OFFSET),
        Claim("New York, R² with no offset", 0.9984, plain.r2, slack=0.00005, caveat=_OFFSET),
        Claim("New York, days to slow", 18, days, spans[0], why=_OTHER_COPY, caveat=_OFFSET),
        Claim("New York, cases by then", 234_700, count, spans[1], why=_OTHER_COPY, caveat=_OFFSET),
    ]
    return beside("network-06", claims)
