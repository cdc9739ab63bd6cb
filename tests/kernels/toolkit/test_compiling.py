"""The compile cache, with real processes and folders."""

import os
import subprocess
import sys

import pytest

from episweep.kernels.toolkit.compiling import _imports

ENTRY = """
from episweep.kernels.toolkit.compiling import kernel
from toy.helpers import scaled

@kernel("i8(i8)")
def entry(x):
    return scaled(x)
"""
HELPERS = """
from episweep.kernels.toolkit.compiling import helper
from toy.constants import FACTOR

@helper
def scaled(x):
    return FACTOR * x
"""
# A helper has a signature only in a process that compiled.
CALL = "from toy.entry import *; print(entry(7), len(scaled.signatures))"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in {"entry": ENTRY, "helpers": HELPERS, "constants": "FACTOR = 2"}.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    return lambda code=CALL: subprocess.Popen(
        [sys.executable, "-Bc", code], cwd=tmp_path, env=environment, stdout=subprocess.PIPE
    )


def printed(process):
    return [int(word) for word in process.communicate()[0].split()]


@pytest.mark.system
def test_four_processes_compile_once_and_an_edit_is_noticed(start, tmp_path):
    processes = [start() for _ in range(4)]
    assert sorted(map(printed, processes)) == [[14, 0], [14, 0], [14, 0], [14, 1]]
    assert not list(tmp_path.glob("toy/__pycache__"))  # so the install may be read-only
    (tmp_path / "toy" / "constants.py").write_text("FACTOR = 3")
    assert printed(start()) == [21, 1]


@pytest.mark.system
def test_an_import_inside_a_function_causes_no_second_compilation(start, tmp_path):
    (tmp_path / "toy" / "entry.py").write_text(ENTRY + "def later():\n    import toy.late")
    (tmp_path / "toy" / "late.py").write_text("")
    assert [printed(start()), printed(start("import toy.late;" + CALL))] == [[14, 1], [14, 0]]


@pytest.mark.system
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(start, tmp_path, suffix):
    printed(start())
    (file,) = tmp_path.glob(f"cache/**/*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert [printed(start()), printed(start())] == [[14, 1], [14, 0]]


@pytest.mark.system
def test_no_cache_folder_is_needed(start, tmp_path):
    (tmp_path / "cache").write_text("a file, so that not even root can make the folder")
    assert printed(start()) == [14, 1]


def test_importing_compiles_nothing(start, tmp_path):
    code = (
        "import sys, episweep.kernels.models.ising; print(int('numba' in sys.modules));"
        "from episweep.kernels.models.ising.dynamics import toss; print(len(toss.signatures))"
    )
    assert printed(start(code)) == [0, 0]
    assert not (tmp_path / "cache").exists()


@pytest.mark.system
def test_kinds_of_processor_share_no_file(start, tmp_path):
    """So no race between them, with or without locks, can lead one to another's code."""
    kinds = ["", "NUMBA_CPU_NAME='generic'", "NUMBA_CPU_FEATURES=''"]
    calls = [f"import os; os.environ.update({kind}); {CALL}" for kind in kinds]
    assert [printed(each) for each in list(map(start, calls))] == [[14, 1]] * 3
    assert [printed(each) for each in list(map(start, calls))] == [[14, 0]] * 3
    for suffix in ("nbi", "nbc"):
        assert len({file.parent for file in tmp_path.glob(f"cache/**/*.{suffix}")}) == 3


@pytest.mark.parametrize(
    "source",
    [
        "import a\n@b\ndef f(): pass",
        "def f(): pass\nimport a",
        "class C: pass\nif C:\n    import a\ndef f(): pass",
        "import a\ntext = '''\ndef f(): pass\n'''",
        "import a\n@important\ndef f(): pass",
    ],
)
def test_imports_are_found_wherever_they_stand(source):
    assert _imports(source, "") == ["a"]


@pytest.mark.system
def test_compiling_leaves_blas_unloaded_and_usable(start):
    loaded = "print(int('scipy.linalg' in sys.modules))"
    dot = "print(int(numba.njit(lambda x: numpy.dot(x, x))(numpy.ones(3))))"
    assert printed(start(f"import sys, numba, numpy; {CALL}; {loaded}; {dot}")) == [14, 1, 0, 3]


@pytest.mark.system
@pytest.mark.parametrize(("switch", "runs"), [("enable", 1), ("disable", 0)])
def test_compiling_leaves_the_garbage_collector_as_it_was(start, switch, runs):
    code = f"import gc; gc.{switch}(); {CALL}; print(int(gc.isenabled()))"
    assert printed(start(code)) == [14, 1, runs]
