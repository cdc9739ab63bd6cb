"""The wheel, installed outside the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("episweep", "sweeps", "kernels", "tracking", "analysis")


def copy_without_links(target):
    """What a clone with core.symlinks=false holds: each link is a small text file."""
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, target / folder, symlinks=True)
    for link in [path for path in (target / "episweep").iterdir() if path.is_symlink()]:
        pointing_to = str(link.readlink())
        link.unlink()
        link.write_text(pointing_to)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, target)
    return target


def wheel_of(source, folder):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=source,
        check=True,
    )
    return next(folder.glob("*.whl"))


@pytest.mark.system
def test_the_wheel_is_whole_and_runs_a_sweep_elsewhere(tmp_path):
    wheel = wheel_of(ROOT, tmp_path / "with-links")
    unlinked = wheel_of(copy_without_links(tmp_path / "clone"), tmp_path / "without-links")
    assert wheel.read_bytes() == unlinked.read_bytes()

    # A new environment that borrows the dependencies. A folder named in a .pth file does not
    # have its own .pth files read, so the checkout stays out of reach.
    environment = tmp_path / "environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    python = environment / "bin/python"
    install = ["--python", python, "install", "--quiet", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    packages = next(environment.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(str(Path(pytest.__file__).parents[1]))

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    assert str(packages) in run(python, "-c", "import episweep.kernels as k; print(k.__file__)")
    (tmp_path / "analysis.py").write_text("raise SystemExit('a script of the user was imported')")
    command = environment / "bin/episweep"
    assert "MLflow:" in run(command, "run", "ising-contact", "--set=replicas=10")
    assert json.loads(run(command, "status", "--json"))[0]["done"] == 100
