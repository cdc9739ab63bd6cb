"""Input beyond any use gets a message at once, never a traceback."""

import subprocess
import sys

import numpy as np
import pytest

import episweep
from episweep.common import memory
from episweep.sweeps.definitions.sweep import load_sweep
from tests.sweeps.small import planned, small

endless = []
endless.append(endless)


@pytest.mark.parametrize(
    "keys",
    [
        small({"T": endless}),
        small({"L": range(10**30)}),
        small({"L": 10**5000}),
        small({"T": np.broadcast_to(0.5, 10**12)}),
        small({"T": {"start": 1e-300, "stop": 1e300, "step": 1e-300}}),
        small(window=range(10**30)),
        small(record_at=range(10**30)),
        small(t_max=10**400),
    ],
    ids=range(8),
)
def test_in_python(keys):
    with pytest.raises(episweep.EpisweepError, match="limit") as refusal:
        planned(keys)
    assert len(str(refusal.value)) < 200


@pytest.mark.parametrize(
    "value", ["[" * 5000 + "]" * 5000, "{a=" * 5000 + "1" + "}" * 5000, "9" * 5000], ids=range(3)
)
def test_in_a_file_or_a_setting(tmp_path, value):
    (file := tmp_path / "s.toml").write_text(f'model = "sir-ode"\n[parameters]\nbeta = {value}')
    with pytest.raises(episweep.EpisweepError, match="limit"):
        load_sweep(file)
    with pytest.raises(episweep.EpisweepError, match="limit"):
        load_sweep("sir-ode", [f"beta={value}"])


def test_a_model_that_runs_out_of_memory():
    greedy = episweep.model(name="greedy")(lambda p, rng, times: np.empty(2**57, np.uint8))
    with pytest.raises(episweep.EpisweepError, match="run out of memory"):
        episweep.simulate(greedy)


def test_the_limit_of_a_container(tmp_path):
    (tmp_path / "memory").mkdir()
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / file).write_text("2000000000\n")
    assert memory._limit_of_cgroup(tmp_path) == 2e9


@pytest.mark.system
def test_the_limit_of_a_batch_job():
    script = """
import resource, episweep
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
episweep.simulate("chain-binomial", replicas=400_000, t_max=200)
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "EpisweepError: These results need about" in ran.stderr


def test_the_limit_of_a_slurm_allocation(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    with pytest.raises(episweep.EpisweepError, match="315 MB"):
        episweep.simulate("chain-binomial", replicas=100_000)


DECAY = {"parameters": {"k": 0.01}, "initial": {"I": 99}, "flows": {"loss": "I -> : k * I"}}
BRAKE = {"parameter": "k", "factor": 0.5, "when": "I > 5"}
PULSE = {"parameter": "k", "factor": 0.5, "duration": 1e-4}


@pytest.mark.parametrize(
    ("model", "keys", "culprit"),
    [
        (DECAY, {"dt": [1, 1e-300]}, "dt = 1e-300"),
        (DECAY, {"t_max": 1e9, "record_every": 1e8}, "dt = 1 "),
        ("chain-binomial", {"dt": 1e-9}, "dt = 1e-09"),
        ("brownian", {"dt": 1e-9}, "dt = 1e-09"),
        (DECAY, {"dt": 1e-5, "changes": {"a": BRAKE}}, "a_review = 1e-05"),
        (DECAY | {"method": "exact"}, {"changes": {"a": BRAKE | {"review": 1e-9}}}, "a_review"),
        (DECAY | {"method": "ode"}, {"changes": {"a": BRAKE | {"duration": 1e-9}}}, "a_duration"),
        (
            "sir-ode",
            {"changes": {"a": {"isolate": 0.1, "until": "I < 1", "review": [1, 1e-12]}}},
            "a_review = 1e-12",
        ),
        (
            DECAY | {"method": "ode"},
            {"changes": {f"a{k}": PULSE | {"every": 0.003 + k / 1e6} for k in range(100)}},
            "100 changes act at too many moments",
        ),
    ],
)
def test_what_would_run_without_end(model, keys, culprit):
    with pytest.raises(episweep.EpisweepError, match=f"{culprit}.* limit"):
        episweep.simulate(model, **keys)
