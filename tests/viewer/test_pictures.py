"""Pictures of frames that are made by hand, so that no rule is compiled."""

import json
from itertools import product

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from episweep import plots
from episweep.analysis.plots.panels.states import COLOURS, colours_of
from episweep.viewer import animation

MANY = [f"stage{k}" for k in range(200)]


def frames_of(state, names, lattice="square", times=(0,)):
    state = np.asarray(state, np.uint8)
    counts = {n: ("time", [(each == k).sum() for each in state]) for k, n in enumerate(names)}
    dims = ("time", *("z", "y", "x")[1 - state.ndim :])
    attrs = {"states": json.dumps({name: name for name in names}), "lattice": lattice}
    return xr.Dataset({"state": (dims, state), **counts}, {"time": list(times)}, attrs)


def drawn(frames):
    return plots.snapshot(frames, ax=Figure().add_subplot())


def codes_shown(ax, names):
    """For each pixel, the code whose colour it has, or -1."""
    palette = (to_rgba_array(colours_of(names)) * 255).round().astype(np.uint8).view(np.uint32)
    same = np.array(ax.images[0].get_array()).view(np.uint32) == palette.ravel()
    return np.where(same.any(axis=-1), same.argmax(axis=-1), -1)


def test_the_usual_states_keep_their_colours_and_all_differ():
    names = ["dead", *MANY[:100], "R", "I", *MANY[100:], "S", "empty"]
    colours = dict(zip(names, colours_of(names), strict=True))
    assert tuple(colours[name] for name in ("S", "I", "R", "dead")) == COLOURS
    assert pdist(to_rgba_array([*colours.values(), "white"])).min() > 0.1


def touching(codes):
    """The pairs of codes that share a border, and not just a corner."""
    pairs = np.concatenate(
        [np.stack([each[1:].ravel(), each[:-1].ravel()], 1) for each in (codes, codes.T)]
    )
    pairs = np.sort(pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs.min(axis=1) >= 0)])
    return {
        tuple(p)
        for p, n in zip(*np.unique(pairs, axis=0, return_counts=True), strict=True)
        if n > 20
    }


@pytest.mark.parametrize("kind", ["triangular", "honeycomb"])
def test_cells_touch_their_neighbours_and_lie_one_apart(kind):
    L, links = 4, set()
    for row, column in product(range(L), repeat=2):
        steps = [(0, 1), (1, 0), (1, 1)]
        if kind == "honeycomb":
            steps = steps[:1] if (row + column) % 2 else steps[:2]
        ends = [(row + down, column + right) for down, right in steps]
        links |= {(row * L + column, r * L + c) for r, c in ends if max(r, c) < L}
    ax = drawn(frames_of(np.arange(L * L).reshape(1, L, L), MANY[: L * L], kind))
    codes = codes_shown(ax, MANY[: L * L])
    assert touching(codes) == links
    left, right, bottom, top = ax.images[0].get_extent()
    scale = np.array([top - bottom, right - left]) / codes.shape
    centres = [np.argwhere(codes == site).mean(axis=0) * scale for site in range(L * L)]
    np.testing.assert_allclose([np.hypot(*centres[a] - centres[b]) for a, b in links], 1, atol=0.01)
    assert ax.get_aspect() == 1


def test_a_cubic_lattice_shows_its_central_slice_and_says_so():
    state = np.arange(64).reshape(1, 4, 4, 4)
    ax = drawn(frames_of(state, MANY[:64], "cubic"))
    np.testing.assert_array_equal(codes_shown(ax, MANY[:64]), state[0, 2])
    assert "slice z = 2" in ax.get_title()


def test_a_chain_is_drawn_against_time_even_if_the_times_are_uneven():
    frames = frames_of([[0, 1, 0], [1, 1, 0], [2, 2, 1]], "SIR", "chain", times=[0, 2, 10])
    codes = codes_shown(ax := drawn(frames), "SIR")
    assert list(ax.get_ylim()) == [0, 10]
    for time, nearest in {0.9: 0, 1.1: 1, 5.9: 1, 6.1: 2}.items():
        assert (
            codes[int(time / 10 * len(codes))].tolist() == frames["state"][nearest].values.tolist()
        )
    assert codes_shown(drawn(frames.isel(time=2)), "SIR").tolist() == [[2, 2, 1]]


def test_a_legend_of_many_states_names_the_commonest_and_stills_name_all():
    state = np.arange(49).clip(max=39).reshape(1, 7, 7)
    frames = frames_of(state, [f"a_rather_long_name_of_{name}" for name in MANY[:40]])
    labels = [text.get_text() for text in drawn(frames).get_legend().get_texts()]
    assert labels[-2].endswith("stage39") and labels[-1] == "and 27 rarer states"
    figure = animation._stills(animation.epidemic(frames), "many")
    assert len(figure.legends[0].get_texts()) == 40
    figure.draw_without_rendering()
    assert all(
        figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().get_points()
    )


def test_a_users_words_are_not_a_formula():
    frames = frames_of([[[0]]], ["A"]).assign_attrs(states=json.dumps({"A": "$a^$"}))
    ax = drawn(frames)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$a^\$ (A)"]
