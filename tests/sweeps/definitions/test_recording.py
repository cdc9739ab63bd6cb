"""`record_at` and `record`, and what reads a cube that used them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, Parameter
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.viewer.replay import frame_times
from tests.analysis.exponents.synthetic import SHAPES, ensemble
from tests.sweeps.small import assert_holds, fill, planned, small
from tests.tracking.mlflow.test_sync import live_runs

DOUBLING = {"per_doubling": 4}
UNEVEN = small({"L": 40, "T": [0.4, 0.9]}, model="ising-contact", t_max=20, record_at=DOUBLING)
UNEVEN |= {"record": ["radius", "I", "C"]}


def times(model="branching", **keys):
    return planned({"model": model} | keys).layout.times


def test_times_double_in_steps():
    assert times(t_max=20, record_at=DOUBLING) == (
        0,
        1,
        2,
        3,
        4,
        5,
        6,
        7,
        8,
        10,
        11,
        13,
        16,
        19,
        20,
    )
    assert times(t_max=16, record_at={"per_doubling": 1}) == (0, 1, 2, 4, 8, 16)
    for dt in (0.5, [0.25, 0.5]):
        keys = {"t_max": 5, "record_at": {"per_doubling": 1}, "parameters": {"dt": dt}}
        assert times("chain-binomial", **keys) == (0, 0.5, 1, 2, 4, 5)
    assert times("sir-ode", t_max=0.5, record_at=DOUBLING) == (0, 0.5)


@pytest.mark.parametrize("listed", [[9, 2, 2, 5], (2, 5, 9.0), np.array([0, 2, 5, 9])])
def test_a_list_gains_its_ends(listed):
    assert times(record_at=listed) == (0, 2, 5, 9)
    assert times(record_at=listed, t_max=12) == (0, 2, 5, 9, 12)


@settings(max_examples=20)
@given(st.sampled_from(["grid", "chain-binomial", "dots"]), st.sets(st.integers(0, 12), min_size=1))
def test_what_is_recorded_changes_no_number(model, chosen):
    keys = {"replicas": 2, "seed": 1, "t_max": 12}
    some = episweep.simulate(model, **keys, record_at=list(chosen), record="C")
    whole = episweep.simulate(model, **keys).sel(time=sorted({0, *chosen, 12}))
    assert "I" not in some and "peak" in some
    xr.testing.assert_equal(some, whole[list(some)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"record_at": [1, 50], "t_max": 9}, "50, which is after t_max"),
        ({"record_at": [1.5, 3]}, "record_at = 1.5 .* whole steps"),
        ({"record_at": [-1, 3]}, "record_at"),
        ({"record_at": []}, "record_at"),
        ({"record_at": 4}, "list of times, or { per_doubling"),
        ({"record_at": {"per_doubling": 0}}, "record_at.per_doubling"),
        ({"record_at": {"doubling": 4}}, "per_doubling"),
        ({"record_at": range(10**12)}, "limit"),
        ({"record_at": DOUBLING, "record_every": 2}, "Keep one"),
        ({"record": ["i"]}, "Did you mean 'I'"),
        ({"record": ["radius"]}, "3 cases start at random places"),
        ({"record": ["radius"], "model": "ising-airborne"}, "from one place"),
        ({"record": ["C"], "precision": {"quantity": "mu", "half_width": 1}}, "quantity 'mu'"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(EpisweepError, match=message):
        planned({"model": "grid"} | keys)


def test_a_cube_grows_but_never_mixes_what_is_recorded(tmp_path):
    path = tmp_path / "small.zarr"
    fill(UNEVEN, path)
    larger = UNEVEN | {"replicas": 7, "record": ["I", "C", "radius"]}
    assert fill(larger, path) == 4
    assert_holds(path, larger)
    assert (episweep.open_cube(path)["radius"] % 1).any()
    for change, message in [
        ({"record_at": {"per_doubling": 2}}, r"recorded times was \[… 5, 6, 7"),
        ({"record_at": None}, "recorded times"),
        ({"record": ["I"]}, "list of outputs"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            fill(UNEVEN | change, path)


@pytest.mark.parametrize("record", [["I", "C", "radius"], ["radius"], []])
@pytest.mark.system
def test_every_reader_takes_such_a_cube(record, cli, tmp_path):
    fill(UNEVEN | {"record": record}, "small.zarr")
    commands = ["status", "export", "sync", "report", "plot"] + ["exponents"] * ("I" in record)
    for command in commands:
        assert cli(command, "small.zarr").code == 0, command
    assert cli("animate", "small.zarr", "stills.png", "--frames=2").code == 0
    assert [name for name in ("I", "C", "radius") if name in pd.read_csv("small.csv")] == record
    assert len(live_runs(tmp_path, "small")[1]) == 2


def test_frames_are_evenly_spaced_in_time():
    one = episweep.simulate("grid", t_max=64, record_at=DOUBLING, seed=1).isel(replica=0)
    assert frame_times(one, 5, 1).tolist() == [0, 16, 32, 48, 64]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_automatic_window_hardly_depends_on_how_times_are_spaced(shape):
    cube = ensemble(np.random.default_rng(0), SHAPES[shape], replicas=1000, wander=0.05)
    even = episweep.exponents(cube)
    uneven = episweep.exponents(cube.sel(time=list(times(t_max=300, record_at=DOUBLING))))
    assert uneven["window_end"].item() == pytest.approx(even["window_end"].item(), rel=0.25)
    assert uneven["mu"].item() == pytest.approx(1.5, abs=0.03)


@episweep.model(
    parameters={name: Parameter(float, 1) for name in ("record", "record_at", "threshold")},
    curves=["I"],
    t_max=2,
)
def older(p, rng, times):
    return times * 0 + p.record * p.record_at * p.threshold


def test_a_plug_ins_parameter_wins_over_a_later_key():
    assert (episweep.simulate(older, record=2, record_at=3, threshold=5)["I"] == 30).all()
    sweep = load_sweep({"model": older}, ["record=2", "threshold=5,6"])
    assert (sweep.parameters, sweep.record) == ({"record": 2, "threshold": [5, 6]}, None)
    assert load_sweep("grid", ["record=I,C", "record_at.per_doubling=2"]).record == ["I", "C"]
