"""infra/slurm.sh on a real one-node Slurm, whose processes end with the test's namespaces."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import episweep
from tests.namespaces import need, unshare
from tests.sweeps.cluster.test_embedded import WATCHER, is_loopback

pytestmark = pytest.mark.cluster

SCRIPT = Path(__file__).parents[2] / "infra/slurm.sh"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""
# Slurm resolves no name, even localhost, on a machine whose only address is 127.0.0.1.
SESSION = """
ip address add 127.0.0.2/8 dev lo
hostname localhost
mungekey --create --keyfile=munge.key
munged --force --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" \
  --pid-file="$PWD/munge.pid" --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D >slurmd.log 2>&1 &
timeout 60 sh -c 'until sinfo -h -o %t | grep -qx idle; do sleep 0.5; done'
sbatch --wait --output=slow.log --export=ALL,PYTHONPATH="$PWD/slow" "$@" --out=slow &
sbatch --wait --output=job.log "$@"
wait $!
sbatch --wait --output=large.log "$1" run ising-airborne --set=L=20000 --no-tracking || true
"""
# An imitation of a slow shared file system. The raylet's own patience is 15 s.
SLOW_AGENT = (
    "import sys, time\nif any('dashboard/agent.py' in w for w in sys.orig_argv): time.sleep(20)"
)


def test_two_jobs_on_one_node_give_the_same_cube_and_send_nothing_out(tmp_path):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    need(os.geteuid() == 0 and shutil.which("slurmd", path=path), "needs root and Slurm")
    (tmp_path / "slurm.conf").write_text(CONFIGURATION.format(folder=tmp_path))
    (tmp_path / "my sweep.toml").write_text('model = "chain-binomial"\nreplicas = 20\nseed = 1')
    (tmp_path / "slow").mkdir()
    (tmp_path / "slow/sitecustomize.py").write_text(SLOW_AGENT)
    private = unshare("--net", "--uts", "--pid", "--kill-child", "--mount-proc")
    sweep = [SCRIPT, "run", "my sweep.toml", "--no-tracking"]
    ran = subprocess.run(
        [*private, sys.executable, WATCHER, "bash", "-ec", SESSION, "session", *sweep],
        env={
            "PATH": path,
            "HOME": str(tmp_path),
            "XDG_CACHE_HOME": str(Path.home() / ".cache"),
            "SLURM_CONF": str(tmp_path / "slurm.conf"),
        },
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=400,
    )
    seen = json.loads(ran.stdout)
    assert seen["code"] == 0, ran.stderr + "".join(f.read_text() for f in tmp_path.glob("*.log"))
    for folder in ("results", "slow"):
        cube = episweep.open_cube(tmp_path / folder / "my sweep.zarr")
        assert cube.equals(episweep.simulate("chain-binomial", replicas=20, seed=1))
    assert "is 2.15 GB" in (tmp_path / "large.log").read_text()  # the allocation, not the node
    assert seen["requests"] == []
    assert seen["unroutable"] == 0
    heads = {port for host, port in seen["listening"] if is_loopback(host)}
    assert {20001, 20002} <= heads and 10001 not in heads
