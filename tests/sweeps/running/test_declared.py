"""Declared models, and curves by group, through sweeps, cubes, figures and fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import episweep
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.jobs.bundle import Bundle
from episweep.sweeps.running.simulate import in_memory
from tests.kernels.compartments.models import in_groups, sir
from tests.sweeps.fits.local import between, fit_here
from tests.sweeps.small import assert_holds, fill


def sweep(**keys):
    parameters = {"N": {"young": [300, 600]}}
    usual = {"model": in_groups("binomial"), "t_max": 20, "replicas": 5, "seed": 1}
    return usual | {"parameters": parameters} | keys


@pytest.mark.system
def test_a_sweep_with_groups_runs_grows_and_is_logged(tmp_path, shared_ray):
    episweep.run(sweep(replicas=3), out=tmp_path, workers=2, tracking=False)
    cube = episweep.run(sweep(), out=tmp_path, workers=2)
    assert_holds(tmp_path / "sir.zarr", sweep())
    assert cube["I_by_group"].dims == ("N_young", "replica", "time", "group")
    assert cube.attrs["format_version"] == 2 and list(tmp_path.rglob("scan.png"))
    found = episweep.summary(cube)
    xr.testing.assert_allclose(
        found["final_C_young"] + found["final_C_old"],
        cube["C"][..., -1].mean("replica").drop_vars("time"),
    )
    edited = sweep(model=in_groups("binomial", [[4, 0.5], [3, 2]]))
    with pytest.raises(episweep.EpisweepError, match="holds another experiment"):
        episweep.run(edited, out=tmp_path, tracking=False)


@pytest.mark.parametrize("renamed", ["sweep", "model"])
def test_a_cube_goes_on_after_the_file_that_named_its_model_is_renamed(renamed, cli):
    model = 'dt = 0.1\nparameters.k = 0.1\ninitial.I = 99\nflows.f = "I -> : k * I"\n'
    keys = 'name = "ward"\nreplicas = 3\nseed = 1\nchanges.a = { parameter = "k", factor = 2 }\n'

    def planned(stem, stored=None, model=model):
        Path(f"{stem}.toml").write_text(model if renamed == "model" else f"{keys}[model]\n{model}")
        Path("sweep.toml").write_text(f'{keys}model = "{stem}.toml"')
        return plan_sweep(
            load_sweep("sweep.toml" if renamed == "model" else f"{stem}.toml"), stored
        )

    first = planned("draft")
    with pytest.warns(episweep.EpisweepWarning, match='name = "draft"'):
        again = planned("final", first.layout)
    assert again.layout.identity == first.layout.identity
    xr.testing.assert_equal(in_memory(again), in_memory(first))
    assert '"final"' not in again.attributes["definition"]
    for other in (f'name = "other"\n{model}', model.replace("99", "98")):
        assert planned("final", first.layout, other).model.name != "draft"


def test_a_cube_without_curves_by_group_stays_in_format_1():
    assert episweep.simulate(sir("ode")).attrs["format_version"] == 1
    assert episweep.simulate(in_groups("ode"), record=["I"]).attrs["format_version"] == 1


def test_exports_and_figures_understand_groups(cli):
    fill(sweep(), "a.zarr", at_most=8)
    cube = episweep.open_cube("a.zarr")
    for file in ("a.csv", "a.nc"):
        assert cli("export", "a.zarr", file).code == 0
    table = pd.read_csv("a.csv")
    assert len(table) == 8 * 21 and (table["I[young]"] + table["I[old]"] == table["I"]).all()
    xr.testing.assert_equal(xr.load_dataset("a.nc")["I_by_group"], cube["I_by_group"])
    assert cli("export", "a.zarr", "s.csv", "--summaries").code == 0
    ax = episweep.plots.curves(cube.sel(N_young=600), "I_by_group", ax=Figure().add_subplot())
    assert [line.get_label() for line in ax.lines] == ["group = young", "group = old"]
    old = cube["I_by_group"].sel(N_young=600, group="old").mean("replica")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), old)
    for command in ("plot a.zarr --quantity I_by_group --select group=old", "report a.zarr"):
        assert cli(*command.split()).code == 0


def test_a_plug_in_may_have_curves_by_group(tmp_path):
    @episweep.model(curves=["I", "I_by_group"], groups=["a", "b", "c"], dtype="int32", t_max=4)
    def towns(p, rng, times):
        each = rng.poisson(5, (len(times), 3))
        return each.sum(axis=1), each

    fill(definition := {"model": towns, "replicas": 4, "seed": 1}, tmp_path / "t.zarr")
    assert_holds(tmp_path / "t.zarr", definition)
    assert episweep.open_cube(tmp_path / "t.zarr")["I_by_group"].shape == (4, 5, 3)


def test_a_fit_matches_one_group_and_searches_one_entry():
    truth = episweep.simulate(in_groups("ode"), beta_old=0.06, t_max=30)
    cases = truth["I_by_group"].sel(group="old", replica=0).values.round(2).tolist()
    data = {"values": cases, "match": "I", "group": "old"}
    keys = {"parameters": {"beta": {"old": between(0.01, 0.2)}}, "trials": 20, "seed": 1}
    found = fit_here({"model": in_groups("ode"), "data": data} | keys)
    assert found.best["beta_old"] == pytest.approx(0.06, rel=1e-3)


@pytest.mark.trial
def test_thresholds_and_sensitivity_need_no_special_case(tmp_path, shared_ray):
    options = {"out": tmp_path, "tracking": False, "workers": 2}
    parameters = {"N": 10**8, "first": 1, "beta": between(0.1, 0.4)}
    search = {"model": sir("exact"), "t_max": 60, "seed": 1, "threshold": {"half_width": 0.02}}
    found = episweep.threshold(search | {"parameters": parameters}, **options)
    assert found["threshold_low"] <= 0.2 <= found["threshold_high"]
    parameters = {"beta": between(0.3, 1), "N": between(1000, 1100)}
    design = {"name": "d", "model": sir("ode"), "seed": 1, "sensitivity": {"samples": 32}}
    indices = episweep.sensitivity(design | {"parameters": parameters}, **options)
    assert indices["total"].sel(parameter="beta") > 0.7 > 0.05 > indices["total"].sel(parameter="N")


def test_a_job_takes_the_whole_declaration_along(tmp_path):
    Path(tmp_path, "m.csv").write_text("1,2\n3,4")
    model = (
        'groups = ["a", "b"]\ncontacts = "m.csv"\n[initial]\nX = 1\n[flows]\nf = "-> X : mix(X)"'
    )
    Path(tmp_path, "m.toml").write_text(model)
    Path(tmp_path, "s.toml").write_text('model = "m.toml"\nt_max = 2')
    sent = Bundle.of(str(tmp_path / "s.toml"), []).keys["model"]
    assert (sent["name"], sent["contacts"]) == ("m", [[1, 2], [3, 4]])
