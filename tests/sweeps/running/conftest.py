import pytest

import episweep
from episweep.tracking.cubes import layout


@pytest.fixture
def run(tmp_path, monkeypatch, shared_ray):
    """Runs a sweep whose chunks are small: 50 replicas of 20 times."""
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 20 * 50)
    return lambda definition: episweep.run(definition, out=tmp_path, workers=2, tracking=False)
