"""A declared model in space as its rules read: every rate of every site, anew for each event.

It shares no code with the kernels, and reads the declaration's formulas itself.
"""

import ast
import re
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from tests.twins.spaces import DIMENSIONS, Lattice, Network, Plane

OPERATIONS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Pow: np.float_power,
    ast.Div: lambda a, b: np.where(np.equal(a, 0), 0, np.divide(a, b)),
    ast.USub: np.negative, ast.Not: np.logical_not, ast.And: np.logical_and, ast.Or: np.logical_or,
    ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Eq: np.equal,
}  # fmt: skip
FUNCTIONS = {"min": np.minimum, "max": np.maximum, "exp": np.exp, "sin": np.sin, "sqrt": np.sqrt}


def parsed(formula):
    return ast.parse(str(formula).replace("^", "**").strip(), mode="eval").body


def evaluate(node, names):
    of = partial(evaluate, names=names)
    match node:
        case ast.Constant(number):
            return number
        case ast.Name(name):
            return names[name]
        case ast.Call(ast.Name(name), arguments):
            return (names.get(name) or FUNCTIONS[name])(*map(of, arguments))
        case ast.IfExp(test, yes, no):
            return np.where(of(test), of(yes), of(no))
        case ast.UnaryOp(operator, a):
            return 1.0 * OPERATIONS[type(operator)](of(a))
        case ast.BinOp(a, operator, b) | ast.Compare(a, [operator], [b]):
            return 1.0 * OPERATIONS[type(operator)](of(a), of(b))
        case ast.BoolOp(operator, terms):
            return 1.0 * reduce(OPERATIONS[type(operator)], map(of, terms))
    raise NotImplementedError(ast.unparse(node))


class Flow(NamedTuple):
    before: list  # the compartment of the site, and in a pair flow that of its neighbour
    after: list
    rate: ast.expr


class Rule:
    """A declaration, with `values` in place of its defaults. A graph is given as a `Network`."""

    def __init__(self, declaration, **values):
        self.declaration, self.compartments = declaration, list(declaration["initial"])
        start = {"start": declaration.get("start", "centre")}
        self.values = start | declaration["space"] | declaration.get("parameters", {}) | values
        self.space = self._space(self.values)
        self.values["N"] = self.space.size
        usual = "synchronous" if isinstance(self.space, Plane) else "exact"
        self.is_exact = declaration.get("method", usual) == "exact"
        self.outputs = {name: parsed(text) for name, text in declaration.get("outputs", {}).items()}
        self.flows = {}
        for name, text in declaration["flows"].items():
            before, after, rate = re.split("->|:", text)
            self.flows[name] = Flow(
                *(self.indices(s.split("|")) for s in (before, after)), parsed(rate)
            )

    def indices(self, names):
        return [self.compartments.index(name.strip()) for name in names]

    def _space(self, p):
        if p["kind"] in DIMENSIONS:
            return Lattice(p["kind"], p["L"], p.get("edges", "periodic"), p.get("neighbours", 4))
        if p["kind"] == "plane":
            return Plane(p["N"], p["L"], p["delta"], self.indices(p.get("still", [])))
        assert isinstance(p["graph"], Network)
        return p["graph"]

    def first_counts(self):
        initial = self.declaration["initial"].values()
        counts = [0 if x == "rest" else round(evaluate(parsed(x), self.values)) for x in initial]
        return [
            self.space.size - sum(counts) if x == "rest" else n
            for x, n in zip(initial, counts, strict=True)
        ]

    def central(self):
        """The compartments whose sites lie at the centre."""
        usual = [name for name in ("E", "I") if name in self.compartments]
        is_central = self.values["start"] == "centre"
        return self.indices(self.declaration.get("active", usual)) if is_central else []

    def curves(self, state, events):
        """The totals of each replica. `events` has a column for each flow."""
        totals = {name: (state == k).sum(axis=1) for k, name in enumerate(self.compartments)}
        totals |= dict(zip(self.flows, events.T, strict=True))
        for name, formula in self.outputs.items():
            totals[name] = np.broadcast_to(evaluate(formula, self.values | totals), len(state))
        return totals

    def site_rates(self, state, events, t):
        """By flow, replica and site. They are 0 where the site is not in the flow's source."""
        names = self.values | {"t": np.reshape(t, (-1, 1))}
        names |= {name: total[:, None] for name, total in self.curves(state, events).items()}
        names |= {name: 1.0 * (state == k) for k, name in enumerate(self.compartments)}
        names["mix"] = lambda x: self.space.mix(np.broadcast_to(x, state.shape))
        with np.errstate(all="ignore"):
            rates = [
                np.where(state == flow.before[0], evaluate(flow.rate, names), 0.0)
                for flow in self.flows.values()
            ]
        assert all(((rate >= 0) & np.isfinite(rate)).all() for rate in rates)
        return rates

    def moves(self):
        """Rows of all that can happen: the flow, a site and its new compartment, and a second.

        A flow of one site names that site twice.
        """
        rows, space = [], self.space
        for k, flow in enumerate(self.flows.values()):
            is_pair = len(flow.before) == 2
            i, j = (space.first, space.second) if is_pair else [np.arange(space.size)] * 2
            rows.append(np.broadcast_arrays(k, i, flow.after[0], j, flow.after[-1]))
        return np.hstack(rows).T

    def move_rates(self, state, events, t):
        """By replica and row of `moves`."""
        columns, space = [], self.space
        for flow, rate in zip(self.flows.values(), self.site_rates(state, events, t), strict=True):
            if len(flow.before) == 2:
                rate = rate[:, space.first] * (state[:, space.second] == flow.before[1])
            columns.append(rate)
        return np.hstack(columns)


class Twin:
    """All replicas of a rule. Rates with t need a `ceiling` on a replica's total rate."""

    def __init__(self, rule, replicas, seed, ceiling=None):
        self.rule, self.ceiling, self.rng = rule, ceiling, np.random.default_rng(seed)
        self.state = np.array([self._first_state() for _ in range(replicas)], np.int8)
        rule.space.place(self.rng, self.state, np.isin(self.state, rule.central()))
        self.events = np.zeros((replicas, len(rule.flows)), int)
        self.peak, self.peak_time = np.zeros((2, replicas))
        self._keep_peak(np.arange(replicas), np.zeros(replicas))

    def _first_state(self):
        rule, rng = self.rule, self.rng
        people = rng.permutation(np.repeat(range(len(rule.compartments)), rule.first_counts()))
        is_case = np.isin(people, rule.central())
        is_central = np.zeros(len(people), bool)
        is_central[rule.space.from_centre(rng.choice(rule.space.centres()))[: is_case.sum()]] = True
        state = np.empty_like(people)
        state[is_central], state[~is_central] = people[is_case], people[~is_case]
        return state

    def gillespie(self, start, end):
        """Waits have no memory, so one that passes `end` is dropped."""
        moves, rng = self.rule.moves(), self.rng
        rows, now = np.arange(len(self.state)), np.full(len(self.state), float(start))
        while len(rows):
            if self.ceiling:
                now = now + rng.exponential(1 / self.ceiling, len(rows))
            summed = self.rule.move_rates(self.state[rows], self.events[rows], now).cumsum(axis=1)
            pace = self.ceiling or summed[:, -1]
            assert (summed[:, -1] <= pace).all()
            if not self.ceiling:
                with np.errstate(divide="ignore"):
                    now = now + rng.exponential(size=len(rows)) / pace
            chosen = (summed <= (pace * rng.random(len(rows)))[:, None]).sum(axis=1)
            happens = (now < end) & (chosen < len(moves))
            flow, i, first, j, second = moves[chosen[happens]].T
            self.state[rows[happens], i], self.state[rows[happens], j] = first, second
            self.events[rows[happens], flow] += 1
            self._keep_peak(rows[happens], now[happens])
            rows, now = rows[now < end], now[now < end]

    def step(self, start):
        rule = self.rule
        rule.space.move(self.state, rule.values)
        summed = np.cumsum(rule.site_rates(self.state, self.events, start), axis=0)
        assert summed.max() <= 1 + 1e-12
        chosen = (summed <= self.rng.random(self.state.shape)).sum(axis=0)
        for k, flow in enumerate(rule.flows.values()):
            self.state[chosen == k] = flow.after[0]
            self.events[:, k] += (chosen == k).sum(axis=1)
        rule.space.entered(chosen < len(rule.flows))
        self._keep_peak(np.arange(len(self.state)), np.full(len(self.state), start + 1))

    def change(self, name, value):
        if name not in ("immunise", "isolate"):
            self.rule.values[name] = value
            return
        source, target = self.rule.indices(["S" if name == "immunise" else "I", "R"])
        chosen = (self.state == source) & (self.rng.random(self.state.shape) < value)
        self.state[chosen] = target
        self.rule.space.entered(chosen)

    def _keep_peak(self, rows, now):
        I = self.rule.curves(self.state[rows], self.events[rows])["I"] / self.rule.space.size
        is_higher = self.peak[rows] < I
        self.peak[rows[is_higher]], self.peak_time[rows[is_higher]] = I[is_higher], now[is_higher]

    def curves(self):
        rule = self.rule
        curves = rule.curves(self.state, self.events.copy())
        if rule.space.squares is not None and rule.central():
            parts = ast.unparse(rule.outputs["I"]).split("+") if "I" in rule.outputs else ["I"]
            squares = np.isin(self.state, rule.indices(parts)) @ rule.space.squares
            curves["radius"] = np.sqrt(squares / np.maximum(curves["I"], 1))
        return curves


def run(rule, replicas, t_max, seed, changes=None, ceiling=None):
    """The curves at whole times, and the peak. `changes` maps such times to what happens then."""
    twin = Twin(rule, replicas, seed, ceiling)
    history = [twin.curves()]
    for time in range(t_max):
        for name, value in (changes or {}).get(time, {}).items():
            twin.change(name, value)
        if rule.is_exact:
            twin.gillespie(time, time + 1)
        else:
            twin.step(time)
        history.append(twin.curves())
    curves = {name: np.transpose([each[name] for each in history]) for name in history[0]}
    return curves | {"peak": twin.peak, "peak_time": twin.peak_time}
