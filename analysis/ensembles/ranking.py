"""Which scenario does best, by what measure, and whether it can be told from the others."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.pooling import pooling_note
from episweep.analysis.indexing.selection import unused_at
from episweep.analysis.interface.answers import Answer, Wording, listing, surely_differ
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import has_intervals
from episweep.common.numbers import plural
from episweep.kernels.changes.schedule import SCENARIO

Difference = Callable[[str, int, int], Estimate]
"""Of a quantity between two points, by their places, from their replicas in pairs."""

# What counts as doing well, by the first of these that a result has.
_MEASURES = {
    "averted": ("averts the most cases", "averts cases"),
    "final_size": ("lowers the final size most", "lowers the final size"),
    "peak": ("lowers the peak most", "lowers the peak"),
}
_MOST_PAIRS = 8  # that are compared anew, each of which reads two points
_NOTHING = Estimate.exactly(0)


def scenarios_answer(result: xr.Dataset, difference: Difference) -> Answer | None:
    """None if the result has no measure of doing well."""
    say = Wording(result)
    others = set(np.flatnonzero(~say.columns["is_baseline"]).tolist())
    measure = next((name for name in _MEASURES if others & {*say.known(name).tolist()}), None)
    if measure is None:
        return None
    return _Ranking(say, measure, difference).answer()


class _Ranking:
    """A choice is a scenario, with any numbers of its changes. All else that varies is a setting.

    Choices are ranked only within one setting, since only there do they share their baseline.
    """

    def __init__(self, say: Wording, measure: str, difference: Difference) -> None:
        self.say, self.measure, self._difference = say, measure, difference
        self.most, self.helps = _MEASURES[measure]
        self._subject = "the cases averted" if measure == "averted" else measure
        is_baseline = say.columns["is_baseline"]
        self.baseline = say.columns[SCENARIO][is_baseline.argmax()]
        chosen = {SCENARIO, *unused_at(say.result.attrs, {SCENARIO: self.baseline})}
        self._numbers = [name for name in say.varied if name in chosen - {SCENARIO}]
        self.settings = [name for name in say.varied if name not in chosen]
        # A scenario is repeated along the numbers of a change that it does not use.
        found: dict[tuple[object, ...], dict[tuple[object, ...], int]] = {}
        for place in say.known(measure).tolist():
            if not is_baseline[place]:
                row = say.row(place)
                unused = unused_at(say.result.attrs, row)
                choice = tuple(row[n] for n in (SCENARIO, *self._numbers) if n not in unused)
                found.setdefault(tuple(row[n] for n in self.settings), {}).setdefault(choice, place)
        self.rankings = [
            sorted(each.values(), key=lambda place: -self.gain(place).value)
            for each in found.values()
        ]

    def gain(self, place: int) -> Estimate:
        return self._as_gain(self.say.estimate(self.measure, place))

    def _as_gain(self, found: Estimate) -> Estimate:
        if self.measure == "averted":
            return found
        return Estimate(-found.value, -found.high, -found.low)

    def _written(self, gain: Estimate) -> str:
        unit = "" if self.measure == "averted" else self.say.unit(self.measure) or "cases"
        return self.say.written(gain, unit, [0])

    def _name(self, place: int) -> str:
        numbers = self.say.point(place, self._numbers)
        return f"“{self.say.columns[SCENARIO][place]}”" + (f" with {numbers}" if numbers else "")

    def answer(self) -> Answer:
        say = self.say
        clauses = self._of_many() if self.settings else self._of_one(self.rankings[0])
        trust = [*say.lacking(self.measure), *say.remarks("note")]
        if len(self.rankings[0]) > 1:
            say.trust.append(f"The ranking goes by {self._subject} alone, and counts no cost.")
        if "pooled" in say.result.attrs:
            say.trust += pooling_note(say.result)
        elif not has_intervals(say.result):
            say.trust.append("The model is deterministic, so there is no sampling error.")
        elif say.result.attrs["paired"]:
            say.trust.append(
                "The intervals come from replicas in pairs. They hold chance, and not any error "
                "of the model or its parameters."
            )
        return say.answer(*clauses, trust=trust)

    def _of_one(self, ranked: Sequence[int]) -> list[str]:
        best, against = ranked[0], f"compared with “{self.baseline}”"
        name, gain = self._name(best), self.gain(best)
        if not any(self._surely_helps(place, len(ranked)) for place in ranked):
            return self._without_a_winner(ranked, against)
        if len(ranked) == 1:
            return [f"{against}, {name} {self._done(gain)}"]
        # Bounds that overlap prove no tie, since what two choices share cancels between them.
        close = [place for place in ranked[1:] if self.gain(place).high >= gain.low]
        rival, lead = self._closest(best, close) if close else (ranked[1], None)
        if lead is not None and lead.low == lead.high == 0:
            return [
                f"{against}, {name} ties for best with {self._name(rival)}: each {self._done(gain)}"
            ]
        is_ahead = lead is None or (lead.low > 0 and len(close) <= _MOST_PAIRS)
        if is_ahead:
            first = f"{against}, {name} {self.most}: {self._written(gain)}"
        else:
            first = f"{against}, {name} has the best estimate: it {self._done(gain)}"
            self.say.trust.append("The best of several close estimates tends to be too high.")
        theirs = f"{self._name(rival)} at {self._written(self.gain(rival))}"
        if lead is None:
            return [first, f"it is clearly ahead of {'the next, ' if ranked[2:] else ''}{theirs}"]
        if is_ahead:
            return [first, f"close behind is {theirs}, with a gap of {self._written(lead)}"]
        if not lead.low <= 0:
            return [first, f"close behind is {theirs}, and it is open which is truly best"]
        return [first, f"it cannot be told from {theirs}: the difference is {self._written(lead)}"]

    def _closest(self, best: int, close: Sequence[int]) -> tuple[int, Estimate]:
        """The first that the best does not surely lead, or else the closest; and the lead."""
        leads = []
        for place in close[:_MOST_PAIRS]:
            leads.append(self._as_gain(self._difference(self.measure, best, place)))
            if not leads[-1].low > 0:
                return place, leads[-1]
        return close[0], leads[0]

    def _done(self, gain: Estimate) -> str:
        if self.measure == "averted":
            return f"averts {self.say.written(gain, 'cases', [0])}"
        return f"{self.helps} by {self._written(gain)}"

    def _without_a_winner(self, ranked: Sequence[int], against: str) -> list[str]:
        best = ranked[0]
        who = f"{self._name(best)} is not" if len(ranked) == 1 else "no scenario is"
        verb, _, what = self.helps.partition(" ")
        first = f"{against}, {who} shown to {verb.removesuffix('s')} {what}"
        found = self.say.estimate(self.measure, best)
        quantity = "the number averted" if self.measure == "averted" else "the difference"
        whose = "" if len(ranked) == 1 else f" at best, for {self._name(best)},"
        second = f"{quantity}{whose} is {self._written(found)}"
        if self.gain(best).high < 0:
            second += ", which is worse than the baseline"
        elif self.gain(best).low > 0:
            second += f", which chance could give in the best of {len(ranked):,}"
        return [first, second]

    def _surely_helps(self, place: int, choices: int) -> bool:
        if "pooled" in self.say.result.attrs:  # its interval is no sampling error
            return bool(self.gain(place).low > 0)
        replicas = int(self.say.columns["replicas"][place])
        return surely_differ(self.gain(place), _NOTHING, choices, replicas)

    def _of_many(self) -> list[str]:
        """Here a choice wins only if its interval lies above all others, and above nothing."""
        over = f"{plural(len(self.rankings), 'setting')} of {listing(self.settings)}"
        wins: dict[str, int] = {}
        for best, *others in self.rankings:
            is_ahead = all(self.gain(best).low > self.gain(other).high for other in others)
            if is_ahead and self._surely_helps(best, len(self.rankings) * (1 + len(others))):
                wins[self._name(best)] = wins.get(self._name(best), 0) + 1
        what = self.most if any(ranked[1:] for ranked in self.rankings) else self.helps
        against = f"compared with “{self.baseline}”"
        if not wins:
            first = f"{against}, no scenario clearly {what} at any of the {over}"
        else:
            (name, count), *rest = sorted(wins.items(), key=lambda each: -each[1])
            share = "each of the" if count == len(self.rankings) else f"{count:,} of the"
            first = f"{against}, {name} clearly {what} at {share} {over}"
            if rest:
                who = rest[0][0] if len(rest) == 1 else "others"
                first += f", and {who} at {sum(count for _, count in rest):,}"
            if rest or self._is_beaten_somewhere(name):
                first = f"no one choice is best throughout: {first}"
            if undecided := len(self.rankings) - sum(wins.values()):
                self.say.trust.append(
                    f"At {undecided:,} of the {over}, the intervals show no clear winner."
                )
        leaders = sorted((ranked[0] for ranked in self.rankings), key=lambda k: self.gain(k).value)
        least, most = (
            f"{self._written(self.gain(k))} at {self.say.point(k, self.settings)}"
            for k in (leaders[0], leaders[-1])
        )
        subject = "number averted" if self.measure == "averted" else "reduction"
        subject = f"the {'highest ' if what == self.most else ''}{subject}"
        return [first, f"{subject} ranges from {least} to {most}" if leaders[1:] else ""]

    def _is_beaten_somewhere(self, name: str) -> bool:
        return any(
            self._name(other) == name and self.gain(other).high < self.gain(best).low
            for best, *others in self.rankings
            for other in others
        )
