"""A replica's bits, its pauses, its engines, its memory, and what goes wrong while it runs."""

import hashlib
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import EpisweepError, replay, run, simulate
from episweep.kernels.compartments.sites.engines import EVALUATED, PROPOSED, TABLED
from episweep.kernels.compartments.sites.memory import Memory
from episweep.kernels.spaces.lattices import Geometry
from tests.kernels.sites.models import INFECTIONS, sirv, with_flows

pytestmark = pytest.mark.system  # the engines take a minute to compile

GRAPH = {"kind": "power-law", "N": 900}
PLANE = {"kind": "plane", "N": 300, "L": 30, "delta": 2, "still": "V"}
MODELS = {
    **{rate: sirv(rate) for rate in INFECTIONS},
    **{f"{rate} steps": sirv(rate, method="synchronous") for rate in ("curved", "varying")},
    "hopping": with_flows(move="I | V -> V | I : 0.5"),
    "graph": sirv(space=GRAPH),
    "busy steps": sirv("1 - 0.7^mix(I)", GRAPH | {"N": 5000}, method="synchronous"),
    "plane": sirv("1 - (1 - beta)^mix(I)", PLANE),
}


def digest(names):
    runs = [simulate(MODELS[name], replicas=5, seed=1) for name in names]
    content = b"".join(each[name].values.tobytes() for each in runs for name in each)
    return hashlib.sha256(content).hexdigest()[:16]


def test_the_bits_are_those_of_this_version():
    assert digest(MODELS) == "27358a7b03553d46"


@pytest.mark.parametrize("name", MODELS)
def test_pauses_and_what_is_recorded_leave_a_replica_as_it_is(name):
    model = MODELS[name]
    whole = simulate(model, replicas=6, seed=2)
    assert whole["C"].max() > 30
    idle = {"idle": {"parameter": "gamma", "factor": 0, "when": "I > 2 * N"}}
    with pytest.warns(match="there are only"):
        paused = simulate(model, replicas=6, seed=2, changes=idle)
    assert whole.equals(paused)
    record = ["I", "radius"] if model["space"]["kind"] == "square" else ["I"]
    shorter = simulate(model, replicas=6, seed=2, t_max=30, record_at=[7], record=record)
    xr.testing.assert_equal(shorter["I"], whole["I"].sel(time=shorter["time"]))


def test_actors_give_the_bits_of_simulate(shared_ray, tmp_path):
    keys = {"model": sirv(), "replicas": 30, "seed": 3, "parameters": {"L": [20, 30]}}
    cube = run(keys | {"name": "sirv"}, out=tmp_path, tracking=False)
    assert cube["I"].equals(simulate(sirv(), replicas=30, seed=3, L=[20, 30])["I"])


@pytest.fixture
def engines(monkeypatch):
    """Each engine that is loaded, and whether it visits every site."""
    used, load = [], Memory.load

    def noting(memory, occupants):
        used.append((memory.tables.engine, memory.world.is_dense))
        load(memory, occupants)

    monkeypatch.setattr(Memory, "load", noting)
    return used


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("linear", {"gamma": 0.1}, [(PROPOSED, False)]),
        ("linear", {"gamma": 0, "t_max": 200}, [(PROPOSED, False), (TABLED, False)]),
        ("curved", {}, [(TABLED, False)]),
        ("varying", {}, [(EVALUATED, False)]),
        ("busy steps", {}, [(TABLED, False), (TABLED, True)]),
    ],
)
def test_the_rule_and_its_course_choose_the_engine(engines, name, keywords, expected):
    assert simulate(MODELS[name], seed=1, **keywords)["C"].max() > 10
    assert list(dict.fromkeys(engines)) == expected


def test_an_endemic_among_hubs_never_updates_their_neighbours(engines):
    hubs = GRAPH | {"N": 20_000, "max_degree": 1000}
    model = with_flows(recovery="I -> S : gamma") | {"space": hubs, "start": "random"}
    assert simulate(model, gamma=0.2, replicas=3, seed=1)["I"][:, -1].max() > 5000
    assert set(engines) == {(PROPOSED, False)}


@pytest.mark.parametrize("method", ["exact", "synchronous"])
@pytest.mark.parametrize("varies", ["", " + 0 * sin(t) + t / 1e9"])
@pytest.mark.parametrize("rate", ["0.25 * mix(I) * (1.5 - mix(I))", "0.3 * mix(I) / (mix(I) < 2)"])
def test_a_rate_is_an_error_once_a_site_has_it(method, varies, rate):
    model = sirv(f"({rate}) * (1{varies})", method=method)
    simulate(model | {"initial": {"S": "rest", "I": 0, "R": 0}})
    with pytest.raises(EpisweepError, match=r"infection is (-0.25|-1.125|inf) at a site"):
        simulate(model, replicas=20, gamma=0, seed=1)


@pytest.mark.parametrize("varies", ["", " * (t < 99)"])
def test_chances_may_add_up_to_one_and_no_more(varies):
    model = with_flows(death=f"I -> V : (0.1 + 0.2){varies}") | {"method": "synchronous"}
    assert (simulate(model, gamma=0.7, beta=0, replicas=50, t_max=1)["I"][:, 1] == 0).all()
    with pytest.raises(EpisweepError, match=r"in I add up to 1\.01 .*recovery 0\.71, death 0\.3"):
        simulate(model, gamma=0.71)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
@pytest.mark.parametrize("varies", ["", " * (share >= 0)"])
def test_rates_may_have_any_scale(scale, varies):
    model = with_flows(recovery=f"I -> R : gamma{varies}")
    model["initial"] = {"S": 0, "I": "rest", "R": 0}
    model["space"]["L"] = 200
    last = simulate(model, gamma=scale, t_max=1 / scale, record_at=[1 / scale], seed=1)["I"][0, -1]
    assert last == pytest.approx(40_000 / np.e, abs=400)  # 4 standard deviations


def test_a_replica_that_would_never_end_is_stopped():
    model = with_flows(waning="R -> I : 1e12", recovery="I -> R : 1e12") | {"active": ["I", "R"]}
    with pytest.raises(EpisweepError, match=r"over 10\^13 events"):
        simulate(model, L=4)


def test_a_small_outbreak_on_a_vast_lattice_takes_little_memory():
    script = (
        "import episweep, re; from tests.kernels.sites.models import sirv;"
        "runs = episweep.simulate(sirv('curved'), L=10_000, replicas=20, seed=1);"
        "assert (runs['V'] == 1e7).all() and runs['C'].max() > 30;"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 1e6  # kB


@settings(max_examples=25)
@given(
    st.sampled_from(["chain", "square", "triangular", "honeycomb", "cubic"]),
    st.sampled_from(["periodic", "closed"]),
    st.sampled_from([6, 8, 24]),
    st.sampled_from(["linear", "curved", "hopping"]),
    st.integers(0, 99),
)
def test_the_sites_agree_with_the_totals_and_the_radius(kind, edges, L, name, seed):
    model = MODELS[name] | {"space": {"kind": kind, "L": L, "edges": edges}}
    cube = simulate(model, beta=0.5, t_max=9, record=[*"SIRV", "radius"], seed=seed).isel(replica=0)
    states = replay(cube, [9])["state"].values.ravel()
    assert np.bincount(states, minlength=4).tolist() == [cube[each][-1] for each in "SIRV"]
    ill = np.flatnonzero(states == 1).astype(np.uint32)
    squares = Geometry(kind, L, edges == "periodic", False).measure(ill)[0]
    assert cube["radius"][-1] == pytest.approx(np.sqrt(squares.sum() / max(len(ill), 1)))
