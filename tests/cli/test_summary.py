"""What `run`, `summary` and `compare` print, and the advice that errors give."""

import re
from pathlib import Path

import pytest
from hypothesis import given, strategies as st

import episweep
from episweep.common.numbers import value_and_interval, with_margin
from tests.sweeps.small import fill, small


def test_a_sweep_without_a_power_law_ends_with_its_summary(cli, shared_ray):
    printed = cli("run", "sir-ode", "--no-tracking", "--workers=1").out
    header, _, *rows = printed.splitlines()[1:33]
    assert header.split()[:5] == ["beta", "gamma", "final_size", "peak", "peak_time"]
    assert rows[15].split()[:4] == ["0.3", "0.05", "0.9975", "0.5352"]
    assert "NaN" not in printed and "slope" not in printed
    assert "episweep summary" in cli("exponents", "results/sir-ode.zarr").out


def test_mu_stays_where_only_some_points_have_it(cli, shared_ray):
    settings = [f"--set={each}" for each in ("L=80", "beta=0.1,0.2,0.7", "t_max=60")]
    printed = cli("run", "grid", "--no-tracking", "--workers=1", *settings).out
    outbreaks, exponents = printed.split("Exponents of")
    assert re.findall(r"^ *([\d.]+)  ", exponents, re.M) == ["0.7"]
    assert "major" in outbreaks and "no outbreak was major" in outbreaks


def test_the_commands_give_what_the_functions_give(cli):
    fill(small({"D": [2, 3]}, paired=True, major=0.5), "a.zarr")
    fill(small({"D": 3, "T": [0.5, 0.7]}, name="b"), "b.zarr")
    cube = episweep.open_cube("a.zarr")
    [row] = cli("summary", "a.zarr", "--select=T=0.5", "--select=D=3", "--json").json["points"]
    assert (row["point"], row["major_cut"]) == ({"T": 0.5, "D": 3}, 0.5)
    assert row["peak"] == episweep.summary(cube)["peak"].sel(T=0.5, D=3)
    assert "more than 25% of the" in cli("summary", "a.zarr", "--major=16").out

    along = cli("compare", "a.zarr", "--baseline=D=2", "--select=D=3", "--json").json
    expected = episweep.compare(cube, {"D": 2})["peak"].sel(D=3).values.tolist()
    assert along["paired"] and [row["peak"] for row in along["points"]] == expected
    [row] = cli("compare", "a.zarr", "--baseline=b.zarr", "--json").json["points"]
    assert row["point"] == {"T": 0.5, "D": 3}
    assert "Difference from b," in cli("compare", "a.zarr", "--baseline=b.zarr").out
    assert "no D = 9" in cli("compare", "a.zarr", "--baseline=D=9").err


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("--set=T=0.1:1:0.1", "--set 'T = { start = 0.1, stop = 1, step = 0.1 }'"),
        ("--set=T=.1:.1:1", "--set 'T = { start = 0.1, stop = 1, step = 0.1 }'"),
        ("--replicas 30", "--set replicas=30"),
        ("--t-max=9", "--set t_max=9"),
        ("--wrokers 2", "--workers"),
        ("T = [.2, 1.]", "both sides of its point: T = [0.2, 1.0]"),
        ("T = 0.1:1:0.1", "write T = { start = 0.1, stop = 1, step = 0.1 }"),
        ("rule = linear  # or not", 'Text needs quotes: rule = "linear"'),
        ("rule = [a-1, b]", 'rule = ["a-1", "b"]'),
        ("paired = True", "paired = true"),
    ],
)
def test_a_slip_is_answered_with_what_to_write(cli, typed, advice):
    is_line = not typed.startswith("--")
    Path("a.toml").write_text('model = "ising-contact"\n[parameters]\n' + typed * is_line)
    answer = cli("run", "a.toml", *([] if is_line else typed.split()))
    assert answer.code == 2 and advice in answer.err


def test_advice_in_python_is_for_python(tmp_path):
    with pytest.raises(episweep.EpisweepError, match=r'write \{"start": 0.1, "stop": 1, "step"'):
        episweep.simulate("ising-contact", T="0.1:1:0.1")
    fill(small(), tmp_path / "small.zarr")
    with pytest.raises(episweep.EpisweepError, match="another out=") as refusal:
        episweep.run(small(seed=2), out=tmp_path, tracking=False)
    assert " --" not in str(refusal.value)


@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e3), st.floats(1e-9, 1e3), st.floats(1e-3, 1))
def test_a_printed_interval_holds_the_true_one_and_not_what_that_excludes(value, down, up, gap):
    scale = max(abs(value), 1e-6)
    low, high = value - down * scale, value + up * scale
    excluded = low - gap * (high - low)
    first, last = map(float, value_and_interval(value, low, high, [excluded])[1].split(" to "))
    slack = 1e-5 * (high - low)
    assert excluded < first <= low + slack and last >= high - slack
    assert float(with_margin(value, low, high).split(" ± ")[1]) >= (high - low) / 2 - slack


@pytest.mark.parametrize("scale", [1e-15, 1, 1e9])
def test_an_estimate_that_rounds_to_zero_has_no_sign(scale):
    value, low, high = -0.001 * scale, -2.4 * scale, 2.4 * scale
    shown = with_margin(value, low, high).split(" ± ")[0], value_and_interval(value, low, high)[0]
    upper = value_and_interval(-scale, low, value)[1].split(" to ")[1]
    for text in (*shown, upper, with_margin(-0.0, 0, 0)):
        assert float(text) == 0 and not text.startswith("-")
