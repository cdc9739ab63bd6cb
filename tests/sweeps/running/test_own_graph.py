"""A declared model on a user's graph: where the graph comes from, and what its weights do."""

import json
import shutil
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import episweep
from episweep.errors import EpisweepError
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.jobs.bundle import Bundle
from tests.kernels.harness import Disagreement, assert_exact_law
from tests.sweeps.fits.local import between, fit_here, posed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIR = {
    "name": "sir",
    "parameters": {"beta": 0.2},
    "initial": {"S": "rest", "I": 1, "R": 0},
    "flows": {"infection": "S -> I : beta * mix(I)", "recovery": "I -> R : 1"},
    "outputs": {"C": "N - S"},
}
STAR = nx.Graph([("hub", f"leaf{k}", {"weight": w}) for k, w in enumerate([0.5, 2.0, 15.0])])
CLUB = nx.karate_club_graph()


def on(**space):
    return SIR | {"space": {"kind": "file", **space}}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """The model, the sweeps and the current folder are in three places."""
    for folder in ("models", "sweeps", "here"):
        (tmp_path / "project" / folder).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project/here")
    nx.to_pandas_edgelist(STAR).to_csv("../models/star.csv", index=False)
    nx.to_pandas_edgelist(CLUB).to_csv("../sweeps/club.csv", index=False)
    tables = [f"{t}.{k} = {json.dumps(v)}" for t in list(SIR)[1:] for k, v in SIR[t].items()]
    space = 'space = { kind = "file", path = "star.csv:weight" }'
    Path("../models/sir.toml").write_text("\n".join([space, *tables]))


def sweep_file(text=""):
    (path := Path("../sweeps/sweep.toml")).write_text(
        f'model = "../models/sir.toml"\nseed = 1\n{text}'
    )
    return str(path)


def sizes_in(plan):
    labels = (point.get("graph") for point in plan.layout.every_point())
    return [
        plan.graphs[label or plan.layout.identity.parameters["graph"]].nodes for label in labels
    ]


def final_sizes(model, **parameters):
    runs = episweep.simulate(
        model, replicas=10_000, t_max=40, record_every=40, seed=1, **parameters
    )
    return runs["C"][:, -1].values.astype(int)


def law_of_final_size(graph, beta):
    """From a random node, by following every course of the Markov chain."""
    law, weights = np.zeros(len(graph) + 1), nx.to_numpy_array(graph)

    def follow(ill, well, chance):
        if not ill:
            law[len(graph) - len(well)] += chance
            return
        rates = {node: beta * weights[node, list(ill)].sum() for node in well}
        chance /= len(ill) + sum(rates.values())
        for node in ill:
            follow(ill - {node}, well, chance)
        for node in well:
            follow(ill | {node}, well - {node}, chance * rates[node])

    for first in (nodes := set(range(len(graph)))):
        follow({first}, nodes - {first}, 1 / len(graph))
    return law


@pytest.mark.system
def test_a_weighted_star_has_the_final_sizes_of_its_markov_chain():
    sizes = final_sizes("../models/sir.toml")
    assert_exact_law({"size": (sizes, law_of_final_size(STAR, 0.2))})
    with pytest.raises(Disagreement):
        assert_exact_law({"size": (sizes, law_of_final_size(STAR, 0.24))})
    plain = final_sizes("../models/sir.toml", graph="../models/star.csv:none")
    assert_exact_law({"size": (plain, law_of_final_size(nx.star_graph(3), 0.2))})


@pytest.mark.system
def test_in_the_karate_club_the_first_case_infects_by_its_weights():
    def law(weight):
        chance = np.mean([1 / (1 + 0.2 * total) for _, total in CLUB.degree(weight=weight)])
        return np.array([chance, 1 - chance])

    spreads = (final_sizes(on(graph=CLUB)) > 1).astype(int)
    assert_exact_law({"spreads": (spreads, law("weight"))})
    with pytest.raises(Disagreement):
        assert_exact_law({"spreads": (spreads, law(None))})


@pytest.mark.system
def test_every_way_to_give_a_graph_gives_the_same_cube():
    first, *others = (
        episweep.simulate(model, replicas=20, t_max=5, seed=1, **parameters)
        for model, parameters in [
            ("../models/sir.toml", {}),
            (on(graph=STAR), {}),
            (on(file=Path("../models/star.csv")), {}),
            (on(), {"graph": STAR}),
            (on(graph="absent.csv"), {"graph": "../models/star.csv"}),
        ]
    )
    for other in others:
        xr.testing.assert_equal(first, other)
        assert other.attrs["kernel_version"] == first.attrs["kernel_version"]


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("", [4]),
        ('parameters.graph = ["club.csv", "../models/star.csv"]', [34, 4]),
        ('points = [{ graph = "club.csv" }, { beta = 1 }]', [34, 4]),
        ('points = [{ graph = "club.csv" }]', [34]),
        ('changes.a = { parameter = "beta", factor = 2 }', [4]),
    ],
)
def test_a_sweep_finds_its_graphs_and_a_job_takes_them_along(text, sizes, tmp_path):
    plan = plan_sweep(load_sweep(sweep_file(text)))
    assert sizes_in(plan) == sizes
    assert all(hasattr(graph, "weights") for graph in plan.graphs.values())
    Bundle.of(sweep_file(text), []).pack(tmp_path / "job.zip", {})
    shutil.rmtree("../models")
    shutil.rmtree("../sweeps")
    zipfile.ZipFile(tmp_path / "job.zip").extractall(tmp_path / "head")
    assert (
        plan_sweep(load_sweep(tmp_path / "head/files/sweeps/submitted.toml")).layout == plan.layout
    )


def fit_of(values):
    data = {"values": values, "match": "C"}
    keys = {"model": "../models/sir.toml", "data": data, "parameters": {"beta": between(0.01, 1)}}
    return keys | {"seed": 1, "trials": 30, "replicas": 400}


def test_a_fit_has_the_declared_graph():
    assert [graph.weights.max() for graph in posed(fit_of([1, 2, 2, 2])).graphs.values()] == [15]


@pytest.mark.trial
def test_a_fit_finds_the_rate_on_a_weighted_graph():
    """Without weights, the same final size needs a rate above 0.5."""
    runs = episweep.simulate("../models/sir.toml", replicas=5000, t_max=6, record_every=1, seed=2)
    found = fit_here(fit_of(runs["C"].mean("replica").values.tolist()))
    assert found.best["beta"] == pytest.approx(0.2, rel=0.3)


@pytest.mark.system
def test_actors_and_a_replay_agree_with_simulate(shared_ray):
    cube = episweep.run(sweep_file("replicas = 9\nt_max = 5"), workers=2, tracking=False)
    runs = episweep.simulate(on(graph=STAR), replicas=9, t_max=5, seed=1)
    xr.testing.assert_equal(cube["C"], runs["C"])
    one = cube.isel(replica=0)
    frames = episweep.replay(one, model="../models/sir.toml", graph=STAR)
    assert frames["C"].values.tolist() == one["C"].values.tolist()
    with pytest.raises(EpisweepError, match="same graph again"):
        episweep.replay(one, model="../models/sir.toml", graph="../models/star.csv:none")


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({}, "The space of sir has no graph. Name one"),
        ({"graph": "absent.csv"}, "absent.csv"),
        ({"graph": ["a.csv", "b.csv"]}, r"one graph.*\[parameters\]"),
        ({"graph": 3}, "graph = 3 is not allowed"),
        ({"graph": nx.DiGraph([(1, 2)])}, "directed"),
    ],
)
def test_a_missing_or_wrong_graph_is_named(space, message):
    with pytest.raises(EpisweepError, match=message):
        episweep.simulate(on(**space))
