import codecs
import re
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, strategies as st

from episweep import EpisweepError, EpisweepWarning
from episweep.kernels.interface.parameters import snap, spelled_out
from episweep.kernels.interface.replicas import refuse_beyond_memory
from episweep.kernels.registry import find_model
from episweep.sweeps.definitions.files import presets, read_source
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.sweeps.small import expected, planned, small

FILE = """# température
model = "ising-contact"
seed = 3

[parameters]
D = [2.5, 3]
T = { start = 0.1, stop = 1.0, step = 0.1 }
"""


def column(definition, name):
    return planned(definition).layout.coordinates()[name][1].tolist()


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + FILE.encode(),
        FILE.replace("\n", "\r\n").encode(),
        FILE.replace("\n", "\r").encode(),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + FILE.encode("utf-16-be"),
        FILE.encode("utf-16-le"),
        FILE.encode("utf-32"),
        FILE.encode("cp1252"),
        FILE.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}").encode(),
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "clean.toml").write_text(FILE, encoding="utf-8")
    (tmp_path / "saved.toml").write_bytes(saved)
    assert planned(tmp_path / "saved.toml").layout == planned(tmp_path / "clean.toml").layout


def test_greek_keys_need_no_quotes_and_strings_are_left_alone(tmp_path):
    file = tmp_path / "greek.toml"
    file.write_text('name = "a, δ=3"\n[parameters]\nδ = 8 # τ = 1\nx = { τ = 2 }\n', "utf-8")
    assert read_source(file)[0] == {"name": "a, δ=3", "parameters": {"δ": 8, "x": {"τ": 2}}}
    assert [*map(spelled_out, ["δ", "τ", "λ", "R₀", "T"])] == ["delta", "tau", "lambda", "R0", "T"]


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        (small({"T": -1}), "T = -1 is not allowed: it must be a number, above 0"),
        (small({"T": float("nan")}), "T = nan is not allowed"),
        (small({"T": [0.2, float("inf")]}), "T = inf is not allowed"),
        (small({"T": True}), "T = True is not allowed"),
        (small({"T": [[0.1]]}), "T = [0.1] is not allowed"),
        (small({"L": 8.5}), "L = 8.5 is not allowed: it must be a whole number"),
        (small({"T": []}), "T = [] is empty"),
        (small({"T": [1, 0.5, 1.0]}), "T=1 is repeated"),
        (small({"T": [0.3, 0.1 + 0.2]}), "T=0.3 is repeated"),
        (small({"temp": 1}), "parameter 'temp'. Did you mean 'T'?"),
        (small(replicas=0), "replicas = 0 is not allowed"),
        (small(replicas=True), "replicas = True is not allowed"),
        (small(replica=3), "key 'replica'. Did you mean 'replicas'?"),
        (small(temp=1), "key 'temp'"),
        (small(T=1), "T belongs under [parameters]"),
        (small({"replicas": 3}), "replicas belongs above [parameters]"),
        (small(model="ising-contakt"), "Did you mean 'ising-contact'?"),
        ({"replicas": 3}, "The key model is missing"),
        (small(seed=-1), "seed = -1"),
        (small(t_max=2.5), "t_max = 2.5 is not allowed: ising-airborne counts whole steps"),
        (small(name="../elsewhere"), "name = '../elsewhere' is not allowed"),
        (small(window=[6, 2]), "window = [6, 2] is not allowed"),
        (small({"T": {"start": 1, "stop": 2}}), "give either step or num"),
        (small({"T": {"start": 1, "stop": 2, "step": -1}}), "step must lead from start to stop"),
        (small({"T": {"start": 1, "stop": 2, "step": 0}}), "step must lead from start to stop"),
        (small({"T": {"start": 1, "stop": 2, "steps": 1}}), "Did you mean 'step'?"),
        (small({"D": {"start": 0, "stop": 2, "num": 3, "log": True}}), "above 0"),
        (small({"T": {"low": 1, "high": 2}}), "T: low and high need a [design]"),
        (small(design={"method": "sobol", "points": 4}), "[design] needs a parameter"),
        (small({"D": [1, 2, 3]}, zip=["T", "D"]), "T has 2, D has 3"),
        (small(zip=["T", "L"]), "zip names L, which has no list"),
        (small(points=[{"T": 1}]), "T is set in both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_refused_by_name(definition, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        planned(definition)


THOUSAND = {"start": 10, "stop": 1009, "step": 1}


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        (small(dict.fromkeys("TDL", THOUSAND)), "1,000,000,000 points; the limit is 2,000,000"),
        (small({"T": {"start": 1, "stop": 2, "step": 1e-12}}), "1,000,000,000,001 points"),
        (small({"L": range(2, 10**9)}), "points; the limit"),
        (small({"T": THOUSAND}, replicas=10**8), "would hold 17.7 TB; the limit is 10 TB"),
        (small(t_max=10**9), "1,000,000,000 times; the limit"),
        (small({"L": 10**6}), "about 9 TB of memory; the limit is L = 46,340"),
        (
            small(model=replace(find_model("ising-contact"), memory=lambda p: 2e15)),
            "about 2 PB of memory, and the limit on this machine is",
        ),
    ],
    ids=range(7),
)
def test_what_cannot_fit_is_refused_with_the_estimate_and_the_limit(definition, message):
    with pytest.raises(EpisweepError, match=message):
        refuse_beyond_memory(planned(definition).memory)


def test_a_range_holds_the_numbers_one_would_type():
    cube = expected(small({"T": {"start": 0.1, "stop": 1.0, "step": 0.1}}))
    assert cube["T"].values.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
    assert cube.sel(T=0.3)["I"].dims == ("replica", "time")
    assert column(small({"T": np.arange(0.1, 0.75, 0.1)}), "T") == cube["T"].values.tolist()[:7]
    assert column(small({"T": np.float32([0.1, 0.3])}), "T") == [0.1, 0.3]
    logarithmic = {"start": 0.01, "stop": 10, "num": 4, "log": True}
    assert column(small({"T": logarithmic}), "T") == [0.01, 0.1, 1, 10]
    assert column(small({"L": {"start": 4, "stop": 40, "num": 3, "log": True}}), "L") == [4, 13, 40]
    assert column(small({"D": {"start": 0.3, "stop": -0.1, "num": 5}}), "D") == [
        0.3,
        0.2,
        0.1,
        0,
        -0.1,
    ]


@given(st.integers(-999, 999), st.integers(1, 999), st.integers(0, 30), st.integers(0, 4))
def test_any_decimal_range_ends_at_its_stop(start, step, count, digits):
    typed = [float(Decimal(start + k * step).scaleb(-digits)) for k in range(count + 1)]
    spec = {"start": typed[0], "stop": typed[-1], "step": step / 10**digits}
    assert column(small({"D": spec}), "D") == typed


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_snapping_only_removes_noise(value):
    assert snap(snap(value)) == snap(value) == pytest.approx(value, rel=3e-15, abs=0)


def test_zipped_axes_and_explicit_points_lie_along_point():
    zipped = expected(small({"D": [2, 3], "L": [4, 6, 8]}, zip=["T", "D"]))
    assert dict(zipped["I"].sizes) == {"point": 2, "L": 3, "replica": 5, "time": 9}
    listed = small(points=[{"T": 0.3, "D": 2}, {"T": 0.5}]) | {"parameters": {"L": [4, 6, 8]}}
    assert expected(listed).equals(zipped)


def designed(method, points, **keys):
    bounds = {"T": {"low": 0.1, "high": 10, "log": True}, "D": {"low": 2, "high": 4}}
    return small(bounds, design={"method": method, "points": points}, **keys)


@pytest.mark.parametrize("method", ["latin-hypercube", "sobol"])
def test_stratified_designs_put_one_point_in_each_slice(method):
    T, D = (np.array(column(designed(method, 16), name)) for name in "TD")
    assert sorted(((np.log10(T) + 1) * 8).astype(int)) == list(range(16))
    assert sorted(((D - 2) * 8).astype(int)) == list(range(16))


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_designs_follow_the_seed_and_grow_at_their_end(method):
    assert column(designed(method, 12), "D")[:5] == column(designed(method, 5), "D")
    assert not set(column(designed(method, 5, seed=2), "D")) & set(column(designed(method, 5), "D"))


def test_a_design_over_whole_numbers_reaches_both_bounds_and_drops_repeats():
    definition = small({"L": {"low": 4, "high": 7}}, design={"method": "sobol", "points": 8})
    with pytest.warns(EpisweepWarning, match="4 distinct points"):
        assert sorted(column(definition, "L")) == [4, 5, 6, 7]


def test_settings_change_keys_and_parameters():
    settings = [
        "replicas=7",
        "T=0.2,0.4",
        "parameters.L = 6",
        "D={start=1,stop=2,num=2}",
        "name=2024",
    ]
    sweep = load_sweep(small(), [*settings, "D.num=3"])
    assert (sweep.name, plan_sweep(sweep).layout.shape) == ("2024", (2, 3, 7))
    with pytest.raises(EpisweepError, match="KEY=VALUE"):
        load_sweep(small(), ["T"])
    with pytest.raises(EpisweepError, match="Did you mean 'replicas'"):
        plan_sweep(load_sweep(small(), ["replica=3"]))


def test_time_always_ends_at_t_max_and_the_peak_ignores_the_recording():
    sparse, full = expected(small(record_every=3)), expected(small())
    assert sparse["time"].values.tolist() == [0, 3, 6, 8]
    assert sparse.equals(full.sel(time=[0, 3, 6, 8]))


@pytest.mark.parametrize("preset", presets())
def test_every_preset_is_sound(preset):
    assert planned(preset).attributes["name"] == preset
