"""A contest's outcome as rows: a verdict on each choice, and the winner's range and caveats."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import BOUNDS, MISSING, Estimate
from episweep.analysis.interface.tables import Row
from episweep.analysis.optima import BEST, BROKEN, KEPT, NO_VALUE, TIED, UNCERTAIN
from episweep.common.numbers import plural, with_interval
from episweep.kernels.interface.parameters import point_label, value_text
from episweep.sweeps.searches.optimum.choices import Choice, Choices
from episweep.sweeps.searches.optimum.contest import Contest, Score, Stage
from episweep.sweeps.searches.optimum.formulas import Constraint

_SETTLED = 0.8  # of the trials, by which a search should have come as far as it will


def rows_of(
    contest: Contest, choices: Choices, case: Mapping[str, Any], replicas: Mapping[Stage, int]
) -> list[Row]:
    """The best first, and its row speaks for all. `replicas` are those run up to each stage."""
    winner = contest.winner()
    order = dict.fromkeys([*contest.ranked(Stage.FINAL), *contest.ranked(Stage.SCREENING)])
    verdicts = {choice: contest.verdict(choice, winner) for choice in order}
    rows = []
    for choice, verdict in verdicts.items():
        score = contest.scores[stage := contest.last_stage(choice)][choice]
        row: Row = {"point": {**case, **choices.values_at(choice)}, "verdict": verdict}
        row |= {"replicas": replicas[stage], **_with_bounds("objective", score.objective)}
        for name in contest.criteria.quantities:
            row |= _with_bounds(name, score.summary.estimates.get(name, MISSING))
        rows.append(row)
    if winner:
        rows[0] |= _of_winner(contest, choices, winner, verdicts)
    else:
        rows[0]["reason"] = _why_no_winner(contest, choices, next(iter(order)))
    return rows


def _with_bounds(name: str, found: Estimate) -> Row:
    numbers = found.value, found.low, found.high
    return {name + end: float(each) for end, each in zip(BOUNDS, numbers, strict=True)}


def _of_winner(
    contest: Contest, choices: Choices, winner: Choice, verdicts: Mapping[Choice, str]
) -> Row:
    score = contest.scores[Stage.FRESH][winner]
    pairs = list(zip(contest.criteria.on_quantities, score.excesses, strict=True))
    states = {_state(*pair) for pair in pairs}
    state = next((each for each in (BROKEN, UNCERTAIN, KEPT) if each in states), "")
    notes = [*(_in_words(*pair) for pair in pairs), *_caveats(contest, choices, winner, verdicts)]
    row = {"constraints": state, "note": "; ".join(filter(None, notes))}
    if not score.has_value:
        return row | {
            "reason": f"fresh replicas give the winner no value: {_why_none(contest, score)}"
        }
    if state == BROKEN:
        reason = "the winner breaks a constraint on fresh replicas: raise the replicas"
        return row | {"reason": reason}
    inside = [choice for choice, verdict in verdicts.items() if verdict in (BEST, TIED)]
    near = choices.nearest_to(contest.case, inside, verdicts.keys() - inside)
    for each, places in zip(choices.dimensions, near.T, strict=True):
        values = [each.values[k] for k in sorted(set(places.tolist()))]
        if each.is_ordered:
            row |= {f"{each.name}_low": values[0], f"{each.name}_high": values[-1]}
        else:
            row[f"{each.name}_range"] = ", ".join(map(value_text, values))
    return row


def _state(constraint: Constraint, excess: Estimate) -> str:
    if constraint.is_kept_by(excess.high):
        return KEPT
    return UNCERTAIN if math.isnan(excess.low) or constraint.is_kept_by(excess.low) else BROKEN


def _in_words(constraint: Constraint, excess: Estimate) -> str:
    if math.isnan(excess.value):
        return f"{constraint.text} has no value"
    if not constraint.is_kept_by(excess.value):
        how = "is broken" if _state(constraint, excess) == BROKEN else "is likely broken"
        amount = with_interval(excess.value, excess.low, excess.high, [0])
        return f"{constraint.text} {how}, by {amount}"
    how = "holds" if _state(constraint, excess) == KEPT else "likely holds"
    spare = with_interval(-excess.value, -excess.high, -excess.low, [0])
    return f"{constraint.text} {how}, with {spare} to spare"


def _caveats(
    contest: Contest, choices: Choices, winner: Choice, verdicts: Mapping[Choice, str]
) -> Iterator[str]:
    counts = {kind: sum(each == kind for each in verdicts.values()) for kind in (TIED, NO_VALUE)}
    if counts[TIED] == len(verdicts) - 1 > 0:
        yield "no choice can be told from any other"
    else:
        for each, place in zip(choices.dimensions, winner, strict=True):
            if each.is_ordered and place in (0, len(each.values) - 1):
                end = "highest" if place else "lowest"
                yield f"{each.name} is at its {end} value, so a better one may lie beyond"
    early = list(contest.tried)[: int(_SETTLED * len(verdicts))]
    has_more = any(each not in verdicts for each in choices.runnable(contest.case))
    if has_more and not any(verdicts[each] in (BEST, TIED) for each in early):
        yield "the search was still improving near its end: raise optimum.trials"
    if better := contest.beating(winner):
        label = point_label(choices.values_at(better[0]))
        yield f"{label} did better on fresh replicas: raise the replicas"
    if counts[NO_VALUE]:
        yield f"{plural(counts[NO_VALUE], 'choice')} had no value, and took no part"
    yield contest.scores[Stage.FRESH][winner].summary.facts.get("note", "")


def _why_no_winner(contest: Contest, choices: Choices, nearest: Choice) -> str:
    score, tried = contest.scores[Stage.FINAL][nearest], plural(len(contest.tried), "choice")
    label = point_label(choices.values_at(nearest))
    if not score.has_value:
        return f"none of the {tried} tried has a value. At {label}: {_why_none(contest, score)}"
    pairs = zip(contest.criteria.on_quantities, score.excesses, strict=True)
    missed = [_in_words(*pair) for pair in pairs if not pair[0].is_kept_by(pair[1].value)]
    return (
        f"none of the {tried} tried keeps the constraints. "
        f"The nearest is {label}, where {' and '.join(missed)}"
    )


def _why_none(contest: Contest, score: Score) -> str:
    found, names = score.summary, contest.criteria.quantities
    lacking = [name for name in names if math.isnan(found.estimates.get(name, MISSING).value)]
    keys = (Summary.quantities.get(name, Quantity(name)).reason for name in lacking)
    reasons = map(found.facts.get, keys)
    return "; ".join(dict.fromkeys(filter(None, reasons))) or "a formula is not finite there"
