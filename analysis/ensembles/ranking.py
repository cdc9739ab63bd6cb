"""Which scenario does best, by what measure, and whether it can be told from the others."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import xarray as xr

from episweep.analysis.ensembles.answers import ONE_REPLICA
from episweep.analysis.ensembles.pooling import pooling_note
from episweep.analysis.indexing.groups import is_apart
from episweep.analysis.indexing.selection import parameters_of, unused_at
from episweep.analysis.interface.answers import Answer, Wording, listing, number, surely_differ
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import columns_of, has_intervals
from episweep.common.numbers import plural
from episweep.kernels.changes.schedule import SCENARIO

Difference = Callable[[str, int, int], Estimate]
"""Of a quantity between two points, by their places, from their replicas in pairs."""
Cases = Callable[[int], tuple[float, float]]
"""At a point, the mean number ever infected and the population. Either may be NaN."""

# What counts as doing well, by the first of these that a result has.
_MEASURES = {
    "averted": ("averts the most cases", "averts cases"),
    "final_size": ("lowers the final size most", "lowers the final size"),
    "peak": ("lowers the peak most", "lowers the peak"),
}
_MOST_PAIRS = 8  # that are compared anew, each of which reads two points
_MOST_PAIRS_IN_ALL = 16  # over all settings
_SLIGHT = 0.01  # of a gain. A smaller lead is not called clear, however sure it is
_NOTHING = Estimate.exactly(0)


def scenarios_answer(result: xr.Dataset, difference: Difference, cases: Cases) -> Answer | None:
    """None if the result has no measure of doing well."""
    columns = columns_of(result)
    baseline = columns[SCENARIO][columns["is_baseline"].argmax()]
    chosen = {SCENARIO, *unused_at(result.attrs, {SCENARIO: baseline})}
    say = Wording(result, apart={*parameters_of(result)} - chosen)
    others = ~columns["is_baseline"]
    measure = next((name for name in _MEASURES if others[say.known(name)].any()), None)
    if measure is None:
        return None
    return _Ranking(say, measure, difference, cases).answer()


class _Ranking:
    """A choice is a scenario, with any numbers of its changes. All else that varies is a setting.

    Choices are ranked only within one setting, since only there do they share their baseline.
    """

    def __init__(self, say: Wording, measure: str, difference: Difference, cases: Cases) -> None:
        self.say, self.measure, self._difference, self._cases = say, measure, difference, cases
        self.most, self.helps = _MEASURES[measure]
        self._subject = "the cases averted" if measure == "averted" else measure
        self._is_single, self._pairs_left = "single" in say.result.attrs, _MOST_PAIRS_IN_ALL
        is_baseline = say.columns["is_baseline"]
        self.baseline = say.columns[SCENARIO][is_baseline.argmax()]
        chosen = {SCENARIO, *unused_at(say.result.attrs, {SCENARIO: self.baseline})}
        self._numbers = [name for name in say.varied if name in chosen - {SCENARIO}]
        self.settings = [name for name in say.varied if name not in chosen]
        found: dict[tuple[object, ...], list[int]] = {}
        for place in say.known(measure).tolist():
            if not is_baseline[place]:
                setting = tuple(say.columns[name][place] for name in self.settings)
                found.setdefault(setting, []).append(place)
        self.rankings = [
            sorted(each, key=lambda place: -self.gain(place).value) for each in found.values()
        ]
        self._against = f"compared with “{self.baseline}”"
        if self._is_single:
            self._against = f"in one run of each, {self._against}"
        ranked, asked = sum(map(len, self.rankings)), int((~is_baseline[say.asked]).sum())
        if ranked < asked:
            self._against = f"among the choices that have a value, {self._against}"

    def gain(self, place: int) -> Estimate:
        return self._as_gain(self.say.estimate(self.measure, place))

    def _as_gain(self, found: Estimate) -> Estimate:
        if self.measure == "averted":
            return found
        return Estimate(-found.value, -found.high, -found.low)

    def _written(self, gain: Estimate) -> str:
        unit = "" if self.measure == "averted" else self.say.unit(self.measure) or "cases"
        return self.say.written(gain, unit, [0])

    def _scenario(self, place: int) -> str:
        return f"“{self.say.columns[SCENARIO][place]}”"

    def _name(self, place: int) -> str:
        numbers = self.say.point(place, self._numbers)
        return self._scenario(place) + (f" with {numbers}" if numbers else "")

    def answer(self) -> Answer:
        say = self.say
        clauses = self._of_many() if self.settings else self._of_one(self.rankings[0])
        trust = [*say.lacking(self.measure), *say.remarks("note")]
        if len(self.rankings[0]) > 1:
            say.trust.append(f"The ranking goes by {self._subject} alone, and counts no cost.")
        if self._is_single:
            trust.insert(0, f"Other runs may give another order. {ONE_REPLICA}")
        elif "pooled" in say.result.attrs:
            say.trust += pooling_note(say.result)
        elif not has_intervals(say.result):
            say.trust.append("The model is deterministic, so there is no sampling error.")
        elif say.result.attrs["paired"]:
            say.trust.append(
                "The intervals come from replicas in pairs. They cover the randomness of the runs, "
                "but no error in the model or its parameters."
            )
        return say.answer(*clauses, self._scale(), trust=trust)

    def _scale(self) -> str:
        """What the highest number averted is a part of."""
        if self.measure != "averted":
            return ""
        best = max((ranked[0] for ranked in self.rankings), key=lambda k: self.gain(k).value)
        cases, people = self._cases(best)
        if math.isnan(cases := cases + self.gain(best).value):
            return ""
        said = f"the baseline has {self.say.written(Estimate.exactly(cases), 'cases')}"
        if has_intervals(self.say.result):
            said = f"the baseline has about {number(float(f'{cases:.3g}'))} cases on average"
        if not math.isnan(people):
            whole = "group" if is_apart(self.say.result) else "population"
            said += f", in a {whole} of {number(people)}"
        return f"at {self.say.point(best, self.settings)}, {said}" if self.settings else said

    def _of_one(self, ranked: Sequence[int]) -> list[str]:
        best, against = ranked[0], self._against
        name, gain = self._name(best), self.gain(best)
        if not any(self._is_sure(self.gain(k), k, len(ranked)) for k in ranked):
            return self._without_a_winner(ranked, against)
        if len(ranked) == 1:
            return [f"{against}, {name} {self._done(gain)}"]
        close = self._close(best, ranked[1:])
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
        if lead is None or is_ahead:
            theirs = f"the next, {theirs}" if ranked[2:] and rival == ranked[1] else theirs
            if lead is None and not has_intervals(self.say.result):
                gap = self._lead(best, rival)
                lead = gap if self._is_single or self._is_slight(best, rival) else None
            how = "only just " if self._is_slight(best, rival) else "" if lead else "clearly "
            by = f", with a gap of {self._written(lead)}" if lead else ""
            return [first, f"it is {how}ahead of {theirs}{by}"]
        if not lead.low <= 0:
            return [first, f"among its rivals is {theirs}, and it is open which is truly best"]
        return [first, f"it cannot be told from {theirs}: the difference is {self._written(lead)}"]

    def _close(self, best: int, others: Sequence[int]) -> list[int]:
        """Bounds that overlap prove no tie, since what two choices share cancels between them."""
        return [place for place in others if self.gain(place).high >= self.gain(best).low]

    def _is_slight(self, best: int, other: int) -> bool:
        return bool(self.gain(other).value > (1 - _SLIGHT) * self.gain(best).value)

    def _lead(self, best: int, other: int) -> Estimate:
        if not has_intervals(self.say.result):
            return Estimate.exactly(self.gain(best).value - self.gain(other).value)
        self._pairs_left -= 1
        return self._as_gain(self._difference(self.measure, best, other))

    def _closest(self, best: int, close: Sequence[int]) -> tuple[int, Estimate]:
        """The first that the best does not surely lead, or else the closest; and the lead."""
        leads = []
        for place in close[:_MOST_PAIRS]:
            leads.append(self._lead(best, place))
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

    def _is_sure(self, gain: Estimate, place: int, comparisons: int) -> bool:
        """Whether a gain of this point is more than chance gives in so many comparisons."""
        if "pooled" in self.say.result.attrs:  # its interval is no sampling error
            return bool(gain.low > 0)
        return surely_differ(gain, _NOTHING, comparisons, int(self.say.columns["replicas"][place]))

    def _wins(self, ranked: Sequence[int], name: Callable[[int], str]) -> bool | None:
        """Whether the first clearly beats all of another name. None if it takes too many pairs."""
        best, settings = ranked[0], len(self.rankings)
        rivals = [place for place in ranked if name(place) != name(best)]
        if not self._is_sure(self.gain(best), best, settings * len(ranked)):
            return False
        if rivals and self._is_slight(best, rivals[0]):
            return False
        if len(close := self._close(best, rivals)) > self._pairs_left:
            return None
        return all(self._is_sure(self._lead(best, place), best, settings) for place in close)

    def _of_many(self) -> list[str]:
        """Scenarios compete, each with its best numbers. If there is just one, its numbers do."""
        rankings = sorted(self.rankings, key=lambda ranked: -self.gain(ranked[0]).value)
        has_rivals = len({self._scenario(k) for ranked in rankings for k in ranked}) > 1
        has_choices = any(ranked[1:] for ranked in rankings)
        name = self._scenario if has_rivals else self._name
        verdicts = [self._wins(ranked, name) for ranked in rankings]
        wins = Counter(name(r[0]) for r, is_won in zip(rankings, verdicts, strict=True) if is_won)
        over = f"{plural(len(rankings), 'setting')} of {listing(self.settings)}"
        what = f"{'' if self._is_single else 'clearly '}{self.most if has_choices else self.helps}"
        untried, undecided = verdicts.count(None), verdicts.count(False)
        if not wins:
            who = "scenario" if has_rivals or not has_choices else f"one {listing(self._numbers)}"
            where = f"any of the {over}"
            where = f"{undecided:,} of the {over}, and the others are open" if untried else where
            first = f"{self._against}, no {who} {what} at {where}"
            if not undecided:
                first = f"{self._against}, the intervals of the best choices overlap at the {over}"
        else:
            (winner, count), *rest = wins.most_common()
            share = "each" if count == len(rankings) else f"{count:,}{' or more' * bool(untried)}"
            first = f"{self._against}, {winner} {what} at {share} of the {over}"
            if count == 1 and not rest and rankings[1:]:
                first += (
                    f", namely {self.say.point(rankings[verdicts.index(True)][0], self.settings)}"
                )
            if rest:
                who = rest[0][0] if len(rest) == 1 else "others"
                first += f", and {who} at {sum(count for _, count in rest):,}"
            if rest or self._is_beaten_somewhere(winner, name):
                first = f"no one choice is best throughout: {first}"
            if undecided:
                self.say.trust.append(f"At {undecided:,} of the {over}, there is no clear winner.")
        if untried:
            self.say.trust.append(
                f"At {untried:,} of the {over}, the best choices were not compared in pairs, which "
                "may show a winner. The report of a single setting does that."
            )
        return [first, self._range(rankings[-1][0], rankings[0][0], has_choices)]

    def _range(self, least: int, most: int, has_choices: bool) -> str:
        """Of the leaders' gains, over the settings."""
        subject = "number averted" if self.measure == "averted" else "reduction"
        subject = f"the {'highest ' if has_choices else ''}{subject}"
        places = list(dict.fromkeys([least, most]))
        ends = [
            f"{self._written(self.gain(k))} at {self.say.point(k, self.settings)}" for k in places
        ]
        if has_choices and self._name(least) != self._name(most):
            return (
                f"{subject} ranges from {ends[0]}, by {self._name(least)}, to {ends[1]}, by "
                f"{self._name(most)}"
            )
        said = f"ranges from {' to '.join(ends)}" if ends[1:] else f"is {ends[0]}"
        whose = f", {'both ' if ends[1:] else ''}by {self._name(most)}" if has_choices else ""
        return f"{subject} {said}{whose}"

    def _is_beaten_somewhere(self, winner: str, name: Callable[[int], str]) -> bool:
        for ranked in self.rankings:
            own = [place for place in ranked if name(place) == winner]
            if own and not self._close(ranked[0], own):
                return True
        return False
