"""How a sweep or a fit is run."""

import os
from dataclasses import dataclass, field

from episweep.kernels.interface.parameters import Parameter
from episweep.sweeps import PATIENCE
from episweep.sweeps.cluster.actors import Limits
from episweep.tracking import storage
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.storage.databases import check_database


@dataclass(frozen=True)
class Options:
    """Where a run happens and is kept. None of it changes a result."""

    out: str | os.PathLike[str] = "results"
    workers: int | None = None
    address: str | None = None
    tracking: bool = True
    tracking_uri: str | None = field(default=None, repr=False)
    patience: float = PATIENCE
    study_uri: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        Parameter(float, 1, above=0).parse("patience", self.patience)
        if self.workers is not None:
            Parameter(int, 1, low=1).parse("workers", self.workers)
        storage.normalised(self.out)
        if self.tracking:
            Address.resolve(self.tracking_uri, self.out).check()
        if self.study_uri:
            check_database(self.study_uri, "--study-uri", only=("postgresql+psycopg", "sqlite"))

    @property
    def limits(self) -> Limits:
        return Limits(self.address, self.workers, self.patience)

    def cube_path(self, name: str) -> str:
        return f"{storage.normalised(self.out)}/{name}.zarr"
