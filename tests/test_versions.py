"""Other releases of Ray and numba than the pinned ones."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import episweep
from episweep.kernels.registry import find_model, model_names

ROOT = Path(__file__).parents[1]
STOCHASTIC = [name for name in model_names() if not find_model(name).deterministic]
RUN = """
import sys, episweep
from episweep.sweeps.cluster.embedded import start_embedded
start_embedded(1)
for model in sys.argv[2:]:
    keys = {"model": model, "replicas": int(sys.argv[1]), "t_max": 5, "seed": 1}
    episweep.run(keys, tracking=False)
"""


@pytest.mark.oldest
def test_a_cube_begun_with_the_oldest_libraries_extends_with_the_newest_and_back(tmp_path):
    """`make test-oldest` runs this in the usual environment, and names the other one."""
    oldest = os.environ["OLDEST_PYTHON"]
    ask = "import ray; print(ray.__version__)"
    assert len({subprocess.check_output([p, "-c", ask]) for p in (oldest, sys.executable)}) == 2
    for replicas, python in ((2, oldest), (4, sys.executable), (6, oldest)):
        subprocess.run([python, "-c", RUN, str(replicas), *STOCHASTIC], cwd=tmp_path, check=True)
    for model in STOCHASTIC:
        cube = episweep.open_cube(tmp_path / f"results/{model}.zarr")
        xr.testing.assert_equal(cube, episweep.simulate(model, replicas=6, t_max=5, seed=1))


@pytest.mark.system
def test_an_untested_numba_gives_the_same_bits_without_its_private_parts(tmp_path):
    """By imitation: the installed numba, under a later number."""
    script = """
import numba, episweep
numba.__version__ = "0.99.0"
for model in ("ising-contact", "branching"):
    episweep.simulate(model, replicas=3, t_max=9, seed=1).to_netcdf(f"{model}.nc")
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    for model in ("ising-contact", "branching"):
        with xr.open_dataset(tmp_path / f"{model}.nc") as found:
            assert found.equals(episweep.simulate(model, replicas=3, t_max=9, seed=1))
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_product_patches_nothing_through_unittest():
    folders = ("episweep", "sweeps", "tracking", "analysis", "kernels")
    sources = [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    assert {file.relative_to(ROOT).parts[0] for file in sources} == set(folders)
    assert not [file for file in sources if "unittest" in file.read_text("utf-8")]
