"""Replays, animations and the window, for declared models in space."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pygame
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import episweep
from episweep import plots
from episweep.analysis.plots.panels.states import colours_of
from episweep.viewer import animation
from episweep.viewer.replay import Replica
from episweep.viewer.window import Window
from tests.sweeps.small import fill
from tests.viewer.test_window import after, off_screen, press  # noqa: F401

pytestmark = pytest.mark.system  # it compiles the engines of models in space
NAMES = ["S", "V", "E", "I", "R"]  # so that I and R do not have their usual codes
SEIR = {
    "name": "five",
    "t_max": 10,
    "parameters": {"beta": 0.2},
    "initial": {"V": "0.1 * N", "S": "rest", "E": 0, "I": 3, "R": 0},
    "flows": {
        "infection": "S -> E : beta * mix(I)",
        "onset": "E -> I : 0.9",
        "recovery": "I -> R : 0.2",
    },
}
LATTICES = {"chain": 1, "square": 2, "triangular": 2, "honeycomb": 2, "cubic": 3}
ON_LATTICES = SEIR | {"space": {"kind": "square", "L": 8}}


def assert_states_are_counted(frames, cube):
    assert list(json.loads(frames.attrs["states"])) == NAMES
    state = frames["state"].values.reshape(frames.sizes["time"], -1)
    for code, name in enumerate(NAMES):
        np.testing.assert_array_equal((state == code).sum(axis=1), frames[name])
        np.testing.assert_array_equal(frames[name].sel(time=cube["time"]), cube[name].squeeze())
    assert frames["infection"][-1] > 0


@pytest.mark.parametrize("kind", LATTICES)
def test_frames_at_any_times_agree_with_the_cube(kind):
    cube = episweep.simulate(ON_LATTICES, kind=kind, edges=["closed", "periodic"], beta=1, seed=1)
    one = cube.sel(edges="closed")
    frames = episweep.replay(one, np.arange(81) / 8)
    assert_states_are_counted(frames, one)
    assert frames["state"].shape[1:] == (8,) * LATTICES[kind]
    between = frames["state"].sel(time=frames["time"] % 1 > 0)
    assert (between.values != frames["state"].sel(time=between["time"].values // 1).values).any()
    xr.testing.assert_identical(episweep.replay(one, [2.375]), frames.sel(time=[2.375]))
    ax = plots.snapshot(frames.isel(time=20), ax=Figure().add_subplot())
    assert ax.get_xlabel().startswith("x (")
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["susceptible (S)", "V"]
    with pytest.raises(episweep.EpisweepError, match="not the cube's replica"):
        episweep.replay(one.assign_coords(replica=[1]))


def test_a_change_in_continuous_time_is_followed_and_named():
    pause = {"pause": {"parameter": "beta", "factor": 0, "start": 2.5, "duration": 3}}
    cube = episweep.simulate(ON_LATTICES, L=30, beta=2, changes=pause, seed=1)
    frames = episweep.replay(cube, [2.4, 2.5, 2.6, 5.5, 8])
    assert frames["changes"].values.tolist() == ["", "", "pause", "pause", ""]
    assert frames["infection"][1] == frames["infection"][3] < frames["infection"][4]


def test_names_that_a_replay_uses_itself_give_way():
    model = ON_LATTICES | {"parameters": {"beta": 0.2, "y": 1}, "outputs": {"state": "I + y"}}
    frames = episweep.replay(episweep.simulate(model, y=[1, 2], seed=1).sel(y=2))
    assert (frames["state"].dims, frames["y_"].item()) == (("time", "y", "x"), 2)
    np.testing.assert_array_equal(frames["state_"], frames["I"] + 2)


def test_a_stored_chain_is_animated_without_its_model(cli):
    keys = {"name": "ring", "seed": 1, "parameters": {"kind": "chain", "L": 40, "beta": 2}}
    fill({"model": ON_LATTICES} | keys, Path("a.zarr").resolve())
    assert cli("animate", "a.zarr", "a.gif", "--frames", 2).code == 0
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 2
    assert cli("animate", "a.zarr", "a.svg").code == 0
    assert Path("a.svg").read_text().count("x (sites)") == 1


@pytest.mark.parametrize("kind", LATTICES)
def test_the_window_runs_in_continuous_time(kind):
    cube = episweep.simulate(ON_LATTICES, kind=kind, beta=1, seed=1)
    window = Window(Replica.of(cube))
    assert after(window, 5, pygame.K_DOWN) == 2.5
    frame = episweep.replay(cube, [2.5]).isel(time=0)
    assert window.tally()[2][0] == f"exposed (E): {frame['E'].item():.0f}"
    scene = pygame.surfarray.array3d(window.screen)[17:655, 17:655]
    scene = scene[:, :1] if kind == "chain" else scene  # the newest row
    state = frame["state"].values[4] if kind == "cubic" else frame["state"].values
    areas = np.array([(scene == pygame.Color(c)[:3]).all(axis=2).sum() for c in colours_of(NAMES)])
    shares = np.bincount(state.ravel(), minlength=5) / state.size
    np.testing.assert_allclose(areas / areas.sum(), shares, atol=0.005)


def test_the_file_of_a_declaration_is_watched(cli):
    Path("sis.toml").write_text(
        'space = { kind = "square", L = 8 }\nparameters.beta = 0.2\n'
        + "".join(f"initial.{key} = {json.dumps(each)}\n" for key, each in SEIR["initial"].items())
        + "".join(f'flows.{key} = "{each}"\n' for key, each in SEIR["flows"].items())
    )
    pygame.display.init()
    press(pygame.K_q)
    assert cli("watch", "sis.toml", "--set", "L=6").code == 0


def test_a_declaration_without_space_has_nothing_to_show():
    decay = {"initial": {"X": 100}, "flows": {"loss": "X -> : 0.01 * X"}}
    with pytest.raises(episweep.EpisweepError, match="no lattice, agents or graph"):
        episweep.replay(episweep.simulate(decay, t_max=2, seed=1))


def test_a_graph_is_replayed_with_its_edges_and_may_be_seen_to_grow():
    model = SEIR | {"space": {"kind": "regular", "N": 60, "degree": 4}}
    cube = episweep.simulate(model, beta=1, seed=1)
    frames = episweep.replay(cube)
    assert_states_are_counted(frames, cube)
    assert set(np.bincount(frames["edges"].values.ravel())) == {4}
    grown = Replica.of(episweep.simulate(model, kind="barabasi-albert", seed=1))
    animation.growth(grown, 2).draw(0, ax := Figure().add_subplot())
    assert ax.get_title() == "nodes: 3, links: 3"
    with pytest.raises(episweep.EpisweepError, match="preferential attachment"):
        animation.growth(Replica.of(cube), 2)
    own = episweep.simulate(SEIR | {"space": {"kind": "file", "graph": nx.cycle_graph(30)}}, seed=1)
    assert episweep.replay(own, graph=nx.cycle_graph(30)).sizes["edge"] == 30


def test_a_users_weighted_graph_must_be_given_again(cli):
    nx.write_weighted_edgelist(nx.Graph((k, k + 1, {"weight": 1 + k % 3}) for k in range(30)), "g")
    model = SEIR | {"space": {"kind": "file", "graph": "g:3"}}
    keys = {"name": "own", "model": model, "seed": 1}
    fill(keys, Path("a.zarr").resolve())
    Path("g").rename("moved")
    assert "Give the same graph again" in cli("animate", "a.zarr").err
    cube = episweep.open_cube("a.zarr")
    assert_states_are_counted(episweep.replay(cube, graph="moved:3"), cube)


def test_on_a_plane_only_the_infectious_have_a_reach_and_a_tail():
    space = {"kind": "plane", "N": 80, "L": 12, "speed": 0.3, "reach": 0.7, "delta": 2}
    flows = SEIR["flows"] | {"infection": "S -> E : beta * mix(I) / (1 + mix(V))"}
    model = SEIR | {"space": space, "flows": flows, "initial": SEIR["initial"] | {"I": 20}}
    cube = episweep.simulate(model, beta=0.1, start="random", t_max=20, seed=1)
    frames = episweep.replay(cube)
    assert_states_are_counted(frames, cube)
    frame = frames.isel(time=2)
    is_case = frame["state"].values == NAMES.index("I")
    _, reaches, _, people = plots.snapshot(frame, ax=Figure().add_subplot()).collections
    np.testing.assert_array_equal(reaches.get_offsets(), frame["position"][is_case])
    assert len(people.get_offsets()) == 80
    assert np.isnan(frame["tail"][~is_case]).all() and not np.isnan(frame["tail"][is_case]).all()
