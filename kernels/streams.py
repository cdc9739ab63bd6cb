"""Where every replica's randomness comes from. Changing this file changes every stored result."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.model import Model


def point_key(model: Model, values: Mapping[str, Any], seed: int, paired: bool = False) -> int:
    """A 128-bit key for the streams of one point.

    Values at their default are left out, so a parameter added later shifts no stream.
    """
    defaults = model.defaults
    identity = {} if paired else {k: v for k, v in values.items() if v != defaults[k]}
    return key_of(seed, model.name, identity)


def key_of(*identity: Any) -> int:
    """A 128-bit hash of anything that JSON can hold."""
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


def replica_streams(key: int, replicas: np.ndarray) -> np.ndarray:
    """Four random 64-bit words for each replica index: Philox under the key, counting replicas."""
    first = int(replicas.min())
    count = int(replicas.max()) - first + 1
    words = np.random.Philox(key=key, counter=first).random_raw(4 * count)
    return words.reshape(count, 4)[replicas - first]
