"""A cube with the tracker that shows it."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from episweep.common.uris import MASK, masked
from episweep.tracking import storage
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.record import Outcome


@dataclass(frozen=True)
class Synced:
    """What a reconciliation found and did."""

    points: int
    complete: int
    written: int
    status: Outcome
    link: str | None
    amended: int = 0
    """The runs of an earlier release that gained what was added since."""


@dataclass(frozen=True, repr=False)
class Target:
    cube: str
    uri: str | None = None
    experiment: str | None = None
    trials: str | None = None
    """A file to wait for. For a fit that is still running, it holds the trials so far."""

    @property
    def place(self) -> str:
        """Where the cube is, fit to be shown."""
        return storage.normalised(self.cube)

    @property
    def address(self) -> Address:
        if storage.is_remote(self.cube):
            return Address.resolve(self.uri, self.cube)
        return Address.resolve(self.uri, Path(self.cube).expanduser().absolute().parent)

    def way_to(self, link: str) -> str:
        """How to open a link to this tracker."""
        if (address := self.address).is_server:
            return link
        uri = self.uri and masked(self.uri)
        folder = self.place.rpartition("/")[0] if storage.is_remote(self.cube) else address.folder
        store = ["--tracking-uri", uri] if uri else ["--out", str(folder)]
        return f"run `{shlex.join(['episweep', 'ui', *store])}` and open {link}"

    def advice(self) -> str:
        """How to catch up after a fault."""
        uri = self.uri or os.environ.get("MLFLOW_TRACKING_URI")
        option = ["--tracking-uri", masked(uri)] if uri else []
        option += ["--experiment", self.experiment] if self.experiment else []
        command = shlex.join(["episweep", "sync", self.place, *option])
        login = f", with the password in place of {MASK}" if MASK in command else ""
        return f"The results are safe. To synchronise MLflow, run{login}: {command}"
