import shutil
import tarfile
from pathlib import Path

import pytest

FORMATS = sorted(Path(__file__).parent.glob("format-*"))


def unpacked(folder, into):
    """A released format's results folder, beside its definitions and its `contents.json`."""
    shutil.copytree(folder, into, dirs_exist_ok=True)
    with tarfile.open(into / "sample.tar.xz") as archive:
        archive.extractall(into, filter="data")
    return into / "results"


@pytest.fixture
def results(tmp_path):
    return unpacked(FORMATS[0], tmp_path)
