"""Declared models in space against loops by hand and built-in models, for the headline table."""

from functools import partial

from benchmarks import ising
from benchmarks.peers.contest import contest, endemic, simulated
from benchmarks.spaces import by_hand, rules

SIDE, TIME, REPLICAS = 128, 1000, 20  # of the contact process
T, VACANCIES = 0.4, 0.05
SPLIT = 32  # the quickest of seven for the loop


def contact_process(rounds):
    def loop(mean_waits, seed):
        I = by_hand.contact_process(rules.CRITICAL_RATE, SIDE, TIME, mean_waits, REPLICAS, seed)
        return endemic(I, SIDE**2)

    full = {"space": {"kind": "square", "L": SIDE}, "initial": {"S": 0, "I": "rest"}, "outputs": {}}
    ours = partial(rules.simulated_endemic, rules.CONTACT | full, SIDE**2, TIME, REPLICAS)
    loop(False, 0), ours(0)  # compile outside the timing
    work = f"The critical contact process, L = {SIDE}"
    yield contest(work, "a list of cases under numba", partial(loop, False), ours, 2, rounds)
    yield contest(work, "the same with mean waits", partial(loop, True), ours, None, rounds)


def ising_rule(rounds):
    def literal(seed):
        vacancies = round(VACANCIES * ising.L**2)
        C, I = by_hand.ising_with_vacancies(T, ising.D, ising.L, vacancies, ising.STEPS, seed)
        return {"final_size": C[:, -1] / ising.L**2, "peak": I.max(axis=1) / ising.L**2}

    def row(work, against, theirs, rule, target):
        sides = theirs, partial(ising.tuned, rule, T)
        for side in sides:  # compile outside the timing
            side(0)
        taking_off = (partial(ising.take_offs, side) for side in sides)
        return contest(work, against, *taking_off, target, rounds)

    work, diluted = f"The Ising rule, T = {T}", rules.with_vacancies(rules.ISING, VACANCIES)
    yield row(f"{work}, {VACANCIES:.0%} vacancies", ising.AGAINST, literal, diluted, 25)
    yield row(work, "`ising-contact`", partial(ising.tuned, "ising-contact", T), rules.ISING, 0.5)


def synchronous_sir(rounds):
    """At `grid`'s defaults."""
    run = partial(simulated, t_max=300, replicas=200, start="random")
    sides = partial(run, "grid", initial=3), partial(run, rules.SYNCHRONOUS_SIR, first=3)
    for side in sides:  # compile outside the timing
        side(0, replicas=1)
    yield contest("Synchronous SIR, L = 200", "`grid`", *sides, 0.5, rounds)


def power_law_sis(rounds):
    graph, replicas = rules.shared_graph(rules.POWER_LAW), 5
    beta, t_max = rules.ENDEMIC_BETA, rules.ENDEMIC_TIME

    def loop(seed):
        links = graph.offsets, graph.neighbours
        I = by_hand.optimised_gillespie(*links, beta, SPLIT, t_max, replicas, seed)
        return endemic(I, graph.nodes)

    rule = rules.sis(rules.POWER_LAW, beta, 1, "N")
    ours = partial(rules.simulated_endemic, rule, graph.nodes, t_max, replicas)
    loop(0), ours(0)  # compile outside the timing
    against = "dynSIS's algorithm, written here under numba"
    yield contest("SIS on a power-law graph", against, loop, ours, 1, rounds)


def rows(rounds):
    for part in (contact_process, ising_rule, synchronous_sir, power_law_sis):
        yield from part(rounds)
