"""What a vast lattice, hubs and a new rule cost a model in space, for the headline table."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product

import episweep
from benchmarks.lattices import LARGE, MOST_MEMORY, REPLICAS, SMALL
from benchmarks.peers.contest import contest
from benchmarks.spaces import rules
from benchmarks.table import Row
from benchmarks.timing import Comparison, compare
from episweep.errors import size_text

VAST, VACANCIES, OUTBREAK_TIME = 10_000, 0.05, 300
MOST_SECONDS = 3
OUTBREAKS = {
    "the contact process": (rules.CONTACT, {"rate": 1.2}),
    "the Ising rule": (rules.ISING, {"T": 3}),
    "synchronous SIR": (rules.SYNCHRONOUS_SIR, {"beta": 0.3, "gamma": 1}),
}
STARTS = {
    "from the centre": lambda rule: rule,
    "among vacancies": lambda rule: rules.with_vacancies(rule, VACANCIES),
    "from a random site": lambda rule: rule | {"start": "random"},
}
NEW_RULES = {
    "linear in `mix`": rules.CONTACT,
    "curved": rules.ISING,
    "with `t`": rules.ISING
    | {"flows": rules.ISING["flows"] | {"vaccination": "S -> R : 0.01 * (1 + sin(t))"}},
    "synchronous": rules.SYNCHRONOUS_SIR,
    "on a plane": rules.SYNCHRONOUS_SIR | {"space": {"kind": "plane"}},
}

# ru_maxrss would count the memory of the parent, which the process had before exec.
_ONE_CALL = """
import json, re, sys, time
from pathlib import Path
from episweep import simulate
rule, keywords = json.loads(sys.argv[1])
start = time.process_time()
simulate(rule, **keywords)
seconds = time.process_time() - start
print(seconds, 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]))
"""


def in_new_process(rule, keywords, **variables):
    """The CPU seconds of one `simulate`, and the whole process's peak of resident bytes."""
    command = [sys.executable, "-c", _ONE_CALL, json.dumps([rule, keywords])]
    seconds, peak = subprocess.check_output(command, env=os.environ | variables).split()
    return float(seconds), int(peak)


def outbreak_sizes(rule, values, L, seed, replicas=REPLICAS):
    runs = episweep.simulate(
        rule, L=L, t_max=OUTBREAK_TIME, replicas=replicas, seed=seed, record=["C"], **values
    )
    return {"cases": runs["C"].values[:, -1]}


def small_outbreaks(rounds):
    for (name, (rule, values)), (start, placed) in product(OUTBREAKS.items(), STARTS.items()):
        sides = [partial(outbreak_sizes, placed(rule), values, L) for L in (SMALL, LARGE)]
        for side in sides:  # compile outside the timing
            side(0, replicas=1)
        work = f"Small outbreaks of {name} {start}, L = {LARGE}"
        yield contest(work, f"L = {SMALL}", *sides, 0.5, rounds)


def hubs(rounds):
    spaces = (
        {"kind": "regular", "N": rules.NODES, "degree": 6, "graph": "shared"},
        rules.POWER_LAW | {"max_degree": 1000},
    )
    # Only one shared graph is kept at a time, so each is given as a graph of the user's.
    regular, with_hubs = map(rules.shared_graph, spaces)
    rule = rules.sis({"kind": "file"}, 0.05, 0.1, 100)

    def events(graph, seed):
        runs = episweep.simulate(rule, graph=graph, t_max=100, replicas=10, seed=seed)
        return float((runs["infection"] + runs["recovery"]).isel(time=-1).sum())

    sides = partial(events, regular), partial(events, with_hubs)
    for side in sides:  # compile outside the timing
        side(0)
    check = f"the highest degree is {with_hubs.degrees.max():,}"
    yield Row("An event of SIS among hubs", "a regular graph", compare(*sides, rounds), 0.5, check)


def new_rules(rounds):
    """Each process gets a rule with another number in a rate, which no cache has seen."""

    def seconds(rule, number, cache):
        flows = rule["flows"] | {"recovery": f"{rule['flows']['recovery']} * 0.9{number + 1}1"}
        keywords = {"t_max": 10, "seed": 1}
        return in_new_process(rule | {"flows": flows}, keywords, NUMBA_CACHE_DIR=cache)[0]

    for name, rule in NEW_RULES.items():
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds(rule, number, cache) for number in range(rounds + 1))
        comparison = Comparison([MOST_SECONDS] * rounds, later)
        check = f"with an empty cache it took {first:.1f} s"
        yield Row(f"The first run of a new rule, {name}", "the limit", comparison, 1, check)


def vast_lattices(_):
    """Memory does not vary, so it is measured once."""
    for name, (rule, values) in OUTBREAKS.items():
        keywords = values | {"L": VAST, "t_max": OUTBREAK_TIME, "replicas": REPLICAS, "seed": 1}
        peak = max(in_new_process(placed(rule), keywords)[1] for placed in STARTS.values())
        work = f"Memory for small outbreaks of {name}, L = {VAST:,}"
        yield Row(work, "the limit", Comparison([MOST_MEMORY], [peak]), 1, written=size_text)


def rows(rounds):
    for part in (small_outbreaks, hubs, new_rules, vast_lattices):
        yield from part(rounds)
