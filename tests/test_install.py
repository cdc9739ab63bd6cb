"""episweep installed outside the checkout, in each way that users install it."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.docs.test_docstrings import FUNCTIONS, PUBLIC
from tests.namespaces import unshare

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[1]
FOLDERS = ("episweep", "sweeps", "kernels", "tracking", "analysis")
READ_ONLY = 'mount --bind -o ro "$0" "$0" && ! touch "$0/probe" 2>/dev/null && exec "$@"'


def call(*command, **how):
    return subprocess.check_output(command, text=True, **how)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a git repository of its own, so that uncommitted work counts."""
    folder = tmp_path_factory.mktemp("repository")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, folder / name, symlinks=True)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        call(*git, *command)
    return folder


def wheel_of(source):
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=source)
    return next(source.glob("dist/*.whl"))


def installed(requirement, environment):
    """The package's folder in a new environment that borrows this one's dependencies.

    A folder named in a .pth file does not have its own .pth files read, so the checkout stays out
    of reach.
    """
    call(sys.executable, "-m", "venv", "--without-pip", environment)
    packages = next(environment.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(str(Path(pytest.__file__).parents[1]))
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    call(environment / "bin/python", "-m", "pip", "install", *offline, requirement, cwd=environment)
    return packages / "episweep"


def files_in(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.suffix != ".pyc")
    return {file.relative_to(folder): file.read_bytes() for file in files}


def test_a_wheel_a_clone_without_links_and_a_git_url_install_the_same(repository, tmp_path):
    call("git", "clone", "-q", "-c", "core.symlinks=false", repository, tmp_path / "clone")
    assert (tmp_path / "clone/episweep/kernels").is_file()
    assert wheel_of(tmp_path / "clone").read_bytes() == wheel_of(repository).read_bytes()

    from_git = files_in(installed(f"git+{repository.as_uri()}", tmp_path / "from-git"))
    assert from_git == files_in(installed(wheel_of(repository), tmp_path / "from-wheel"))
    for folder in FOLDERS[1:]:
        assert {folder / file for file in files_in(ROOT / folder)} <= set(from_git)


def test_a_clone_without_links_runs_from_its_own_folder(repository, tmp_path):
    call("git", "clone", "-q", "-c", "core.symlinks=false", repository, clone := tmp_path / "clone")
    arguments = "run", "sir-ode", "--no-tracking", "--workers=1", "--json"
    assert json.loads(call(sys.executable, "-m", "episweep", *arguments, cwd=clone))["computed"]
    where = call(sys.executable, "-c", "import episweep.kernels as k; print(k.__file__)", cwd=clone)
    assert Path(where.strip()) == clone / "kernels/__init__.py"


def test_mypy_knows_the_installed_package_and_rejects_a_wrong_keyword(repository, tmp_path):
    installed(wheel_of(repository), environment := tmp_path / "environment")
    names = [name for name in [*FUNCTIONS, "Model", "Parameter"] if name != "simulate"]
    lines = ["import episweep", "from typing import Any", "given: Any"]
    for name in names:
        needed = [
            p for p in inspect.signature(PUBLIC[name]).parameters.values() if p.default is p.empty
        ]
        arguments = [f"{p.name}=given" if p.kind is p.KEYWORD_ONLY else "given" for p in needed]
        call_of = f"episweep.{name}({', '.join([*arguments, '{}'])})"
        lines += [f"reveal_type({call_of.format('')})", call_of.format("wrong=1")]
    (tmp_path / "script.py").write_text("\n".join([*lines, 'episweep.run("a", workers="two")']))
    command = [sys.executable, "-m", "mypy", f"--python-executable={environment}/bin/python"]
    plain = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    said = subprocess.run(
        [*command, "script.py"], cwd=tmp_path, env=plain, capture_output=True, text=True
    ).stdout
    rejected = re.findall(r'script.py:(\d+): error: Unexpected keyword argument "wrong"', said)
    assert list(map(int, rejected)) == list(range(5, 5 + 2 * len(names), 2)), said
    assert '"workers" to "run" has incompatible type "str"' in said
    results = dict(zip(names, re.findall(r'Revealed type is "(.*)"', said), strict=True))
    assert results["run"].endswith("Dataset") and "Fit" in results["fit"]
    of_pandas = {"read_cases", "waves", "Growth.predict"}  # which has types only with pandas-stubs
    assert {name for name in names if results[name] == "Any"} <= of_pandas


def test_a_read_only_install_runs_a_sweep_a_fit_and_a_plot(repository, tmp_path):
    environment = tmp_path / "environment"
    package = installed(wheel_of(repository), environment)
    (tmp_path / "analysis.py").write_text("raise SystemExit('a script of the user was imported')")
    # Not even the caches can be written.
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(environment / "cache"))

    def run(program, *arguments):
        mounted = [*unshare("--mount"), "sh", "-c", READ_ONLY, environment]
        command = [*mounted, environment / "bin" / program, *arguments]
        return call(*command, cwd=tmp_path, env=os.environ | caches)

    assert str(package) in run("python", "-c", "import episweep.kernels as k; print(k.__file__)")
    assert "MLflow:" in run("episweep", "run", "branching", "--set=replicas=10", "--set=R0=2")
    assert json.loads(run("episweep", "status", "--json"))["cubes"][0]["done"] == 4 * 10
    fit = ["fit", ROOT / "examples/school.toml", "--set=trials=10", "--no-tracking", "--json"]
    assert json.loads(run("episweep", *fit))["best"]["beta"] == pytest.approx(1.69, abs=0.05)
    figure = tmp_path / run("episweep", "plot", "results/school.fit.nc").strip()
    assert figure.read_bytes().startswith(b"\x89PNG")
