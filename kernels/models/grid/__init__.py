"""SIR on a square grid, updated synchronously."""

from typing import Any

from episweep.kernels.interface.model import LatticeModel, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people, refuse_vast_lattice

_BYTES_A_CELL = 12  # at most: four for its state, and four in each of two lists
_BYTES_A_CENTRAL_CASE = 100  # to sort the cells round the centre


def _check(p: Any) -> None:
    refuse_vast_lattice(p.L, _BYTES_A_CELL)
    refuse_more_cases_than_people(p.initial, p.L**2, "L²")
    if p.edges == "periodic" and p.L < 3:
        raise ValueError(
            f"L = {p.L} is too small for periodic edges: a cell's neighbours would coincide. "
            "Use an L of at least 3."
        )


def _check_radius(p: Any) -> None:
    if p.start == "random" and p.initial > 1:
        raise ValueError(
            f"radius is measured from one place, but {p.initial:,} cases start at random places. "
            'Set initial = 1 or start = "centre", or leave radius out of record.'
        )


def _threshold_warning(p: Any) -> str:
    if p.start == "centre" or (p.initial == 1 and p.edges == "periodic"):
        return ""
    return (
        "Cases at random places soon meet an edge or each other. That can raise a threshold by "
        '1%, which its interval does not cover. Set start = "centre".'
    )


def _memory(p: Any) -> float:
    return _BYTES_A_CELL * p.L**2 + _BYTES_A_CENTRAL_CASE * p.initial * (p.start == "centre")


grid = LatticeModel(
    name="grid",
    description="SIR on a square grid, where all cells are updated together.",
    function=lazily("models.grid.dynamics:Outbreak"),
    parameters={
        "L": Parameter(int, 200, "side of the grid", unit="cells", low=1),
        "beta": Parameter(
            float, 0.3, "chance of infection by one neighbour", unit="per step", low=0, high=1
        ),
        "gamma": Parameter(float, 0.05, "chance of recovery", unit="per step", low=0, high=1),
        "initial": Parameter(int, 3, "infectious at time 0", unit="cells", low=0),
        "start": Parameter(
            str, "random", "where the initial cases are", choices=("random", "centre")
        ),
        "neighbours": Parameter(int, 4, "neighbours of a cell; 8 adds diagonals", choices=(4, 8)),
        "edges": Parameter(
            str, "closed", "whether opposite edges are joined", choices=("closed", "periodic")
        ),
        "rule": Parameter(
            str,
            "linear",
            "n infectious neighbours infect with min(1, beta·n), or with 1 − (1 − beta)ⁿ",
            choices=("linear", "independent"),
        ),
    },
    dtype="int32",
    t_max=300,
    population=lambda p: p.L**2,
    check=_check,
    check_radius=_check_radius,
    threshold_warning=_threshold_warning,
    memory=_memory,
    frames=True,
    changeable=("beta", "gamma", "immunise", "isolate"),
    batched=True,
    version=1,
)
