from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError
from episweep.kernels.interface.runs import STATES
from episweep.kernels.registry import find_model, model_names
from episweep.viewer.replay import frame_times, one_replica

CASES = {
    "contact": ("ising-contact", {"L": 30, "T": [0.3, 0.6], "t_max": 60}),
    "airborne": ("ising-airborne", {"L": 30, "T": [0.2, 1.0], "t_max": 60}),
    "grid": ("grid", {"L": 20, "neighbours": [4, 8], "t_max": 40, "record_every": 3}),
    "discs": ("brownian", {"delta": [0, 8], "initial": 3, "reorientation": 0.1, "t_max": 4}),
    "dots": ("dots", {"N": 150, "L": 40, "mortality": [0.0, 0.4], "t_max": 70, "paired": True}),
    "passage": ("network", {"N": 120, "graph": ["fresh", "shared"], "t_max": 30}),
    "stepping": ("network", {"N": 120, "J": 1, "q": 0.5, "immunity": [True, False], "t_max": 30}),
}


@cache
def cube_of(case):
    model, keys = CASES[case]
    return episweep.simulate(model, replicas=3, seed=5, **keys)


def narrowed(case, point=1, replica=2):
    cube = cube_of(case)
    return cube.isel({cube["I"].dims[0]: point, "replica": replica})


def test_every_model_with_frames_has_a_case():
    spatial = {name for name in model_names() if find_model(name).frames}
    assert spatial == {model for model, _ in CASES.values()}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("point", "replica"), [(0, 0), (1, 2)])
def test_what_the_frames_show_is_what_the_cube_counted(case, point, replica):
    one = narrowed(case, point, replica)
    state = episweep.replay(one)["state"].values.reshape(one.sizes["time"], -1)
    assert cube_of(case)["C"].std("replica").max() > 0
    for code, curve in enumerate(STATES):
        np.testing.assert_array_equal((state == code).sum(axis=1), one.get(curve, 0))


@settings(max_examples=15)
@given(st.sampled_from(list(CASES)), st.sets(st.integers(0, 13), min_size=1, max_size=4))
def test_a_frame_does_not_depend_on_which_others_are_taken(case, rows):
    one = narrowed(case).isel(time=slice(14))
    some = episweep.replay(one, one["time"].values[list(rows)])
    xr.testing.assert_identical(some, episweep.replay(one).isel(time=sorted(rows)))


def test_a_tail_is_where_the_disc_has_just_been():
    frames = episweep.replay(narrowed("discs"), np.arange(12) / 120)
    first_cases = np.flatnonzero(frames["state"][0] == 1)
    past = frames["position"].isel(time=slice(10, 2, -1), agent=first_cases)
    np.testing.assert_array_equal(frames["tail"][11, first_cases], past.transpose("agent", ...))
    assert np.isnan(frames["tail"].values[frames["state"].values != 1]).all()


def test_infection_travels_along_the_edges_shown():
    frames = episweep.replay(narrowed("passage", point=0))
    links = nx.to_numpy_array(nx.Graph(frames["edges"].values.tolist()), nodelist=range(120))
    state = frames["state"].values
    caught = (state[:-1] == 0) & (state[1:] > 0)
    assert caught.sum() > 20
    assert ((state[:-1] == 1) @ links)[caught].all()


def test_dimensions_of_length_one_and_a_single_time_are_accepted():
    one = cube_of("grid").isel(neighbours=[1], replica=[2], time=4)
    assert episweep.replay(one)["I"].item() == one["I"].item()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda one: cube_of("grid").isel(replica=0), "2 values of neighbours"),
        (lambda one: one.drop_vars("replica"), "lost its coordinate replica"),
        (lambda one: one["I"], "Only a Dataset"),
        (lambda one: one.assign_attrs(kernel_version="0"), "kernel version 0"),
        (lambda one: one.assign_coords(replica=0), "not the cube's replica"),
        (lambda one: one.assign_attrs(model="sir-ode"), "no lattice, agents or graph"),
    ],
)
def test_what_cannot_be_replayed_truly_is_refused(change, message):
    with pytest.raises(EpisweepError, match=message):
        episweep.replay(change(narrowed("grid")))


@pytest.mark.parametrize("times", [[], [-1], [41], [np.nan], "soon"])
def test_times_must_lie_in_the_run(times):
    with pytest.raises(EpisweepError, match="from 0 to t_max = 40"):
        episweep.replay(narrowed("grid"), times)


def test_a_users_graph_must_be_given_again():
    cube = episweep.simulate("network", graph=nx.cycle_graph(30), t_max=9, seed=1)
    assert episweep.replay(cube, graph=nx.cycle_graph(30)).sizes["edge"] == 30
    for other in (None, nx.path_graph(30)):
        with pytest.raises(EpisweepError, match="Give the same graph again"):
            episweep.replay(cube, graph=other)


def test_a_plug_in_offers_frames_and_a_false_offer_is_caught():
    def frames(p, rng, last):
        ends = rng.integers(1, 9, (6, 6))
        return lambda step: {"counts": [(ends > step).sum()], "state": 2 - (ends > step)}

    @episweep.model(curves=["I"], t_max=9, frames=frames)
    def fading(p, rng, times):
        return (rng.integers(1, 9, 36) > times[:, None]).sum(axis=1)

    cube = episweep.simulate(fading, seed=1)
    shown = episweep.replay(cube, model=fading)["state"] == 1
    np.testing.assert_array_equal(shown.sum(["x", "y"]), cube["I"][0])
    with pytest.raises(EpisweepError, match="Give it again"):
        episweep.replay(cube)
    false = replace(fading, frames=lambda p, rng, last: frames(p, rng.spawn(1)[0], last))
    with pytest.raises(EpisweepError, match="not the cube's replica"):
        episweep.replay(cube, model=false)


@pytest.mark.parametrize(
    ("sizes", "status", "words"),
    [
        ([1, 12, 600, 900], [1, 1, 1, 1], "replica 2, the first that took off"),
        ([1, 12, np.nan, 900], [1, 1, 0, 1], "replica 3, the first that took off"),
        ([1, 3, 2, 1], [1, 1, 1, 1], "replica 1, the largest outbreak, since none took off"),
    ],
)
def test_the_replica_shown_by_default(sizes, status, words):
    curves = ("time", "replica"), [[1] * 4, sizes]
    point = xr.Dataset({"C": curves, "status": ("replica", status)}, {"replica": range(4)})
    assert one_replica(point)[1] == words


def test_frames_end_with_the_epidemic():
    one = xr.Dataset({"I": ("time", [1, 5, 3, 2, 0, 0, 0])}, {"time": np.arange(7) * 2})
    assert frame_times(one, 3, 1).tolist() == [0, 4, 8]
    assert frame_times(one, 60, 1).tolist() == list(range(9))
    assert frame_times(one, 1, 1).tolist() == [2]
    assert frame_times(one, 7, None).tolist() == [0, 1.333, 2.667, 4, 5.333, 6.667, 8]
