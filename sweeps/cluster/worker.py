"""What runs in a Ray actor: one model, loaded once, and batch after batch of its replicas."""

from episweep.kernels.registry import find_model
from episweep.sweeps.batches import Batch, Computed, compute


class Worker:
    def load(self, model: str) -> None:
        self._model = find_model(model)

    def run(self, batch: Batch, seconds: float) -> Computed:
        return compute(self._model, batch, seconds)
