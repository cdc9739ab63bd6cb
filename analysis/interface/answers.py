"""What a result comes to, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Answer:
    text: str
    """One or two sentences: the finding, with its 95% interval and its units."""
    trust: Sequence[str] = ()
    """Short sentences on how far to trust it, the most important first."""
