"""The built-in models, one folder each, and the checks of parameters that they share.

A model's `__init__.py` declares it. Its function is the class of its runs, imported on first use.
"""

from typing import Any

import numpy as np

from episweep.errors import size_text

_LARGEST_SIDE = 46_340  # the population must fit a 32-bit count


def refuse_vast_lattice(side: int, bytes_a_site: int) -> None:
    if side > _LARGEST_SIDE:
        raise ValueError(
            f"L = {side:,} would need about {size_text(bytes_a_site * side**2)} of memory; "
            f"the limit is L = {_LARGEST_SIDE:,}."
        )


def refuse_more_cases_than_people(initial: Any, people: Any, counted_as: str = "N") -> None:
    """Either may be an array."""
    if (excess := initial > people) is not False and np.any(excess):
        initial, people = (
            np.extract(*np.broadcast_arrays(excess, n))[0] for n in (initial, people)
        )
        raise ValueError(
            f"initial = {initial:,} is more than the population, {counted_as} = {people:,}. "
            "Lower initial."
        )
