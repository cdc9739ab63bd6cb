#!/usr/bin/env bash
# Installs the Debian packages that the cluster tests need. Needs root if any is missing.
set -euo pipefail

packages=(chromium firefox-esr iproute2 postgresql slurmctld slurmd slurm-client munge)
if ! dpkg --status "${packages[@]}" >/dev/null 2>&1; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi
