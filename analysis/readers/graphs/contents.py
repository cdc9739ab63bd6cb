"""What a reader of graph files finds."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Contents:
    edges: np.ndarray
    """Rows of two positions among the names."""
    names: list[str]
    form: str
    """Such as "a GML graph"."""
    ignored: tuple[str, ...] = ()
    """What the file says beyond who meets whom."""
    advice: str = ""
