"""The presets that declare a model in space. docs/guides/spatial-questions.md runs them in full."""

import tomllib

import pytest

import episweep
from episweep.sweeps.definitions.files import presets
from tests.docs.tables import ROOT

KEYS = {name: tomllib.loads(path.read_text("utf-8")) for name, path in presets().items()}
IN_SPACE = [name for name, keys in KEYS.items() if "space" in keys["model"]]


@pytest.mark.system
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IN_SPACE)
def test_it_spreads_without_a_warning_and_counts_its_cases(name):
    keys = KEYS[name]
    values = {k: list(v.values()) if type(v) is dict else v for k, v in keys["parameters"].items()}
    cube = episweep.simulate(keys["model"], replicas=2, t_max=20, seed=1, **values)
    assert cube["infection"].max() > 0
    assert (cube["C"] - cube["infection"] == cube["I"].isel(time=0)).all()


def test_the_search_for_the_critical_temperature_has_the_presets_rule():
    searched = tomllib.loads((ROOT / "examples/ising_vacancies.toml").read_text("utf-8"))["model"]
    assert searched | {"t_max": 0} == KEYS["ising-vacancies"]["model"] | {"t_max": 0}
