"""Every built-in model through the whole platform, on the real, shared Ray."""

import networkx as nx
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.kernels.registry import model_names
from tests.sweeps.small import fill

SMALL = {
    "ising-contact": {"L": 10, "T": [0.3, 1]},
    "ising-airborne": {"L": 10, "D": [2, 3]},
    "brownian": {"δ": [0, 8], "N": [20, 70], "τ": [0.5, 1], "v": [0.5, 1], "initial": 3},
    "network": {"N": 200, "graph": ["fresh", "shared"], "immunity": [True, False], "J": [0, 2]},
    "grid": {"L": 12, "rule": ["linear", "independent"], "neighbours": [4, 8]},
    "dots": {"mortality": [0, 0.5]},
    "sir-ode": {"β": [0.3, 0.6]},
    "branching": {"R0": [0.8, 2]},
    "chain-binomial": {"dt": [1, 0.25]},
}


@pytest.mark.system
@pytest.mark.parametrize("model", model_names())
def test_a_sweep_on_ray_equals_simulate(model, shared_ray, tmp_path):
    keys = {"model": model, "replicas": 1 if model == "sir-ode" else 4, "t_max": 6, "seed": 3}
    cube = episweep.run(
        keys | {"parameters": SMALL[model]}, out=tmp_path, workers=1, tracking=False
    )
    xr.testing.assert_equal(cube, episweep.simulate(**keys, **SMALL[model]))
    assert {"I", "C", "final_size", "peak", "peak_time", "ended"} <= set(cube)
    assert cube["time"].values[[0, -1]].tolist() == [0, 6]


def test_a_deterministic_model_runs_one_replica_and_says_so():
    with pytest.warns(EpisweepWarning, match="deterministic, so it runs one replica, not 5"):
        assert episweep.simulate("sir-ode", replicas=5).sizes["replica"] == 1


def test_a_text_axis_grows_by_a_longer_label(tmp_path):
    keys = {"model": "grid", "t_max": 5, "seed": 1}
    for rule in (["linear"], ["independent"]):
        fill(keys | {"parameters": {"L": 9, "rule": rule}}, tmp_path / "c.zarr")
    whole = episweep.simulate(**keys, L=9, rule=["linear", "independent"])
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "c.zarr", consolidated=False), whole)


def test_a_users_graph_travels_and_is_part_of_the_cubes_identity(shared_ray, tmp_path):
    graph = nx.relabel_nodes(nx.wheel_graph(30), lambda node: f"person {node}")
    edges = tmp_path / "edges.csv"
    edges.write_text("source,target\n" + "".join(f"{a},{b}\n" for a, b in graph.edges))
    file = tmp_path / "own.toml"
    file.write_text('model = "network"\nreplicas = 5\nseed = 1\nparameters.graph = "edges.csv"')
    cube = episweep.run(file, out=tmp_path, workers=1, tracking=False)
    xr.testing.assert_equal(cube, episweep.simulate("network", graph=graph, replicas=5, seed=1))
    assert (cube["S"] + cube["I"] + cube["R"] == 30).all()

    edges.write_text(edges.read_text() + "person 2,person 9\n")
    with pytest.raises(EpisweepError, match=r"graph was graph-\w+ and is now graph-"):
        episweep.run(file, out=tmp_path, tracking=False)


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        ("grid", {"gamma": [0.5, 1.5]}, "gamma = 1.5 is not allowed"),
        ("chain-binomial", {"N": [100, 5], "initial": 10}, "At N=5: initial = 10"),
        ("network", {"N": 20, "m": [3, 20]}, "At m=20: m = 20"),
        ("brownian", {"N": [70, 5000]}, "At N=5000: "),
    ],
)
def test_an_impossible_point_is_refused_before_any_work(tmp_path, model, parameters, message):
    with pytest.raises(EpisweepError, match=message):
        episweep.run({"model": model, "parameters": parameters}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
