"""The reproduction number as the summary gives it."""

import numpy as np
import pytest

import episweep
from episweep import simulate, summary
from episweep.analysis.ensembles.summary import Summary
from tests.kernels.compartments.models import in_groups, sir


def notes_of(found):
    return " ".join(note for table in Summary.tables(found) for note in table.notes)


def test_each_point_has_its_number_or_its_reason():
    cube = simulate(sir("ode", stages={"I": 3}), beta=[0.3, 0.6], gamma=[0, 0.1, 0.2], t_max=5)
    found = summary(cube)
    for name in ("reproduction_number", "reproduction_number_low", "reproduction_number_high"):
        np.testing.assert_array_equal(found[name], [[np.nan, 3, 1.5], [np.nan, 6, 3]])
    assert "no reproduction number: some cases never stop" in notes_of(found)
    assert summary(cube.sel(beta=0.6, gamma=0.1))["reproduction_number"] == 6
    lost = summary(cube.sel(beta=0.6, drop=True))
    assert lost["reproduction_number"].isnull().all() and "coordinate beta" in notes_of(lost)


def test_it_is_of_all_groups_and_before_any_change():
    changes = {"lockdown": {"parameter": "beta", "factor": [0.1, 0.5], "start": 0}}
    cube = simulate(in_groups("ode"), beta={"old": [0.1, 0]}, changes=changes, t_max=5)
    both = max(np.linalg.eigvals([[4, 0.5], [3, 1]])) / 2
    for found in (summary(cube), summary(cube.sel(group="old"))):
        numbers = found["reproduction_number"].transpose(..., "beta_old")
        np.testing.assert_allclose(numbers, [[both, 2]] * 2, rtol=1e-10)
    assert "before any change" in notes_of(found) and "all groups together" in notes_of(found)
    assert "reproduction_number" not in episweep.compare(cube, {"beta_old": 0})


def test_a_model_without_one_gives_the_reason():
    seasonal = sir("ode")
    seasonal["flows"]["infection"] += " * (1 + sin(t))"
    assert "depend on the time" in notes_of(summary(simulate(seasonal, t_max=5)))
    built_in = summary(simulate("sir-ode", beta=[0.1, 0.2], t_max=5))
    assert built_in["reproduction_number"].values.tolist() == [2, 4]

    @episweep.model(name="sir-ode", curves=["I"])
    def namesake(p, rng, times):
        return times

    found = summary(simulate(namesake, replicas=2, t_max=5))
    assert (
        found["reproduction_number"].isnull()
        and "no formula" in found["reproduction_reason"].item()
    )
    assert "reproduction" not in notes_of(found)


@pytest.mark.parametrize("kind", ["summary", "parameter"])
def test_a_model_keeps_the_name_for_something_of_its_own(kind):
    name = "reproduction_number"
    own = {"summaries": [name]} if kind == "summary" else {"summaries": ["other"]}
    values = {name: [7.0, 8.0]} if kind == "parameter" else {}
    parameters = dict.fromkeys(values, episweep.Parameter(float, 1))
    model = episweep.model(curves=[], parameters=parameters, name="own", **own)(lambda *_: 7)
    found = summary(simulate(model, replicas=2, **values))
    assert found[name].min() == 7 and "reproduction_reason" not in found
    assert own["summaries"][0] in Summary.tables(found)[0].figures
