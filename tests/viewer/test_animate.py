from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from PIL import Image

import episweep
from episweep import plots
from episweep.analysis.plots.figures import Choices
from episweep.analysis.plots.panels.nodes import node_pixels
from episweep.analysis.plots.panels.states import COLOURS
from episweep.viewer import animation
from episweep.viewer.figures import draw
from tests.sweeps.small import fill


def stored(model, **parameters):
    keys = {"name": "$a^$", "replicas": 3, "t_max": 12, "seed": 1}
    fill({"model": model, "parameters": parameters} | keys, Path("a.zarr").resolve())
    return "a.zarr"


def test_a_gif_moves_and_the_choices_are_named(cli):
    answer = cli("animate", stored("grid", L=12, beta=[0.1, 0.5, 0.9]), "--frames", 3)
    assert answer.out.strip() == str(Path("figures/$a^$.gif"))
    assert "beta=0.5" in answer.err
    assert "replica 0, the first that took off" in answer.err
    with Image.open("figures/$a^$.gif") as gif:
        assert gif.n_frames == 3


def test_stills_of_a_growing_graph(cli):
    answer = cli("animate", stored("network", N=80, m=2), "g.svg", "--growth", "--frames", 2)
    assert answer.code == 0
    drawn = Path("g.svg").read_text()
    assert "nodes: 3, links: 3" in drawn
    assert "nodes: 60, links: 117" in drawn


def test_mistakes_are_named(cli):
    cube = stored("grid", L=5)
    for arguments, message in {
        ("animate", cube, "a.mp4"): "end it in .gif",
        ("animate", cube, "--frames", 0): "takes 1 to 400",
        ("animate", cube, "--replica", 3): "The cube has 0 to 2",
        ("animate", cube, "--growth"): "preferential attachment",
        ("animate", cube, "--graph", "edges.txt"): "Leave the graph out",
        ("plot", cube, "--kind", "degrees"): "runs on no graph",
    }.items():
        answer = cli(*arguments)
        assert (answer.code, message in answer.err) == (2, True), answer.err


def test_degrees_are_of_the_replicas_own_graph():
    cube = episweep.simulate("network", N=300, t_max=5, replicas=2, seed=1)

    def shares(ax):
        return ax.containers[0].lines[0].get_ydata().tolist()

    [ax] = draw(cube.isel(replica=[1]), "degrees").axes
    for replica in (0, 1):
        edges = episweep.replay(cube.isel(replica=replica))["edges"].values
        expected = plots.degrees(np.bincount(edges.ravel()), ax=Figure().add_subplot())
        assert (shares(ax) == shares(expected)) == (replica == 1)
    assert len(ax.get_legend().get_texts()) == 2


def test_a_users_graph_gets_no_law(tmp_path):
    (file := tmp_path / "ring.txt").write_text("".join(f"{i} {(i + 1) % 20}\n" for i in range(20)))
    cube = episweep.simulate("network", graph=file, t_max=5, seed=1)
    [ax] = draw(cube, "degrees", Choices(graph=str(file))).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["this graph"]


@pytest.mark.parametrize(("model", "N"), [("brownian", 70), ("dots", 300), ("network", 60)])
def test_a_snapshot_gives_each_agent_its_colour(model, N):
    frames = episweep.replay(episweep.simulate(model, N=N, t_max=3, initial=9, seed=1), [0.4, 3])
    frame = frames.isel(time=1)
    people = plots.snapshot(frame, ax=Figure().add_subplot()).collections[-1]
    np.testing.assert_array_equal(people.get_facecolors(), to_rgba_array(COLOURS)[frame["state"]])
    if model != "network":
        np.testing.assert_array_equal(people.get_offsets(), frame["position"])
    with pytest.raises(episweep.EpisweepError, match="one time of a replay"):
        plots.snapshot(frames)


def test_a_large_network_shows_each_node_once_with_its_hub_in_the_middle():
    frame = episweep.replay(episweep.simulate("network", N=700, t_max=15, seed=1), [15])
    image = plots.snapshot(frame, ax=Figure().add_subplot()).images[0].get_array() / 255
    for curve, colour in zip("SIR", to_rgba_array(COLOURS), strict=False):
        assert np.isclose(image, colour).all(axis=2).sum() == frame[curve].item() > 0
    edges, middle = frame["edges"].values, len(image) // 2
    assert node_pixels(edges, 700)[middle, middle] == np.bincount(edges.ravel()).argmax()


@pytest.mark.parametrize("times", [[0], range(3)])
def test_stills_clip_nothing(times):
    frames = episweep.replay(episweep.simulate("dots", N=20, t_max=5, seed=1), times)
    figure = animation._stills(animation.epidemic(frames), "a rather long name, " * 5)
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)
