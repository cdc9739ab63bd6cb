"""Where every replica's randomness comes from. Changing this file changes every stored result."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.interface.model import Model

_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"), check_circular=False)


def point_key(model: Model, values: Mapping[str, Any], seed: int, paired: bool = False) -> int:
    """A 128-bit key for the streams of one point.

    Values at their default are left out, so a parameter added later shifts no stream.
    """
    defaults = model.keyed
    identity = {} if paired else {k: v for k, v in values.items() if v != defaults.get(k, v)}
    return key_of(seed, model.name, identity)


def key_of(*identity: Any) -> int:
    """A 128-bit hash of anything that JSON can hold."""
    text = _CANONICAL.encode(identity)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


def replica_streams(key: int, replicas: np.ndarray) -> np.ndarray:
    """Four random 64-bit words for each replica index: Philox under the key, counting replicas."""
    return Streams().of(key, replicas.tolist())


class Streams:
    """`replica_streams` for key after key: a new Philox costs more than a cheap replica."""

    def __init__(self) -> None:
        self._philox = np.random.Philox(0)
        self._state: Any = self._philox.state

    def of(self, key: int, replicas: list[int]) -> np.ndarray:
        first = min(replicas)
        count = max(replicas) - first + 1
        self._state["state"] = {"counter": (first, 0, 0, 0), "key": divmod(key, 2**64)[::-1]}
        self._philox.state = self._state
        words = self._philox.random_raw((count, 4))
        return words if len(replicas) == 1 else words[np.subtract(replicas, first)]
