import json
import os
import sys
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

# Whatever the developer's shell says, tests use no cluster or tracker but their own.
for variable in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
    os.environ.pop(variable, None)
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all the tests that need Ray, so that there is only one Ray."""
    for item in items:
        if "shared_ray" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("ray"))


@pytest.fixture(scope="session")
def shared_ray():
    """The address of the one Ray that the quick tests share: four logical CPUs, on loopback."""
    import ray

    from episweep.sweeps.cluster.embedded import start_embedded

    start_embedded(cpus=4)
    yield ray.get_runtime_context().gcs_address
    ray.shutdown()


@pytest.fixture
def small_work_stays_here(monkeypatch):
    """As it does without a Ray. With the shared one, each small likelihood would start actors."""
    monkeypatch.setattr("episweep.sweeps.cluster.actors.is_embedded", lambda address: not address)


@pytest.fixture(autouse=True)
def unaffected_by_the_shared_ray(request):
    """A test that did not ask for it runs the same, whether or not an earlier one started it."""
    ray = sys.modules.get("ray")
    if ray and ray.is_initialized() and "shared_ray" not in request.fixturenames:
        request.getfixturevalue("small_work_stays_here")


@dataclass
class Answer:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the `episweep` command in this process, in an empty folder."""
    from episweep.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Answer(ending.value.code or 0, *capsys.readouterr())

    return call
