"""With long names too, runs can be told apart and the first estimate is in view."""

import pytest
from hypothesis import given, settings, strategies as st

from episweep.tracking.mlflow.store.record import LONGEST_NAME, NAME
from episweep.tracking.mlflow.store.views import View, saved_view
from episweep.tracking.mlflow.sync.labels import Labels, _is_own_name, briefs
from episweep.tracking.mlflow.sync.points import Reader
from tests.sweeps.small import cheap, expected

CHANGE = "closure_of_all_schools_and_nurseries"
CLOSE = "close all schools for forty days, and "


def labelled(definition):
    cube = expected(definition)
    status = cube["status"].values
    points = Reader(cube).points(cube, status, range(status[..., 0].size))
    return Labels(cube), list(points)


def closures(change, *scenarios):
    closure = {"parameter": "contacts", "factor": 0.5, "start": [2, 10], "duration": 5}
    changes = {change: closure, "jab": {"immunise": 0.3}}
    used = dict(zip(scenarios, [[], [change, "jab"], [change]], strict=False))
    return labelled(cheap(1, changes=changes, scenarios=used))


@pytest.mark.parametrize("end", [" too", " for good" * 30], ids=["whole", "cut"])
def test_long_names_differ_in_view_and_stay_ours(end):
    labels, points = closures(CHANGE, "as usual", f"{CLOSE}no more{end}", f"{CLOSE}vaccinate{end}")
    names = [labels.name(point)[:LONGEST_NAME] for point in points]
    assert len({name[:34] for name in names}) == len(points) == 12
    ahead, whole = names[-1].split(" | ")
    assert set(ahead.split(" · ")) == {"0.1", "10", "close…vaccinate…"}
    assert whole.startswith(f"scenario={CLOSE}vaccinate")
    last = points[-1]
    assert labels.due(last, "gamma=0.1")[NAME] == names[-1]
    assert labels.due(last, "0.1 · close… | gamma=0.1")[NAME] == names[-1]  # before the cube grew
    for users in (
        "best",
        "best | gamma=0.1",
        f"best {names[-1]}"[:LONGEST_NAME],
        f"{ahead} | best",
    ):
        assert NAME not in labels.due(last, users)
    assert _is_own_name(names[-1], last)


def test_names_that_differ_in_view_stay_as_they_are():
    labels, points = labelled(cheap(1))
    assert [labels.name(point) for point in points] == ["gamma=0.05", "gamma=0.1"]
    labels, points = closures("lockdown", "none", f"{CLOSE}no more")
    assert not any("|" in labels.name(point) for point in points)


@settings(max_examples=50)
@given(
    st.sets(st.lists(st.sampled_from(["close", "all", "schools", "10"]), max_size=7).map(" ".join))
)
def test_brief_texts_differ(texts):
    brief = briefs(texts)
    assert len({brief.get(each, each) for each in texts}) == len(texts)


def test_long_headings_make_room_for_the_first_metric():
    def widths(*axes):
        columns = [("params", axes), ("metrics", ["averted"])]
        view = View("a", columns, axes, longest_name=99, longest_texts={"scenario": 50})
        found = saved_view(dict([view.tag(1)]))[1]["columnWidths"]
        return [found[f"params.`{name}`"] for name in axes]

    assert widths("scenario", "lockdown_start", "T") == [300, 148, 84]
    assert widths("scenario", CHANGE, f"{CHANGE}_start") == [300, 140, 140]
    assert sum(widths("scenario", *(f"{CHANGE}_{k}" for k in range(5)))) <= 590
