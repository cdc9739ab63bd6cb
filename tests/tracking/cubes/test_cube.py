import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.core import codec_pipeline

import episweep
from episweep import EpisweepError
from episweep.analysis.indexing.status import Status
from episweep.kernels.interface.model import model
from episweep.tracking.cubes import layout
from episweep.tracking.cubes.reading import count_replicas
from episweep.tracking.storage.backend import FORMAT_VERSION
from tests.sweeps.small import assert_holds, expected, fill, small


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 5 * 9)  # one point of `small` a chunk
    return tmp_path / "small.zarr"


def counts(path):
    return {
        k: v for k, v in count_replicas(path).items() if v and k in ("done", "pending", "damaged")
    }


@pytest.mark.parametrize(
    "definition", [small(), small({"T": 0.3}), small({"D": [2, 3], "L": [4, 5]}, zip=["T", "D"])]
)
def test_plain_xarray_opens_a_cube_with_its_provenance(path, definition):
    fill(definition, path)
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(path, consolidated=False).load()
    xr.testing.assert_equal(plain, expected(definition))
    assert json.loads(plain.attrs["definition"]).items() >= definition.items()
    assert (plain.attrs["seed"], plain.attrs["format_version"]) == (1, 1)
    assert plain.attrs["kernel_version"] == "1"
    assert json.loads(plain.attrs["versions"])["numpy"] == np.__version__


def test_pending_replicas_are_nan_and_only_they_are_computed_later(path):
    assert fill(small(), path, at_most=2) == 4
    plain = xr.open_zarr(path, consolidated=False)
    for name in ("I", "peak"):
        assert plain[name][:, 2:].isnull().all()
        assert plain[name].mean("replica").equals(expected(small(replicas=2))[name].mean("replica"))
    assert counts(path) == {"done": 4, "pending": 6}
    assert [fill(small(), path), fill(small(), path)] == [6, 0]
    assert_holds(path, small())


def test_an_all_zero_replica_is_done(path):
    frozen = small({"T": 0.001})
    fill(frozen, path)
    assert (episweep.open_cube(path)["I"] == 0).all()
    assert counts(path) == {"done": 5}
    assert fill(frozen, path) == 0


def test_a_failed_replica_is_nan_and_a_nan_result_is_no_damage(path):
    @model(parameters={}, curves={}, summaries={"x": "a draw", "nothing": "always NaN"})
    def fickle(p, rng, times):
        return 1 / int(rng.random() < 0.5), np.nan

    fill({"model": fickle, "replicas": 20, "seed": 1, "t_max": 1}, path)
    cube = episweep.open_cube(path)
    assert set(cube["status"].values) == {Status.DONE, Status.FAILED}
    assert cube["x"].isnull().equals(cube["status"] == Status.FAILED)
    assert count_replicas(path)["damaged"] == 0


def delete(file):
    file.unlink()


def truncate(file):
    file.write_bytes(file.read_bytes()[:-9])


def empty(file):
    file.write_bytes(b"")


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("harm", [delete, truncate, empty, flip_a_bit])
@pytest.mark.parametrize("chunk", ["I/c/1/0/0", "peak/c/1/0", "status/c/1/0"])
def test_a_harmed_chunk_is_reported_and_only_it_is_redone(path, chunk, harm):
    fill(small(), path)
    harm(path / chunk)
    never_marked = chunk.startswith("status") and harm is delete
    assert counts(path) == {"done": 5, "pending" if never_marked else "damaged": 5}
    assert fill(small(), path) == 5
    assert_holds(path, small())


def test_an_outdated_chunk_beside_a_newer_status_is_damage(path):
    fill(small(), path, at_most=3)
    older = (path / "C/c/0/0/0").read_bytes()
    fill(small(), path)
    (path / "C/c/0/0/0").write_bytes(older)
    assert counts(path) == {"done": 8, "damaged": 2}
    assert fill(small(), path) == 2
    assert_holds(path, small())


@pytest.mark.parametrize("harm", [delete, truncate])
@pytest.mark.parametrize("file", ["T/c/0", "time/c/0", "replica/c/0", "I/zarr.json"])
def test_harmed_coordinates_never_relabel_results(path, file, harm):
    fill(small(), path)
    harm(path / file)
    with pytest.raises(EpisweepError, match="damaged"):
        episweep.open_cube(path)
    with pytest.raises(EpisweepError, match="damaged"):
        fill(small({"T": [0.1, 0.2]}), path)
    assert fill(small(), path) == 0
    assert_holds(path, small())


def test_a_folder_that_is_not_a_cube_is_left_alone(path):
    path.mkdir()
    (path / "thesis.tex").write_text("years of work")
    with pytest.raises(EpisweepError, match="exists and is not a cube"):
        fill(small(), path)
    assert (path / "thesis.tex").exists()


def test_a_cube_of_a_later_format_is_refused(path):
    fill(small(), path)
    group = json.loads((path / "zarr.json").read_text())
    group["attributes"]["format_version"] = FORMAT_VERSION + 1
    (path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(EpisweepError, match="Upgrade episweep"):
        episweep.open_cube(path)


def test_coordinates_come_in_the_order_of_the_sweep(tmp_path):
    for order in (["T", "D", "L"], ["L", "D", "T"]):
        fill(small({"D": [2, 3], "L": [8, 9]}, zip=order), path := tmp_path / f"{order[0]}.zarr")
        assert [name for name in episweep.open_cube(path).coords if name in order] == order


def test_a_moved_cube_opens_and_grows(path, tmp_path):
    fill(small(), path)
    moved = shutil.move(path, tmp_path / "é [1] #2 %20.zarr")
    assert fill(small(replicas=6), moved) == 2
    assert episweep.open_cube(moved).equals(expected(small(replicas=6)))


@pytest.mark.parametrize("harm", [delete, empty, flip_a_bit])
def test_no_reader_takes_a_harmed_chunk_for_a_result(path, harm):
    fill(small(), path)
    for chunk in ("C/c/1/0/0", "final_size/c/1/0"):
        harm(path / chunk)
    cube = episweep.open_cube(path)
    readers = [cube["C"].mean, cube.load, lambda: episweep.exponents(cube)]
    readers += [lambda: episweep.plots.scan(cube, "final_size")]
    for read in readers:
        with pytest.raises(EpisweepError, match=r"is damaged: .* is (missing|broken)"):
            read()
    assert cube.isel(T=0).equals(expected(small()).isel(T=0))


@pytest.mark.parametrize("harm", [delete, flip_a_bit])
def test_none_of_zarrs_pipelines_reads_past_the_guard(path, harm):
    """From zarr 3.4 there are two, and one reads a store without its `get` if it can."""
    fill(small(), path)
    harm(path / "peak/c/1/0")
    for name in ("BatchedCodecPipeline", "FusedCodecPipeline"):
        if hasattr(codec_pipeline, name):
            with zarr.config.set({"codec_pipeline.path": f"{codec_pipeline.__name__}.{name}"}):
                cube = episweep.open_cube(path)
                assert cube.isel(T=0).equals(expected(small()).isel(T=0))
                with pytest.raises(EpisweepError, match="is damaged"):
                    cube.load()


def test_an_export_says_what_it_lacks(cli):
    fill(small(), "small.zarr", at_most=3)
    assert "lacks 7 pending replicas" in cli("export", "small.zarr").err
    older = Path("small.zarr/S/c/0/0/0").read_bytes()
    fill(small(), "small.zarr")
    Path("small.zarr/S/c/0/0/0").write_bytes(older)
    assert "replicas of small.zarr are damaged" in cli("export", "small.zarr", "s.nc").err
    assert not Path("s.nc").exists()
