"""How a sweep or a fit is run."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from episweep.common.uris import check_database
from episweep.errors import has_no_effect, option
from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster import session
from episweep.sweeps.cluster.actors import Actors, Limits
from episweep.tracking import storage
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.sync import starting
from episweep.tracking.mlflow.sync.live import LiveSync


@dataclass(frozen=True)
class Options:
    """Where a run happens and is kept. None of it changes a result."""

    out: str | os.PathLike[str] = "results"
    workers: int | None = None
    address: str | None = None
    tracking: bool = True
    tracking_uri: str | None = field(default=None, repr=False)
    patience: float = PATIENCE
    experiment: str | None = None
    study_uri: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        Parameter(float, 1, above=0).parse("patience", self.patience)
        if self.workers is not None:
            Parameter(int, 1, low=1).parse("workers", self.workers)
        if self.experiment is not None:
            Parameter(str, "").parse("experiment", self.experiment)
        storage.normalised(self.out)
        if self.tracking:
            (address := Address.resolve(self.tracking_uri, self.out)).check()
            address.experiment_for("", self.experiment)
        for keyword in ("tracking_uri", "experiment"):
            if getattr(self, keyword) is not None and not self.tracking:
                has_no_effect(keyword, "tracking is turned off")
        if self.study_uri:
            check_database(
                self.study_uri, option("study_uri"), only=("postgresql+psycopg", "sqlite")
            )

    @property
    def limits(self) -> Limits:
        return self.address, self.workers, self.patience

    def start_early(self, name: str) -> None:
        """Let Ray and the tracking process start while this sweep is planned.

        A cube that exists may need no Ray.
        """
        if not Path(self.cube_path(name)).exists():
            session.start_early(self.address, self.workers)
        if self.tracking:
            starting.start_early()

    def live_sync(
        self, path: str, trials: str | None = None, actors: Actors | None = None
    ) -> LiveSync:
        return LiveSync(path, self.tracking_uri, self.experiment, trials, actors)

    def cube_path(self, name: str) -> str:
        return f"{storage.normalised(self.out)}/{name}.zarr"
