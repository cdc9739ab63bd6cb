"""Keeps MLflow level with a cube. Light to import: the work happens in `reconcile`."""

from episweep.sweeps.mirror.handle import Mirror
from episweep.sweeps.mirror.target import Synced, sync

__all__ = ["Mirror", "Synced", "sync"]
