"""Each limit of declared models and changes, and a tenth of it: `python -m benchmarks.limits`.

Every figure comes from a process of its own, in which the methods are loaded already, and the
declaration's arithmetic is not yet compiled. Words as arguments choose among the rows.
"""

import math
import multiprocessing
import os
import random
import resource
import sys
import time
import warnings
from functools import partial

import numpy as np

from benchmarks.table import duration
from benchmarks.timing import print_row
from episweep import simulate
from episweep.errors import size_text
from episweep.kernels.changes.schedule import MOST_REPEATS
from episweep.kernels.changes.timeline import MOST_LEVELS, MOST_REVIEWS
from episweep.kernels.compartments.declaration import MOST
from episweep.kernels.compartments.expressions import MOST_PARTS
from episweep.kernels.compartments.methods import MOST_EVENTS
from episweep.kernels.interface.replicas import MOST_STEPS
from episweep.sweeps.definitions.changes import MOST_CHANGES, MOST_SCENARIOS, MOST_TRIGGERED
from episweep.sweeps.definitions.series import MOST_ROWS

METHODS = ("binomial-linear", "exact", "ode")
STEPPED, EXACT, _ = METHODS


def ring(compartments=2, flows=None, parameters=1, outputs=0, parts=5):
    """100 people in each compartment, who move on about once in 100 days."""
    flows, salt = flows or compartments, random.random() / 100  # so that no cache has its code

    def flow(k):
        rate = (
            f"{compartments / flows + salt + k / 1e6:.9f} * k{k % parameters} * X{k % compartments}"
        )
        rate += "".join(f" * 1.{j % 9 + 1:05}" for j in range((parts - 5) // 2)).replace(" ", "")
        return f"X{k % compartments} -> X{(k + 1) % compartments} : {rate}"

    return {
        "parameters": {f"k{k}": 0.01 for k in range(parameters)},
        "initial": {f"X{k}": 100 for k in range(compartments)},
        "flows": {f"f{k}": flow(k) for k in range(flows)},
        "outputs": {f"y{k}": f"X0 + {k} * X1" for k in range(outputs)},
    }


def everything(flows):
    shares = {key: most * flows // MOST["flows"] for key, most in MOST.items()}
    parts = MOST_PARTS * flows // MOST["flows"]
    return ring(shares["initial"], flows, shares["parameters"], shares["outputs"], parts), {}


def groups(count):
    model = {
        "groups": [f"g{k}" for k in range(count)],
        "contacts": np.full((count, count), 0.3 / count),
        "parameters": {"N": [20] * count},
        "initial": {"S": "N - 1", "I": 1},
        "flows": {"infection": "S -> I : S * mix(I / N)", "recovery": "I -> : 0.1 * I"},
    }
    return model, {}


def by_group(count):
    model, names = ring(parameters=count), [f"g{k}" for k in range(MOST["groups"])]
    model["parameters"] = {name: [0.01] * len(names) for name in model["parameters"]}
    return model | {"groups": names}, {"record": ["X0"]}


def changed(changes, t_max=100, **keys):
    changes = {f"c{k}": {"parameter": "k0", "factor": 0.99} | own for k, own in enumerate(changes)}
    return ring(), {"changes": changes, "t_max": t_max, "record_every": t_max / 100} | keys


def series(rows):
    return {
        "factor": {"values": [1 + math.sin(k) / 99 for k in range(rows)], "times": [*range(rows)]}
    }


def conditions(count):
    return [
        {"factor": 0.9 + k / 37, "when": f"X0 > {100 + k}", "until": f"X0 < {100 - k}"}
        for k in range(count)
    ]


def scenarios(count):
    named = {f"s{k}": [f"c{j}" for j in range(10) if k >> j & 1] for k in range(count)}
    return changed([{"start": j} for j in range(10)], scenarios=named)


def crowded(levels):
    """The most changes, each with its share of the moments."""
    every = 2 * MOST_CHANGES
    pulses = [{"start": 2 * k, "duration": 1, "every": every} for k in range(MOST_CHANGES)]
    return changed(pulses, levels // MOST_CHANGES)


def events(count):
    return {"initial": {"X": 0}, "flows": {"f": f"-> X : {0.99 * count / 100}"}}, {}


# What is limited, the limit, the model and keywords for a given size, and the methods.
LIMITS = [
    ("compartments", MOST["initial"], lambda n: (ring(n), {}), METHODS),
    ("flows", MOST["flows"], lambda n: (ring(10, n), {}), METHODS),
    ("parameters", MOST["parameters"], lambda n: (ring(parameters=n), {}), METHODS),
    ("outputs", MOST["outputs"], lambda n: (ring(outputs=n), {}), METHODS),
    ("parts in a formula", MOST_PARTS, lambda n: (ring(parts=n), {}), METHODS),
    ("flows, and all of the above", MOST["flows"], everything, METHODS),
    ("groups, with a full matrix", MOST["groups"], groups, METHODS),
    ("parameters, each by 2,000 groups", MOST["parameters"], by_group, [STEPPED]),
    ("steps", MOST_STEPS, lambda n: (ring(), {"dt": 100 / n}), [STEPPED]),
    ("events", MOST_EVENTS, events, [EXACT]),
    ("changes", MOST_CHANGES, lambda n: changed([{"start": k} for k in range(n)]), METHODS),
    ("scenarios", MOST_SCENARIOS, scenarios, METHODS),
    ("changes with conditions", MOST_TRIGGERED, lambda n: changed(conditions(n)), METHODS),
    ("repeats", MOST_REPEATS, lambda n: changed([{"duration": 1, "every": 2}], 2 * n), METHODS),
    ("rows of a series", MOST_ROWS, lambda n: changed([series(n)], n), METHODS),
    (
        f"rows beside {MOST_TRIGGERED} conditions",
        MOST_ROWS,
        lambda n: changed([series(n), *conditions(MOST_TRIGGERED)], n),
        METHODS,
    ),
    ("reviews", MOST_REVIEWS, lambda n: changed(conditions(1), n), [STEPPED]),
    ("changes × moments", MOST_LEVELS, crowded, [STEPPED]),
]


def measure(make, size, method, answer):
    random.seed()
    model, keys = make(size)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    simulate(model | {"method": method}, seed=1, **keys)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    answer.send(f"{duration(time.process_time() - began)}, {size_text(1024 * grown)}")


def cell(make, size, method):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(
        target=partial(measure, make, size, method, theirs)
    )
    process.start()
    process.join()
    return ours.recv() if process.exitcode == os.EX_OK else "**failed**"


def main():
    warnings.simplefilter("ignore")
    for method in METHODS:
        for model, keys in (ring(), {}), (ring(200), {}), groups(2):
            simulate(model | {"method": method}, seed=1, **keys)
    print_row("Limit", "Size", *(f"`{method}`" for method in METHODS))
    print_row(*["---"] * 5)
    has_failed = False
    for name, limit, make, methods in LIMITS:
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        for size in (limit, math.ceil(limit / 10)):
            cells = [cell(make, size, method) if method in methods else "" for method in METHODS]
            print_row(name.capitalize() if size == limit else "", f"{size:,}", *cells)
            has_failed |= "**failed**" in cells
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
