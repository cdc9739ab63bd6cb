"""Where every replica's randomness comes from. Changing a stream changes every stored result.

`point_key` and `replica_streams` define the streams. `streams_of` gives the same for many points.
"""

import hashlib
import json
from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np

from episweep.kernels.interface.model import Model
from episweep.kernels.interface.points import REPEAT, Points

_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"), check_circular=False)
_FEWEST_POINTS, _MOST_REPLICAS = 32, 24  # arrays are quicker for many points of few replicas
_AT_ONCE = 2**12  # rows, so that they stay in cache
_MULTIPLIERS = np.array([[0xD2E7470EE14C6C93], [0xCA5A826395121157]], np.uint64)
_KEY_STEPS = np.array([[0x9E3779B97F4A7C15], [0xBB67AE8584CAA73B]], np.uint64)
_ROUNDS, _HALF, _LOW = 10, np.uint64(32), np.uint64(2**32 - 1)


def point_key(model: Model, values: Mapping[str, Any], seed: int, paired: bool = False) -> int:
    """A 128-bit key for the streams of one point.

    Values at their default are left out, so a parameter added later shifts no stream. So is the
    number of a repeat that is 0.
    """
    defaults = model.keyed
    identity = {} if paired else {k: v for k, v in values.items() if v != defaults.get(k, v)}
    number = 0 if REPEAT in model.parameters else values.get(REPEAT, 0)
    return key_of(seed, model.name, identity, *([number] if number else []))


def key_of(*identity: Any) -> int:
    """A 128-bit hash of anything that JSON can hold."""
    text = _CANONICAL.encode(identity)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


def replica_streams(key: int, replicas: np.ndarray) -> np.ndarray:
    """Four random 64-bit words for each replica index: Philox under the key, counting replicas."""
    return Streams().of(key, replicas.tolist())


def side_streams(streams: np.ndarray, purpose: int = 0) -> np.ndarray:
    """Further streams for the same replicas, by SplitMix64's mixing: others for each purpose."""
    words = np.array(streams, np.uint64, order="C") + np.uint64(purpose) * _KEY_STEPS[0]
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words


class Streams:
    """`replica_streams` for many keys, from one Philox: a new one costs more than a replica may."""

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


def streams_of(
    model: Model, points: Points, point: np.ndarray, replica: np.ndarray, seed: int, paired: bool
) -> np.ndarray:
    """Row i has the stream of `replica[i]` at `points[point[i]]`."""
    streams = np.empty((len(point), 4), np.uint64)
    if len(points) < _FEWEST_POINTS or len(point) > _MOST_REPLICAS * len(points):
        source = Streams()
        for rows in points.stretches(point):
            key = point_key(model, points[point[rows.start]], seed, paired)
            streams[rows] = source.of(key, replica[rows].tolist())
        return streams
    keys = _keys(model, points, seed, paired)
    for rows in (slice(start, start + _AT_ONCE) for start in range(0, len(point), _AT_ONCE)):
        streams[rows] = _philox(keys[point[rows]].T.copy(), replica[rows])
    return streams


def _keys(model: Model, points: Points, seed: int, paired: bool) -> np.ndarray:
    """Each point's `point_key`, as a low and a high word. The text is built a column at a time."""
    entries = [repeat("", len(points))]
    for name in sorted(() if paired else model.keyed.keys() & {*points.shared, *points.columns}):
        usual, label = model.keyed[name], f",{json.dumps(name)}:"
        values = points.columns[name].tolist() if name in points.columns else [points.shared[name]]
        is_text = isinstance(values[0], str)
        texts = map(json.dumps, values) if is_text else json.dumps(values)[1:-1].split(", ")
        found = [label + text if v != usual else "" for v, text in zip(values, texts, strict=True)]
        entries.append(found if name in points.columns else repeat(found[0]))  # type: ignore[arg-type]
    numbers: Any = points.columns.get(REPEAT, repeat(points.shared.get(REPEAT, 0)))
    numbers = repeat(0) if REPEAT in model.parameters else numbers
    ends = (f"}},{number}]" if number else "}]" for number in numbers)
    start, hashed = f"[{json.dumps(seed)},{json.dumps(model.name)},{{", hashlib.blake2b
    digests = [
        hashed(f"{start}{''.join(each)[1:]}{end}".encode(), digest_size=16).digest()
        for each, end in zip(zip(*entries, strict=False), ends, strict=False)
    ]
    return np.frombuffer(b"".join(digests), "<u8").reshape(-1, 2)


def _philox(keys: np.ndarray, replicas: np.ndarray) -> np.ndarray:
    """Philox-4x64-10 (Salmon and others, 2011). Like NumPy's, it counts up before it draws."""
    even, odd = np.zeros((2, 2, len(replicas)), np.uint64)
    even[0] = replicas + 1
    for _ in range(_ROUNDS):
        even, odd = _high_words(even)[::-1] ^ odd ^ keys, (even * _MULTIPLIERS)[::-1]
        keys = keys + _KEY_STEPS
    return np.stack([even[0], odd[0], even[1], odd[1]], axis=1)


def _high_words(words: np.ndarray) -> np.ndarray:
    """The high words of the 128-bit products of `words` and the multipliers."""
    a, b, c, d = words >> _HALF, words & _LOW, _MULTIPLIERS >> _HALF, _MULTIPLIERS & _LOW
    middle = a * d + (b * d >> _HALF)
    return a * c + (middle >> _HALF) + (b * c + (middle & _LOW) >> _HALF)
