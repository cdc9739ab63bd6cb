"""The appendix in which binomial numbers of infections tend to Poisson's law."""

import numpy as np
from scipy import stats

from episweep.analysis.plots.colours import MARKERS, PALETTE
from episweep.analysis.plots.style import add_legend, caption
from episweep.papers.table import Claim
from episweep.papers.workspace import Workspace

_MEAN = 2
_POOLS = [4, 10, 1000]
_LIMIT = "The law is a limit, and one seed in twenty misses a 95% interval."


def reproduce(workspace: Workspace) -> list[Claim]:
    replicas = 4000 if workspace.quick else 40_000
    parameters = {"R0": _MEAN, "initial": 1, "pool": _POOLS}
    cube = workspace.sweep(
        "branching", model="branching", replicas=replicas, t_max=1, parameters=parameters
    )
    offspring, counts = cube["I"].sel(time=1), np.arange(9)
    with workspace.figure("poisson-limit", "From binomial to Poisson", panel=(7.5, 4)) as [ax]:
        ax.bar(counts, stats.poisson.pmf(counts, _MEAN), color="0.88", label="Poisson, mean 2")
        for k, pool in enumerate(_POOLS):
            shares = (offspring.sel(pool=pool).values[:, None] == counts).mean(axis=0)
            half = np.minimum(1.96 * np.sqrt(shares * (1 - shares) / replicas), shares)
            along, text = counts + 0.22 * (k - 1), f"pool of {pool}"
            ax.errorbar(along, shares, half, fmt=MARKERS[k], ms=4, color=PALETTE[k], label=text)
        ax.set(xlabel="people infected by one case", ylabel="share of cases", xticks=counts)
        caption(ax, f"{replicas:,} simulated cases each, with 95% intervals")
        add_legend(ax)
    barren = stats.binomtest(int((offspring.sel(pool=_POOLS[-1]) == 0).sum()), replicas)
    low, high = barren.proportion_ci()
    name, ours = "no infection, exp(−2)", barren.statistic
    return [Claim(name, np.exp(-_MEAN), ours, (low, high), why=_LIMIT, figure="poisson-limit")]
