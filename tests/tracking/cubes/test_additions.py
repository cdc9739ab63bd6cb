"""What users put in or around a cube outlives its growth."""

import shutil

import pytest
import xarray as xr
import zarr

import episweep
from episweep.tracking import storage
from tests.sweeps.small import assert_holds, expected, fill, small

WIDER = small({"T": [0.3, 0.4, 0.5]})


@pytest.fixture
def path(tmp_path):
    fill(small(), path := tmp_path / "small.zarr")
    return path


def test_files_arrays_and_attributes_are_carried_over(path, tmp_path):
    cube = episweep.open_cube(path).load()
    added = xr.Dataset({"by_T": cube["peak"].mean("replica"), "by_time": cube["time"] * 2})
    added.assign_attrs(cube.attrs, by="Ada").to_zarr(path, mode="a", consolidated=False)
    zarr.open_array(path / "I").attrs["checked"] = True
    (path / "figures").mkdir()
    for file in ("notes.txt", "figures/a.svg", "I/README"):
        (path / file).write_text(file)
    (path / "raw").symlink_to(tmp_path)

    with pytest.warns(episweep.EpisweepWarning, match="no longer fits it: by_T.*'earlier-1'"):
        fill(WIDER, path)
    fill(WIDER | {"replicas": 6}, path)
    assert all((path / f).read_text() == f for f in ("notes.txt", "figures/a.svg", "I/README"))
    assert (path / "raw").is_symlink() and (path / "by_time").is_dir()
    earlier = xr.open_zarr(path, group="earlier-1", consolidated=False)
    xr.testing.assert_equal(earlier["by_T"], added["by_T"])
    grown = episweep.open_cube(path)
    xr.testing.assert_equal(grown, expected(WIDER | {"replicas": 6}))
    assert grown.attrs["by"] == "Ada" and grown["I"].attrs["checked"]


def test_a_cube_that_is_begun_afresh_keeps_them_too(tmp_path):
    declare = episweep.model(name="m", curves=[], summaries=["x"], t_max=1)
    fill({"model": declare(lambda p, rng, times: 1 / 0), "seed": 1}, path := tmp_path / "m.zarr")
    (path / "notes.txt").write_text("why it failed")
    assert fill({"model": declare(lambda p, rng, times: 1), "seed": 1}, path) == 1
    assert (path / "notes.txt").read_text() == "why it failed"


def test_a_cube_behind_a_link_grows_where_it_lies_and_has_one_lock(path, tmp_path):
    (tmp_path / "disk").mkdir()
    real = shutil.move(path, tmp_path / "disk/other-name")
    path.symlink_to("disk/other-name")
    with storage.locked(str(path)):
        with pytest.raises(episweep.EpisweepError, match="Another"), storage.locked(str(real)):
            pass
        assert fill(WIDER, path) == 5
    assert path.is_symlink()
    assert_holds(real, WIDER)

    shutil.rmtree(tmp_path / "disk")
    with pytest.raises(episweep.EpisweepError, match="Mount its disk"), storage.locked(str(path)):
        pass


def test_a_cube_outlives_xarray_overwriting_its_attributes(path):
    xr.Dataset({"mine": ("k", [1, 2])}).to_zarr(path, mode="a", consolidated=False)
    assert not zarr.open_group(path).attrs
    assert episweep.exponents(episweep.open_cube(path))["replicas"].sum() == 10
    assert fill(WIDER, path) == 5 and (path / "mine").is_dir()
