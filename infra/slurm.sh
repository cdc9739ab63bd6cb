#!/usr/bin/env bash
# Starts Ray on the allocation and runs one episweep command on it. From an active environment:
#   sbatch --nodes=4 --cpus-per-task=32 infra/slurm.sh run sweep.toml
#SBATCH --job-name=episweep
#SBATCH --ntasks-per-node=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail
: "${1:?Give a command for episweep, such as: run sweep.toml}"

scratch=$(mktemp -d /tmp/episweep-XXXXXX)
started=()
finish() {
  kill "${started[@]}" 2>/dev/null || true
  wait
  rm -rf "$scratch"
}
trap finish EXIT

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=none
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 # nodes end after the driver, with nothing to drain
export RAY_raylet_start_wait_time_s=120        # imports are slow on a shared file system
echo '{}' >"$scratch/ray_bootstrap_config.yaml" # in the head's home, or it probes cloud metadata

host=$(hostname)
others=$((SLURM_JOB_NUM_NODES - 1))
if ((others == 0)); then
  host=127.0.0.1
  export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 # every listener on loopback
fi
port=$((20000 + SLURM_JOB_ID % 10000))
cpus=${SLURM_CPUS_PER_TASK:-1}
# This is `ray start`. Other jobs may share a node, so no other port is fixed.
node=(python -P -m episweep.sweeps.cluster.node --block --num-cpus="$cpus" --num-gpus=0
  --object-store-memory=$((100000000 + 32000000 * cpus))
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)
mebibytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
if ((mebibytes > 0)); then
  node+=(--memory=$((mebibytes * 1048576))) # or Ray would offer the whole node's
fi

PYTHONUSERBASE=$(python -m site --user-base || true) HOME=$scratch PYTHONUNBUFFERED=1 \
  "${node[@]}" --head --port="$port" --include-dashboard=false \
  --temp-dir="$scratch" >"$scratch/head.log" 2>&1 &
started+=($!)
until grep -qs 'Ray runtime started' "$scratch/head.log"; do
  kill -0 $! 2>/dev/null || { cat "$scratch/head.log" >&2 && exit 1; }
  sleep 0.5
done

if ((others > 0)); then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --cpus-per-task="$cpus" \
    --kill-on-bad-exit=0 --wait=0 "${node[@]}" --address="$host:$port" &
  started+=($!)
fi

RAY_ADDRESS=$host:$port episweep "$@" &
driver=$!
# Two minutes before the time limit: save what is finished. The same sbatch line resumes.
trap 'kill "$driver"; wait "$driver"; exit' TERM
wait "$driver"
