"""The search against the whole grid of 21 × 21 lockdowns, and against chance.

Each seed gives a search, and a grid of 100 replicas a point. All grids together are the reference.
The method was settled on seeds below 100.
"""

from functools import cache

import numpy as np
import pytest
import xarray as xr

from episweep.analysis.interface.estimates import Z
from episweep.analysis.optima import Optima
from tests.sweeps.searches.optimum.local import BOTH, lockdown, searched
from tests.sweeps.small import expected

SEEDS, REPLICAS = range(1001, 1101), 100
LIMIT = 0.2

pytestmark = pytest.mark.trial


@cache
def grids(initial):
    """The mean peak by seed and point, and the half-width of one grid's 95% interval."""
    means, variances = [], []
    for seed in SEEDS:
        peaks = expected(lockdown(initial=initial, seed=seed, replicas=REPLICAS))["peak"]
        means.append(peaks.mean("replica"))
        variances.append(peaks.var("replica", ddof=1))
    noise = Z * np.sqrt(xr.concat(variances, "seed").mean("seed") / REPLICAS)
    return xr.concat(means, "seed").assign_coords(seed=list(SEEDS)), noise


def searches(initial, **table):
    found = []
    for seed in SEEDS:
        sweep = lockdown(table | {"over": BOTH}, initial=initial, seed=seed, replicas=REPLICAS)
        cube, _ = searched(sweep)
        found.append(Optima(cube).compute())
        assert found[-1]["simulations"] == (cube["status"] == 1).sum()
    found = xr.concat(found, "seed").assign_coords(seed=list(SEEDS))
    print(f"\nruns: {found['simulations'].mean():.0f}, at most {found['simulations'].max():.0f}")
    assert found["simulations"].max() <= 21 * 21 * REPLICAS / 5
    return found


def least(values):
    return {name: values[name][k] for name, k in values.argmin(BOTH).items()}


def at(values, choice):
    return values.sel({name: choice[name].reset_coords(drop=True) for name in BOTH})


def share(name, marks):
    print(f"{name}: {int(marks.sum())} of {marks.size}")
    return float(marks.mean())


def covering(found, truth, best):
    held = [(found[f"{n}_low"] <= best[n]) & (best[n] <= found[f"{n}_high"]) for n in BOTH]
    for name in BOTH:
        print(
            f"median range of {name}: {(found[f'{name}_high'] - found[f'{name}_low']).median():g}"
        )
    true_peak = at(truth, found)
    covers = (found["peak_low"] <= true_peak) & (true_peak <= found["peak_high"])
    return share("range holds the optimum", held[0] & held[1]), share("interval holds", covers)


@pytest.mark.parametrize("initial", [10, 2])
def test_it_finds_the_grids_optimum_with_a_fifth_of_the_simulations(initial):
    """From two cases, many outbreaks die out, and the peaks are far from normal."""
    means, noise = grids(initial)
    truth, found = means.mean("seed"), searches(initial, minimise="peak")
    best, rng = least(truth), np.random.default_rng(0)
    is_inside = all(truth[name].min() < best[name] < truth[name].max() for name in BOTH)
    assert is_inside or initial == 2
    noise = float(at(noise, best))
    print(f"optimum {float(truth.min()):.4f} ± {noise:.4f} at", *map(float, best.values()))
    share("points within the noise", truth <= truth.min() + noise)

    # Random search spends the same simulations on whole points.
    order = means.copy(data=[rng.permutation(441).reshape(21, 21) for _ in SEEDS])
    drawn = means.where(order < np.ceil(found["simulations"] / REPLICAS))
    regrets = {
        name: at(truth, choice) - truth.min()
        for name, choice in {"search": found, "grid": least(means), "random": least(drawn)}.items()
    }
    within = {name: share(f"{name} within noise", each <= noise) for name, each in regrets.items()}
    print({name: f"{float(each.mean()):.5f}" for name, each in regrets.items()})
    assert within["search"] >= 0.9 and regrets["search"].mean() < regrets["random"].mean() / 2
    assert min(covering(found, truth, best)) >= 0.9  # 95% less 2.3 standard errors


def test_the_mildest_lockdown_that_keeps_the_peak_below_a_limit():
    truth = grids(10)[0].mean("seed")
    objective = "lockdown_factor + lockdown_start / 1000"  # of equally mild ones, the latest
    found = searches(10, maximise=objective, constraints=[f"peak <= {LIMIT}"])
    value = (truth["lockdown_factor"] + truth["lockdown_start"] / 1000).where(truth <= LIMIT)
    best, keeps = least(-value), at(truth, found) <= LIMIT
    print("optimum at", *map(float, best.values()), "with the peak", float(at(truth, best)))
    share("exactly the optimum", at(value, found) == value.max())
    share("the optimum's factor", found["lockdown_factor"] == best["lockdown_factor"])
    share("called kept", found["constraints"] == "kept")
    assert share("truly kept", keeps) >= 0.9
    assert share("wrongly called kept", (found["constraints"] == "kept") & ~keeps) <= 0.05
    assert min(covering(found, truth, best)) >= 0.9
