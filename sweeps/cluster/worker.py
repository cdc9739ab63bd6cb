"""What runs in a Ray actor: one model, loaded once, and batch after batch of its replicas."""

from episweep.sweeps.batches import Batch, Computed, compute
from episweep.sweeps.plugins.parcel import Parcel


class Worker:
    def load(self, parcel: Parcel) -> None:
        self._model, self._graphs = parcel.open(), parcel.graphs

    def run(self, batch: Batch, seconds: float) -> Computed:
        return compute(self._model, self._graphs, batch, seconds)
