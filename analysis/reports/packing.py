"""Data as it travels in a page. `assets/data.js` undoes this.

It is compressed and written in base 64, so no text of a user's can end its element.
"""

import base64
import json
import zlib
from typing import Any

import numpy as np

BYTES_A_NUMBER = 4 * 4 / 3
"""In the page, if nothing is gained by compression."""


def compressed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 4)).decode()


def packed(content: object) -> str:
    """The length of its JSON, that JSON, and then its arrays as flat single-precision numbers."""
    arrays = bytearray()

    def plain(part: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return vars(part)
        with np.errstate(over="ignore"):
            numbers = np.ascontiguousarray(part, "<f4").ravel()
        place = {"floatsAt": len(arrays), "count": numbers.size}
        # All first bytes, then all second bytes and so on, which compresses far better.
        arrays.extend(numbers.view(np.uint8).reshape(-1, 4).T.tobytes())
        return place

    text = json.dumps(content, default=plain, allow_nan=False, separators=(",", ":")).encode()
    return compressed(len(text).to_bytes(4, "little") + text + arrays)
