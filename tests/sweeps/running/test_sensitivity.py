import re

import numpy as np
import pytest

import episweep
from episweep import EpisweepError, Parameter
from episweep.analysis.ensembles.sobol import Sensitivity
from tests.released.results import assert_json_promised, assert_promised, promised_in
from tests.sweeps.small import expected, planned

A, B = 7, 0.1
V1, V2, V13 = (1 + B * np.pi**4 / 5) ** 2 / 2, A**2 / 8, 8 * B**2 * np.pi**8 / 225
VARIANCE = V1 + V2 + V13
EXACT = {
    "first": np.array([V1, V2, 0, 0]) / VARIANCE,
    "total": np.array([V1 + V13, V2, V13, 0]) / VARIANCE,
}
NAMES = ["x1", "x2", "x3", "dummy"]


def indices_of(cube, quantity=None):
    return Sensitivity(cube, quantity).compute()


@episweep.model(
    parameters={name: Parameter(float, 0) for name in [*NAMES, "sigma"]} | {"k": Parameter(int, 0)},
    curves=[],
    summaries=["y"],
    t_max=1,
)
def ishigami(p, rng, times):
    return np.sin(p.x1) * (1 + B * p.x3**4) + A * np.sin(p.x2) ** 2 + p.k + p.sigma * rng.normal()


def definition(sigma, samples=1024, parameters=None, **keys):
    ranges = parameters or {name: {"low": -np.pi, "high": np.pi} for name in NAMES}
    table = {"quantity": "y", "samples": samples}
    return {
        "model": ishigami,
        "seed": 1,
        "replicas": 2,
        "sensitivity": table,
        "parameters": ranges | {"sigma": sigma},
    } | keys


def holds(indices, kind, exact):
    return (
        (indices[f"{kind}_low"] <= exact + 1e-12) & (exact - 1e-12 <= indices[f"{kind}_high"])
    ).all()


@pytest.mark.parametrize("sigma", [0, 3])
def test_ishigami_indices_match_their_closed_forms(sigma):
    cube = expected(definition(sigma))
    indices = indices_of(cube)
    assert indices["parameter"].values.tolist() == NAMES
    for kind, exact in EXACT.items():
        assert holds(indices, kind, exact)
        assert (indices[f"{kind}_high"] - indices[f"{kind}_low"]).max() < 0.25
        assert abs(indices[kind].sel(parameter="dummy")) < 0.05
    assert holds(indices, "noise", sigma**2 / (VARIANCE + sigma**2))

    # Taken for exact, the same means pass their noise off as interaction.
    cube["y"][:] = cube["y"].mean("replica").values[:, np.newaxis]
    assert holds(indices_of(cube), "total", EXACT["total"]) == (sigma == 0)


def test_whole_numbers_whose_points_coincide_are_handled():
    ranges = {"k": {"low": 0, "high": 2}, "dummy": {"low": 0, "high": 1}}
    indices = indices_of(expected(definition(1, parameters=ranges)))
    assert holds(indices, "first", np.array([1, 0]))
    assert holds(indices, "total", np.array([1, 0]))
    assert holds(indices, "noise", 1 / (1 + 2 / 3))


def test_pure_noise_has_no_indices():
    with pytest.raises(EpisweepError, match="Not estimable"):
        indices_of(expected(definition(1, 64, {"dummy": {"low": 0, "high": 1}})))


def test_indices_of_what_is_no_summary_are_refused():
    with pytest.raises(EpisweepError, match="Unknown summary 'yy'"):
        indices_of(expected(definition(1, 16)), "yy")


def test_more_samples_extend_the_cube(shared_ray, tmp_path):
    for samples in (16, 32):
        indices = episweep.sensitivity(
            definition(0.5, samples), out=tmp_path, workers=1, tracking=False
        )
    cube = episweep.open_cube(tmp_path / "ishigami.zarr")
    assert cube.equals(expected(definition(0.5, 32)))
    assert indices.equals(indices_of(cube))
    promised = promised_in("promised_results.txt")
    assert_promised(
        {f"result sensitivity {name}" for name in indices},
        {line for line in promised if line.startswith("result sensitivity ")},
    )


@pytest.mark.system
def test_the_preset_logs_its_indices_and_their_chart(shared_ray, cli, tmp_path):
    found = cli(
        "sensitivity",
        "brownian-sensitivity",
        "--set=sensitivity.samples=32",
        "--workers=2",
        "--json",
    ).json
    assert_json_promised("sensitivity", found)
    assert list(found["parameters"]) == ["delta", "N", "tau", "v"]
    assert found["parameters"]["N"]["total"] > found["parameters"]["delta"]["total"]

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{tmp_path}/results/mlflow.db")
    experiment = client.get_experiment_by_name("brownian-sensitivity").experiment_id
    [parent] = client.search_runs([experiment], "attributes.run_name = 'brownian-sensitivity'")
    assert parent.data.metrics["total_N"] == found["parameters"]["N"]["total"]
    assert parent.data.metrics["noise_high"] == found["noise_high"]
    assert [*tmp_path.rglob("sensitivity.png")]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"samples": 100}, "a power of two, such as 128"),
        ({"replicas": 1}, "replicas = 2 or more"),
        ({"paired": True}, "drop paired"),
        ({"parameters": {"x1": 1}}, "[sensitivity] needs a parameter given as"),
        ({"parameters": {"x1": [1, 2], "x2": {"low": 0, "high": 1}}}, "Fix x1"),
        ({"sensitivity": {"quantity": "I"}}, "Unknown summary 'I'"),
    ],
)
def test_a_mistake_is_refused_by_name(keys, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        planned(definition(1, **keys))
