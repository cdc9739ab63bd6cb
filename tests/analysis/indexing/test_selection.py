"""Values with commas in a condition."""

import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import EpisweepError
from episweep.analysis.indexing.selection import selected, values_in

NAMES = ["as usual, with no measures", "close schools", "close schools, and vaccinate"]
CUBE = xr.Dataset({"status": (["scenario", "replica"], [[1]] * 3)}, {"scenario": NAMES})


@pytest.mark.parametrize("joint", [",", ", "])
@pytest.mark.parametrize("form", [str, repr, '"{}"'.format])
def test_scenarios_with_commas_are_selected_together(joint, form):
    text = joint.join(map(form, NAMES[::2]))
    assert selected(CUBE, [f"scenario={text}"])["scenario"].values.tolist() == NAMES[::2]


def test_a_misspelt_one_is_named_whole_and_the_others_are_quoted():
    with pytest.raises(EpisweepError) as refusal:
        selected(CUBE, ["scenario=close schools,as usual, with no mesures"])
    assert str(refusal.value) == (
        "The cube has no scenario = as usual, with no mesures. It has "
        "'as usual, with no measures', 'close schools', 'close schools, and vaccinate'."
    )


@settings(max_examples=50)
@given(st.lists(st.text("ab,", min_size=1, max_size=5), min_size=1, max_size=4))
def test_any_names_are_read_as_names_and_quotes_settle_which(names):
    found = values_in(text := ",".join(names), names)
    assert set(found) <= set(names) and ",".join(found) == text
    assert values_in(",".join(map(repr, names)), names) == names
