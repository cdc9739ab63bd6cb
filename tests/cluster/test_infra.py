"""The files in infra/ pass their validators, offline, and each validator can fail."""

import re
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

pytestmark = pytest.mark.cluster

INFRA = Path(__file__).parents[2] / "infra"
LAUNCHER_SCHEMA = Path(find_spec("ray").origin).parent / "autoscaler/ray-schema.json"

# The validator, and a change that it must reject.
CHECKS = {
    "Dockerfile": (["hadolint"], "USER 1000:1000", "USER root"),
    "slurm.sh": (["shellcheck"], '"$scratch"', "$scratch"),
    "compose.yaml": (
        ["check-jsonschema", "--builtin-schema=vendor.compose-spec"],
        "shm_size",
        "shm",
    ),
    "launcher.yaml": (
        ["check-jsonschema", f"--schemafile={LAUNCHER_SCHEMA}"],
        "min_workers",
        "least_workers",
    ),
    "rayjob.yaml": (["kubernetes-validate", "--strict"], "mountPath", "path"),
}


def read(name):
    return yaml.safe_load((INFRA / name).read_text())


def pods_of(rayjob):
    cluster = rayjob["spec"]["rayClusterSpec"]
    return [group["template"] for group in [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]]


@pytest.mark.parametrize("name", CHECKS)
def test_a_file_is_valid_and_a_broken_one_is_not(name, tmp_path):
    (tool, *options), right, wrong = CHECKS[name]

    def validate(text):
        if name == "rayjob.yaml":  # KubeRay's own schema is in no package
            kind = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}}
            text = yaml.safe_dump_all(kind | pod for pod in pods_of(yaml.safe_load(text)))
        (tmp_path / name).write_text(text)
        command = [Path(sys.executable).with_name(tool), *options, tmp_path / name]
        return subprocess.run(command, capture_output=True, text=True)

    text = (INFRA / name).read_text()
    assert (good := validate(text)).returncode == 0, good.stdout + good.stderr
    assert validate(text.replace(right, wrong)).returncode == 1


def test_compose_has_no_default_secret_no_public_port_and_no_root():
    services = read("compose.yaml")["services"].values()
    ports = [port for service in services for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)
    assert all(
        each["image"] == "episweep" or each["user"] not in ("root", "0") for each in services
    )
    secrets = [
        value
        for service in services
        for name, value in service["environment"].items()
        if re.search("PASSWORD|SECRET|TOKEN", name)
    ]
    assert secrets and all(re.fullmatch(r"\$\{\w+:\?[^}]*\}", value) for value in secrets)


def test_the_rayjob_has_a_token_no_root_and_the_ray_of_the_image():
    job = read("rayjob.yaml")
    cluster = job["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["rayVersion"] == version("ray")
    assert all(pod["spec"]["securityContext"]["runAsNonRoot"] for pod in pods_of(job))


def test_compose_builds_its_image_once_and_serves_only_runs():
    services = read("compose.yaml")["services"]
    assert [name for name, service in services.items() if "build" in service] == ["bucket"]
    assert "--app-name=episweep" in services["mlflow"]["command"]


def test_the_launcher_names_the_image_of_every_node():
    kinds = read("launcher.yaml")["available_node_types"].values()
    assert all(kind["node_config"]["ImageId"] for kind in kinds)
