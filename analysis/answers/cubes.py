"""Which of a cube's analyses gives its answer, and what the state of its replicas adds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.answers import summary_answer
from episweep.analysis.ensembles.point_summary import RUNNING
from episweep.analysis.ensembles.summary import Summary, summaries_of
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing.copies import status_without_copies
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import point_count, provenance_in, thinned
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.analysis import Analysis
from episweep.analysis.interface.answers import Answer, listing
from episweep.analysis.overview import PointResults, across_points
from episweep.common.numbers import plural
from episweep.errors import EpisweepError

_MOST_POINTS = 2000
_MOST_BYTES = 2**29
_FEWEST_POINTS, _FEWEST_REPLICAS = 8, 200  # of a sample


def answer_of_cube(results: PointResults) -> Answer:
    """That of the analysis that the sweep was run for; or of its scenarios, exponents or summary.

    A selection that leaves the first without a value has one of the others.

    It reads the cube's `status`, and takes whatever `results` has computed. A search or a design of
    Sobol indices is analysed whole. Any other cube that is large and not yet analysed is answered
    from a sample, and the answer says so. Close scenarios are read again, two points at a time.
    """
    cube = results.cube
    state = _state_of(cube)
    if asked := [kind for kind in across_points(cube) if kind.asked_by]:
        if is_selected_away(asked[0], results):
            state.append(
                f"This is a selection from a sweep that was run for its [{asked[0].asked_by}]. For "
                "that, see the report of the whole sweep."
            )
        elif found := _answer_asked_for(asked[0], results):
            return Answer(found.text, [*state, *found.trust])
    some, refusals = _affordable(results), list[str]()
    found = next(filter(None, _answers(some, refusals)), None)
    if found is None:
        return Answer(" ".join(["Nothing can be estimated.", *refusals[:1]]), state)
    text = found.text if some is results else f"{found.text} {_sample_note(some.cube, cube)}"
    return Answer(text, [*state, *refusals, *found.trust])


def is_selected_away(kind: type[Analysis], results: PointResults) -> bool:
    """Whether the analysis has no value because a selection has left out its points."""
    return not _has_a_value(kind, results) and kind.lacks_points(results.cube)


def _has_a_value(kind: type[Analysis], results: PointResults) -> bool:
    try:
        result = results[kind]
    except EpisweepError:
        return False
    return any(result[name].notnull().any() for name in kind.quantities if name in result)


def _answer_asked_for(kind: type[Analysis], results: PointResults) -> Answer | None:
    try:
        return kind.answer(results[kind], results.cube)
    except EpisweepError as refusal:
        return Answer(f"This sweep has no answer from its [{kind.asked_by}]. {refusal}")


def _not_asked_for(cube: xr.Dataset) -> list[type[Analysis]]:
    return [kind for kind in across_points(cube) if not kind.asked_by]


def _single_runs(results: PointResults, names: list[str]) -> xr.Dataset:
    """As a result, with the note that a summary would give."""
    cube = results.cube.isel(replica=0, drop=True)
    runs = xr.merge(map(results.source, names), combine_attrs="override", compat="equals")
    is_done = cube["status"] == Status.DONE if "status" in cube else xr.DataArray(True)
    runs["replicas"] = is_done.astype(int)
    if "ended" in cube:
        runs["note"] = xr.where(is_done & (cube["ended"] == 0), RUNNING, "")
    return runs.assign_attrs(provenance_in(cube))


def _answers(results: PointResults, refusals: list[str]) -> Iterator[Answer | None]:
    """In the order of the tables. Each analysis is computed only if those before it are silent."""
    cube = results.cube
    for kind in _not_asked_for(cube):
        try:
            yield kind.answer(results[kind], cube)
        except EpisweepError as refusal:
            refusals.append(f"{kind.title}: {refusal}")
    try:
        if results.is_single and (names := summaries_of(cube)[:2]):
            yield summary_answer(_single_runs(results, names), names)
        kinds = [type(each) for each in results.analyses if type(each) is not Exponents]
        if results.has_law.mean() >= 0.5:
            yield Exponents.answer(results[Exponents], cube)
        for each in kinds:
            found = each.answer(results[each], cube)
            yield _with_laws(found, results) if found and each is Summary else found
    except EpisweepError as refusal:
        refusals.append(str(refusal))


def _with_laws(found: Answer, results: PointResults) -> Answer:
    if not (count := int(results.has_law.sum())):
        return found
    more = f"There is a power law at only {plural(count, 'point')}: see the table of exponents."
    return Answer(found.text, [*found.trust, more])


def _affordable(results: PointResults) -> PointResults:
    """These results, or those of fewer points and replicas if it would take long to make them."""
    cube = results.cube
    needed = _not_asked_for(cube) or [type(each) for each in results.analyses]
    points = point_count(without_draws(cube))
    if all(kind in results.computed for kind in needed):
        return results
    kept = min(points, _MOST_POINTS)
    replicas = cube.sizes.get("replica", 1)
    each = cube.nbytes / max(points * replicas, 1)  # of one replica at one point
    fewer = int(np.clip(_MOST_BYTES / (each * kept), min(_FEWEST_REPLICAS, replicas), replicas))
    kept = int(np.clip(_MOST_BYTES / (each * fewer), min(_FEWEST_POINTS, kept), kept))
    if fewer < replicas:
        results = results.of_first(fewer)
    return results.sampled(partial(thinned, most=kept))


def _sample_note(some: xr.Dataset, cube: xr.Dataset) -> str:
    kept, points = (point_count(without_draws(each)) for each in (some, cube))
    parts = [f"an even sample of {kept:,} of the {points:,} points"] if kept < points else []
    if (replicas := some.sizes.get("replica", 1)) < cube.sizes.get("replica", 1):
        parts.append(f"the first {replicas:,} of {cube.sizes['replica']:,} replicas")
    return f"(This is of {listing(parts)}.)"


def _state_of(cube: xr.Dataset) -> list[str]:
    """Of the replicas to be run: not their copies, nor those that a search skipped."""
    if "status" not in cube:
        return []
    if is_apart(cube):  # a replica holds all groups
        cube = cube.isel({GROUP: 0}, missing_dims="ignore")
    try:
        status = status_without_copies(cube)
    except EpisweepError as damage:
        return [str(damage)]
    done, pending, failed = (
        int(np.count_nonzero(status == each))
        for each in (Status.DONE, Status.PENDING, Status.FAILED)
    )
    of_all, said = f"of the {plural(done + pending + failed, 'replica')}", []
    if pending:
        said.append(f"The sweep is unfinished: {pending:,} {of_all} are still to be run.")
    if failed:
        said.append(
            f"{failed:,} {of_all} failed. The numbers are of the others, and are biased if the "
            "failures depend on the outbreak."
        )
    return said
