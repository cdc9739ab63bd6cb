import shutil
import tarfile
from pathlib import Path

import pytest

FORMATS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def results(request, tmp_path):
    """A released format's results folder, beside its definitions and its `contents.json`."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    with tarfile.open(tmp_path / "sample.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "results"
