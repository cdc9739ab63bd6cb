"""Every result says which cube it came from."""

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep.analysis.overview import all_estimates

KEYS = ("model", "kernel_version", "seed", "t_max", "parameters", "definition", "versions")
ANALYSES = {
    "summary": episweep.summary,
    "exponents": episweep.exponents,
    "compare": lambda cube: episweep.compare(cube, {"R0": 0.5}),
    "threshold": lambda cube: episweep.threshold(cube, "R0"),
    "export": all_estimates,
}


def scan(seed):
    R0 = np.array([0.5, 1, 1.5])
    return episweep.simulate("branching", R0=R0, initial=[1, 2], t_max=16, replicas=30, seed=seed)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_result_keeps_the_provenance_of_its_cube_in_a_file(name, tmp_path):
    cube = scan(seed=7)
    ANALYSES[name](cube.sel(initial=2)).to_zarr(tmp_path / "result", consolidated=False)
    attrs = xr.open_zarr(tmp_path / "result", consolidated=False).attrs
    assert [attrs[key] for key in KEYS] == [cube.attrs[key] for key in KEYS]
    assert not {"format_version", "checksum"} & set(attrs)  # it does not pass for a cube


def test_replayed_frames_have_it_too():
    cube = episweep.simulate("grid", L=10, t_max=3, seed=7)
    attrs = episweep.replay(cube.isel(replica=0)).attrs
    assert [attrs[key] for key in KEYS] == [cube.attrs[key] for key in KEYS]


def test_a_comparison_of_two_cubes_has_the_provenance_of_both():
    baseline = scan(seed=8)
    attrs = episweep.compare(scan(seed=7), baseline).attrs
    assert (attrs["seed"], attrs["paired"]) == (7, 0)
    assert [attrs[f"baseline_{key}"] for key in KEYS] == [baseline.attrs[key] for key in KEYS]
