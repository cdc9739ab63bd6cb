"""How often the 95% interval from an automatic window holds the known exponent."""

import numpy as np
import pytest
import xarray as xr

from episweep import exponents
from tests.analysis.exponents.synthetic import SHAPES, ensemble

KNOWN = {"mu": 1.5, "nu": 2.0}


def assert_honest(shape, wander, trials):
    rng = np.random.default_rng(0)
    points = [ensemble(rng, SHAPES[shape], wander=wander, **KNOWN) for _ in range(trials)]
    fit = exponents(xr.concat(points, "trial"), local=False)
    for name, known in KNOWN.items():
        value, low, high = (fit[name + bound].values for bound in ("", "_low", "_high"))
        covered = np.mean((low <= known) & (known <= high))
        print(f"{shape}, wander {wander}: {name} {value.mean():.3f}, covered {covered:.1%}")
        assert value.mean() == pytest.approx(known, abs=0.01)
        assert 0.92 <= covered <= 0.98
        # The same count rejects an interval that is a third too narrow.
        assert np.mean(abs(value - known) <= (high - low) / 3) < 0.92


@pytest.mark.trial
@pytest.mark.parametrize("wander", [0.05, 0.2])
@pytest.mark.parametrize("shape", SHAPES)
def test_coverage_on_every_shape(shape, wander):
    assert_honest(shape, wander, trials=1000)


def test_coverage():
    assert_honest("smooth", 0.2, trials=500)
