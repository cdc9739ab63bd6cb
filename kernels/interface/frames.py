"""What a spatial model shows of one replica at one step."""

from collections.abc import Callable
from typing import Required, TypedDict

import numpy as np

from episweep.kernels.interface.graph import Graph

STATES = {"S": "susceptible", "I": "infectious", "R": "recovered", "dead": "dead"}
"""The curve that counts each state, and its meaning. A state's code is its place here."""


class Frame(TypedDict, total=False):
    """Its arrays may be overwritten when the next frame is taken."""

    counts: Required[np.ndarray]
    """The model's curves at this step."""
    state: Required[np.ndarray]
    """A code for each site (in rows and columns), agent or node."""
    position: np.ndarray
    """x and y for each agent, from 0 to `side`."""
    side: float
    diameter: float
    """Of agents that are discs."""
    reach: float
    """How far a point infects."""
    tail: np.ndarray
    """By agent and age, the x and y that still infect, or NaN."""
    graph: Graph
    m: int
    """For a graph grown by preferential attachment, the links that each node made."""
    changes: list[tuple[str, float, float]]
    """Those so far, each with its start and its end, or else the present."""


FrameSource = Callable[[int], Frame]
"""Gives the frame at a step. The steps asked for never fall."""
