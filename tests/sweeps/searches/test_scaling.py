"""Searches from a rule to its class: their plans, their rounds, and on the real, shared Ray."""

import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.sweeps.searches import scaling
from tests.analysis.exponents.known import PERCOLATION, covers
from tests.analysis.scaling import known
from tests.analysis.scaling.test_collapse import assert_holds
from tests.analysis.thresholds.local import searched_cube
from tests.sweeps.small import planned
from tests.tracking.mlflow.test_sync import live_runs, mlflow_client

WIDE = {"low": 0.2, "high": 0.9}


def percolation(half_width, seed=1, most=50_000, **parameters):
    return {
        "model": "grid",
        "seed": seed,
        "t_max": 1000,
        "scaling": {"half_width": half_width, "max_replicas": most},
        "parameters": PERCOLATION | {"beta": WIDE} | parameters,
    }


def first_sizes(definition, name="L"):
    return planned(definition).layout.coordinates()[name][1].tolist()


def test_the_size_that_is_given_bounds_those_that_are_chosen():
    assert first_sizes(percolation(0.1)) == first_sizes(percolation(0.1, L=2000)) == [16, 32, 64]
    assert first_sizes(percolation(0.1, L=40)) == [10, 20, 40]
    assert first_sizes(percolation(0.1, L={"low": 24, "high": 500})) == [24, 48, 96]
    assert first_sizes(percolation(0.1, L=[50, 9, 20, 30])) == [9, 20, 30]
    mixed = {"model": "chain-binomial", "parameters": {"gamma": WIDE}, "scaling": {"half_width": 1}}
    assert first_sizes(mixed, "N") == [1000, 4000, 16_000]


def test_only_a_model_that_can_stay_endemic_records_a_curve():
    assert planned(percolation(0.1)).layout.curves == ()
    endemic = {
        "model": known.chain(True),
        "parameters": {"rate": WIDE},
        "scaling": {"half_width": 1},
    }
    assert planned(endemic).layout.curves == ("I",)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"beta": WIDE, "L": [16, 32]}}, "three sizes or more"),
        ({"parameters": {"beta": WIDE, "L": {"low": 16, "high": 40}}}, "three sizes or more"),
        ({"parameters": {"beta": WIDE, "L": "large"}}, "L = 'large'"),
        ({"parameters": {"L": {"low": 16, "high": 400}}}, "needs one parameter given as"),
        ({"parameters": {"beta": WIDE}, "points": [{"L": 5}]}, "varies L by itself"),
        ({"model": "branching", "parameters": {"R0": WIDE}}, "branching has neither"),
        ({"model": "sir-ode", "parameters": {"beta": WIDE}}, "stochastic"),
        ({"threshold": {"half_width": 1}}, "chooses its own replicas"),
    ],
)
def test_what_cannot_be_searched_is_refused_at_once(changes, message):
    with pytest.raises(EpisweepError, match=message):
        planned(percolation(0.1) | changes)


def test_it_closes_in_adds_a_size_and_meets_its_target():
    cube = searched_cube(percolation(0.25, L={"low": 8, "high": 64}))
    found = episweep.scaling(cube)
    assert_holds(found, known.PERCOLATION_SIZES)
    assert found["nu_perp_high"] - found["nu_perp"] <= 0.25 and found["collapse_end"] == 64
    done = (cube["status"] == 1).sum("replica")
    latest = done["beta"].where(done.sel(L=64) == done.max(), drop=True)
    assert 0.4 <= latest.min() < 0.5 < latest.max() <= 0.6


@pytest.mark.parametrize(
    ("definition", "why"),
    [
        (percolation(0.01, most=1000, L=32), "max_replicas = 1,000 is too few"),
        (percolation(0.1, L=32, beta={"low": 0.1, "high": 0.3}), "outside this range"),
        (percolation(0.1, L=32) | {"t_max": 12}, "raise t_max"),
    ],
)
def test_a_missed_target_says_why(definition, why):
    with pytest.warns(EpisweepWarning, match=f"is missed.*{why}"):
        cube = searched_cube(definition)
    assert cube.sizes["replica"] <= 1100


@pytest.mark.system
def test_a_stop_and_other_workers_give_one_result(shared_ray, tmp_path, monkeypatch):
    definition, status = percolation(0.3, L={"low": 8, "high": 64}), scaling._ScalingSearch._status

    def interrupted(search, scans):
        if "450" in status(search, scans):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scaling._ScalingSearch, "_status", interrupted)
        episweep.scaling(definition, out=tmp_path, workers=1, tracking=False)
    resumed = episweep.scaling(definition, out=tmp_path, workers=2, tracking=False)
    xr.testing.assert_allclose(resumed, episweep.scaling(searched_cube(definition)))
    xr.testing.assert_allclose(resumed, episweep.scaling(tmp_path / "grid.zarr", workers=1))


@pytest.mark.system
def test_the_command_prints_logs_and_draws_it(shared_ray, cli, tmp_path):
    Path("s.toml").write_text(
        'model = "grid"\nseed = 1\nt_max = 400\nreplicas = 1000\nscaling = { half_width = 0.4 }\n'
        '[parameters]\nrule = "independent"\ngamma = 1\nstart = "centre"\ninitial = 1\n'
        "L = [10, 20, 40]\nbeta = { low = 0.44, high = 0.56 }\n"
    )
    [point] = cli("scaling", "s.toml", "--workers=1", "--json").json["points"]
    assert point["remaining"] == "dynamical percolation"
    again = cli("run", "s.toml", "--no-tracking")
    assert "Not excluded: dynamical percolation" in again.out
    assert not re.search(r"\d of [\d,]+ replicas", again.err)  # nothing is redone
    parent, _ = live_runs(tmp_path / "results", "s")
    assert parent.data.metrics["nu_perp"] == point["nu_perp"]
    files = Path(mlflow_client(tmp_path / "results").download_artifacts(parent.info.run_id, ""))
    assert pd.read_csv(files / "scaling.csv")["remaining"].item() == point["remaining"]
    assert (files / "collapse.png").is_file() and (files / "distribution.png").is_file()
    assert cli("plot", "results/s.zarr").out.strip().endswith("s-collapse.png")
    page = Path(cli("report", "results/s.zarr").out.strip()).read_text("utf-8")
    assert "those of the classes" in page
    assert "no [scaling] table" in cli("scaling", "grid").err


@pytest.mark.trial
def test_coverage_of_whole_searches():
    """Stopping once the interval is narrow could favour those that are narrow by chance."""
    seeds = range(300_000, 300_050)
    found = xr.concat([episweep.scaling(searched_cube(percolation(0.1, s))) for s in seeds], "set")
    covered = {
        n: covers(found, n, truth).sum().item() for n, truth in known.PERCOLATION_SIZES.items()
    }
    print(f"of 50: {covered}, from {found['replicas'].median():,.0f} replicas")
    assert min(covered.values()) >= 43
    assert (found["nu_perp_high"] - found["nu_perp"] <= 0.1).all()
