"""One small sweep of each kind, on which every option and keyword is tried."""

import numpy as np

from tests.analysis.indexing.test_groups import SHIELD, TOWNS
from tests.sweeps.fits.local import between

FILES = {
    "ring.txt": "".join(f"{k} {(k + step) % 40}\n" for k in range(40) for step in (1, 2)),
    # It has frames, but no final size and no curve with an exponent.
    "blink.py": """
import episweep

@episweep.model(
    parameters={"lit": episweep.Parameter(float, 0.5)}, curves=["on"], t_max=12, frames=True
)
def blink(p, rng, times):
    for _ in times:
        state = (rng.random((3, 3)) < p.lit).astype(int)
        yield {"on": state.sum(), "state": state}
""",
}

_LATTICE = {"model": "ising-contact", "t_max": 20, "replicas": 10}
_BINOMIAL = {"model": "chain-binomial", "t_max": 60, "replicas": 10}
_ODE = {"model": "sir-ode", "t_max": 120}
_RANGES = {"beta": between(0.2, 0.5), "gamma": between(0.05, 0.15)}

SWEEPS = {
    name: {"name": name, "seed": 1} | keys
    for name, keys in {
        "plain": _LATTICE | {"parameters": {"T": [0.3, 0.4], "L": [40, 50]}},
        "single": _LATTICE | {"parameters": {"T": 0.3, "L": 40}},
        "groups": {"model": TOWNS, "t_max": 80, "replicas": 10}
        | {"parameters": {"beta": [0.02, 0.05]}},
        "scenarios": _ODE | SHIELD,
        "points": _BINOMIAL
        | {"points": [{"gamma": 0.1, "contacts": 10}, {"gamma": 0.2, "contacts": 15}]},
        "design": _ODE | {"parameters": _RANGES, "design": {"method": "random", "points": 4}},
        "deterministic": _ODE | {"parameters": {"beta": [0.2, 0.3], "gamma": [0.05, 0.1]}},
        "sensitivity": _ODE | {"parameters": _RANGES, "sensitivity": {"samples": 16}, "record": []},
        "threshold": {"model": "branching", "t_max": 24, "replicas": 60}
        | {"parameters": {"R0": between(0.2, 2.2)}}
        | {"threshold": {"half_width": 0.5, "max_replicas": 60}},
        "scaling": {"model": "ising-contact", "t_max": 400, "replicas": 10}
        | {"parameters": {"T": between(0.5, 2), "L": [4, 5, 6]}}
        | {"scaling": {"half_width": 0.5, "max_replicas": 10}},
        "uncurved": _BINOMIAL | {"parameters": {"gamma": [0.1, 0.2]}, "record": []},
        "plug-in": {"model": "blink.py", "replicas": 4, "parameters": {"lit": [0.2, 0.6]}},
        "grown": {"model": "network", "t_max": 12, "replicas": 4, "parameters": {"N": 70}},
        "graph": {"model": "network", "t_max": 12, "replicas": 4}
        | {"parameters": {"graph": "ring.txt"}},
    }.items()
}


def write_files(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)


def contents_of(figure):
    """Its numbers, limits and words as text, but for its title, which only names the result."""
    parts = []
    for ax in figure.axes:
        parts += [line.get_xydata().tolist() for line in ax.lines]
        parts += [patch.get_path().vertices.tolist() for patch in ax.patches]
        parts += [patch.get_patch_transform().get_matrix().tolist() for patch in ax.patches]
        parts += [np.ravel(each.get_array()).tolist() for each in (*ax.images, *ax.collections)]
        parts += [ax.get_xlim(), ax.get_ylim(), ax.get_xlabel(), ax.get_ylabel(), ax.get_title()]
        parts += [text.get_text() for text in ax.texts]
        parts += (
            [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []
        )
    return repr(parts)
