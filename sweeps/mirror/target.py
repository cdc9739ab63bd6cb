"""A cube with the tracker that mirrors it, and the one-off reconciliation of the two."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from episweep.tracking.mlflow.address import MASK, Address, masked
from episweep.tracking.mlflow.record import Outcome


@dataclass(frozen=True)
class Synced:
    """What a reconciliation found and did."""

    points: int
    complete: int
    written: int
    status: Outcome
    link: str | None


@dataclass(frozen=True, repr=False)
class Target:
    cube: str
    uri: str | None = None

    @property
    def is_remote(self) -> bool:
        return "://" in self.cube

    @property
    def place(self) -> str:
        """Where the cube is, fit to be shown."""
        return masked(self.cube) if self.is_remote else str(Path(self.cube).expanduser().resolve())

    @property
    def address(self) -> Address:
        folder = "results" if self.is_remote else Path(self.cube).expanduser().absolute().parent
        return Address.resolve(self.uri, folder)

    def advice(self) -> str:
        """How to catch up after a fault."""
        uri = self.uri or os.environ.get("MLFLOW_TRACKING_URI")
        option = ["--tracking-uri", masked(uri)] if uri else []
        command = shlex.join(["episweep", "sync", self.place, *option])
        login = f", with the password in place of {MASK}" if MASK in command else ""
        return f"The results are safe in the cube. To bring MLflow level, run{login}: {command}"


def sync(cube_path: str | Path, tracking_uri: str | None = None) -> Synced:
    """Bring MLflow level with a cube. Safe to repeat: a run that is current is not touched."""
    from episweep.sweeps.mirror.reconcile import reconciling

    with reconciling(Target(str(cube_path), tracking_uri), renew=True, wait=30) as reconciler:
        return reconciler.finish()
