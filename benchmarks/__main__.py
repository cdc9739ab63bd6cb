"""The headline table: `make bench`, or `python -m benchmarks [NAME ...]` where the peers are."""

import argparse
import sys
from importlib import import_module
from importlib.metadata import distributions

from benchmarks.table import HEADER
from benchmarks.timing import environment, print_row

MODULES = {
    "ising": "ising",
    "brownian": "brownian",
    "network": "peers.network",
    "chain-binomial": "peers.chain_binomial",
    "release": "release",
    "declared": "peers.declared",
    "spaces": "spaces.loops",
    "spaces-costs": "spaces.costs",
    "spaces-peers": "peers.spaces",
    "filter": "peers.filtering",
    "forecast": "peers.forecasts",
    "analysis": "analysis",
    "disk": "sweeps.disk",
    "tracked": "sweeps.tracked",
    "startup": "sweeps.startup",
    "overhead": "sweeps.overhead",
    "driver": "sweeps.driver",
    "reach": "sweeps.reach",
    "growth": "sweeps.growth",
    "busy": "sweeps.busy",
}
PACKAGES = ("numpy", "numba", "ray", "mlflow", "zarr")
PEERS = (
    "cynetdiff",
    "epiworldpy",
    "starsim",
    "ndlib",
    "EoN",
    "dynSIS",
    "epydemix",
    "rebop",
    "pypomp",
    "statsforecast",
    "xyzpy",
)


def installed(package):
    return any(distributions(name=package))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODULES))
    parser.add_argument("--rounds", type=int, default=3)
    asked = parser.parse_args()
    if asked.rounds < 1 or not set(asked.names) <= set(MODULES):
        parser.error(f"give at least one round, and names among {', '.join(MODULES)}")

    print_row(*HEADER)
    print_row(*["---"] * len(HEADER))
    rows = []
    for name in asked.names or MODULES:
        for row in import_module(f"benchmarks.{MODULES[name]}").rows(asked.rounds):
            print_row(*row.cells())
            rows.append(row)
    print("\nThat both sides did the same work:\n")
    for row in rows:
        if row.check:
            print(f"- {row.work}, {row.against}: {row.check}")
    print(f"\n{environment(*PACKAGES, *filter(installed, PEERS))}")
    return 0 if all(row.met for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
