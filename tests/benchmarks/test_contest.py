"""The benchmarks refuse to compare unlike epidemics. Nothing here depends on a time."""

from functools import partial

import numpy as np
import pytest

from benchmarks.peers.contest import contest, endemic, simulated

ours = partial(simulated, "chain-binomial", t_max=200, replicas=500)


def test_like_epidemics_give_a_row_with_their_sizes():
    row = contest("work", "a rival", lambda seed: ours(seed + 100), ours, None, 2)
    assert row.check.startswith("final size 99.") and ", peak 54." in row.check
    assert len(row.comparison.ratios) == 2


@pytest.mark.parametrize(
    ("other", "named"), [({"t_max": 30}, "final size"), ({"gamma": 0.06}, "peak")]
)
def test_a_rival_with_other_work_is_refused(other, named):
    with pytest.raises(RuntimeError, match=f"a rival did other work, with {named}"):
        contest("work", "a rival", partial(ours, **other), ours, None, 2)


@pytest.mark.parametrize(
    ("curve", "named"), [([60, 45, 20], "mean prevalence"), ([50, 38, 22], "last prevalence")]
)
def test_a_rival_with_another_endemic_course_is_refused(curve, named):
    def side(I):
        return lambda seed: endemic(np.array([I, I]), 100)

    same = side([50, 40, 20])
    assert "last prevalence 20.00%" in contest("work", "a rival", same, same, None, 1).check
    with pytest.raises(RuntimeError, match=f"a rival did other work, with {named}"):
        contest("work", "a rival", side(curve), same, None, 1)
