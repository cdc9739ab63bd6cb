"""The scores of forecasts, and the baseline."""

import numpy as np
import pytest

from episweep.analysis.forecasts.scores import flat_baseline, weighted_interval_score


def test_the_weighted_interval_score_has_its_published_values():
    quantiles = np.array([[-1, 0, 1, 2, 3], [-2, 1, 2, 2, 4], [-2, 0, 3, 3, 4]])
    found = weighted_interval_score(quantiles, [1, -15, 22], np.array([0.1, 0.25, 0.5, 0.75, 0.9]))
    assert found == pytest.approx([0.36, 15.34, 19.14])


def test_the_baseline_is_flat_widens_and_stays_above_zero():
    found = flat_baseline(np.array([9.0, 3, 8, 4, 10]), 3, np.random.default_rng(1))
    assert (
        found[:, 11].tolist() == [10] * 3 and (np.diff(found[:, -1]) > 0).all() and found.min() == 0
    )
