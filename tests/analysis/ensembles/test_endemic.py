"""The endemic level, against the exact quasi-stationary law of a small SIS."""

import numpy as np
import pytest
from scipy.linalg import eig

import episweep
from episweep import Parameter
from episweep.analysis.indexing.declarations import is_renewed
from tests.analysis.exponents.known import covers


def sis(first=1, method="exact", **changes):
    return {
        "name": "sis",
        "method": method,
        "parameters": {"R0": 2.0, "N": 20},
        "population": "N",
        "initial": {"S": f"N - {first}", "I": first},
        "flows": {"infection": "S -> I : R0 * S * I / N", "recovery": "I -> S : I"},
    } | changes


def exact_level(N, R0):
    """From the leading left eigenvector of the generator without the empty state."""
    cases = np.arange(1.0, N + 1)
    up = R0 * cases * (N - cases) / N
    generator = np.diag(-up - cases) + np.diag(up[:-1], 1) + np.diag(cases[1:], -1)
    values, vectors = eig(generator.T)
    law = abs(vectors[:, values.real.argmax()])
    return law @ cases / law.sum() / N


def level_of(model, **run):
    return episweep.summary(episweep.simulate(model, **({"seed": 1} | run)))


def test_it_covers_the_exact_level_and_not_that_of_another_rate():
    found = level_of(sis(), t_max=30, replicas=2000)
    assert covers(found, "endemic_level", exact_level(20, 2))
    assert found["endemic_level_high"] - found["endemic_level_low"] <= 2 * 0.009
    assert not covers(found, "endemic_level", exact_level(20, 2.1))
    assert not covers(found, "endemic_level", 1 - 1 / 2)  # which the equations give
    assert 0 < found["endemic_start"] < 30


@pytest.mark.trial
@pytest.mark.parametrize(("N", "R0", "first", "t_max"), [(20, 2, 1, 30), (50, 1.5, 5, 50)])
def test_coverage(N, R0, first, t_max):
    run = {"N": N, "R0": R0, "t_max": t_max, "replicas": 2000}
    found = [level_of(sis(first), **run, seed=seed) for seed in range(300_000, 300_200)]
    covered = sum(bool(covers(each, "endemic_level", exact_level(N, R0))) for each in found)
    widths = np.array([each["endemic_level_high"] - each["endemic_level"] for each in found])
    print(
        f"N = {N}: covered {covered} of 200, ±{np.nanmedian(widths):.2g} to {np.nanmax(widths):.2g}"
    )
    assert 180 <= covered <= 198
    assert (widths <= 0.009).mean() >= 0.98


def test_a_level_that_still_changes_is_refused():
    found = level_of(sis(5), N=1000, t_max=8, record_every=0.25, replicas=200)
    assert found["endemic_level"].isnull() and "raise t_max" in found["endemic_reason"].item()
    halt = {"halt": {"parameter": "R0", "factor": 0.7, "start": 90}}
    late = level_of(sis(500), N=1000, t_max=100, replicas=20, changes=halt)
    assert late["endemic_level"].isnull()


def test_equations_reach_their_fixed_point():
    found = level_of(sis(method="ode"), N=1000, R0=[0.5, 4], t_max=200)
    assert found["endemic_level"].values == pytest.approx([np.nan, 0.75], abs=1e-4, nan_ok=True)


def test_a_replica_lives_while_its_cases_are_latent():
    flows = {"infection": "S -> E : R0 * S * I / N", "onset": "E -> I : E / 4", "end": "I -> S : I"}
    model = sis(initial={"S": "N - 5", "E": 0, "I": 5}, flows=flows)
    cube = episweep.simulate(model, R0=3, t_max=200, replicas=500, seed=1).sel(time=slice(60, None))
    lives = cube["E"] + cube["I"] > 0
    assert ((cube["I"] == 0) & lives).mean() > 0.03  # so that it matters
    found = level_of(model, R0=3, t_max=200, replicas=500)
    assert found["endemic_level"] == pytest.approx(
        cube["I"].where(lives).mean().item() / 20, abs=0.002
    )


def test_each_group_has_its_share_of_its_own_people():
    model = sis(method="ode", groups=["few", "many"], parameters={"R0": [2, 4], "N": [100, 900]})
    cube = episweep.simulate(model, t_max=200)
    assert episweep.summary(cube)["endemic_level"] == pytest.approx(0.725, abs=1e-4)
    assert episweep.summary(cube.sel(group="few"))["endemic_level"] == pytest.approx(0.5, abs=1e-4)


def test_models_that_burn_out_have_none():
    assert "endemic_level" not in level_of("branching", R0=0.9, replicas=20)

    @episweep.model(parameters={"R0": Parameter(float, 0.8)}, curves=["I"], t_max=60)
    def fizzling(p, rng, times):
        cases = [3]
        for _ in times[1:]:
            cases.append(rng.poisson(p.R0 * cases[-1]))
        return cases

    # Its last survivors do have a steady number of cases.
    assert level_of(fizzling, replicas=4000)["endemic_level"].isnull()


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        (["S -> I", "I -> R"], False),
        (["S -> I", "I -> R", "S -> V", "V -> S"], False),
        (["S -> I", "I -> R", "I | V -> V | I"], False),
        (["S -> I", "I -> R", "R -> S"], True),
        (["S + I -> 2 I", "I -> R", " -> S"], True),
        (["I | S -> I | I", "I -> V", "V -> S"], True),
    ],
)
def test_the_flows_tell_whether_cases_are_renewed(flows, expected):
    named = {f"flow{k}": f"{flow} : 1" for k, flow in enumerate(flows)}
    assert is_renewed({"initial": dict.fromkeys("SIRV", 1), "flows": named}) == expected


def test_scenarios_are_compared_in_it():
    cube = episweep.simulate(sis(100), N=400, R0=[2, 4], t_max=40, replicas=40, seed=1, paired=True)
    found = episweep.compare(cube, {"R0": 2}).sel(R0=4)
    assert covers(found, "endemic_level", exact_level(400, 4) - exact_level(400, 2))
