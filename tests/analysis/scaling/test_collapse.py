"""Collapses of real scans, what is said where none is possible, and a law made up to be hard."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError
from episweep.analysis.exponents.classes import ON_LATTICES
from episweep.analysis.exponents.sums import GROUPS
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.scaling import laws
from episweep.analysis.scaling.analysis import EXPONENTS, Scaling
from episweep.analysis.scaling.observations import Observed
from episweep.analysis.scaling.region import critical_region
from episweep.analysis.scaling.universality import candidates
from tests.analysis.exponents.contact import DISORDERED, contact
from tests.analysis.exponents.known import covers
from tests.analysis.scaling import known

SMALL = {"beta": np.linspace(0.44, 0.56, 7).round(2), "L": [8, 16, 32], "t_max": 250}


@pytest.fixture(scope="module")
def sizes():
    return known.percolation_sizes(1, **SMALL, replicas=4000)


def assert_holds(found, truths):
    """Within three standard errors, so that no one of many intervals fails by chance."""
    for name, truth in truths.items():
        margin = max(found[f"{name}_high"] - found[name], found[name] - found[f"{name}_low"])
        assert abs(found[name] - truth) <= 1.5 * margin, name


def test_sizes_give_the_static_exponents_and_the_class(sizes):
    found = episweep.scaling(sizes, "beta")
    assert_holds(found, known.PERCOLATION_SIZES)
    assert not covers(found, "threshold", 0.51) and not covers(found, "fractal_dimension", 2)
    assert found["nu_parallel"].isnull() and 0.5 < found["quality"] < 2
    assert found["remaining"] == "dynamical percolation" and found["spreads"] == "above"
    assert found["excluded"] == "directed percolation, mean field"
    _, classes = Scaling.tables(found)
    assert "✗" in classes.figures["directed percolation"][0]


def test_order_and_direction_of_the_axes_change_nothing(sizes):
    found = episweep.scaling(sizes)
    turned = sizes.isel(L=[2, 0, 1], beta=slice(None, None, -1)).transpose(
        "replica", "L", "beta", ...
    )
    xr.testing.assert_allclose(episweep.scaling(turned), found)
    mirrored = episweep.scaling(sizes.assign_coords(beta=-sizes["beta"]))
    assert mirrored["spreads"] == "below"
    assert mirrored["threshold"] == pytest.approx(-found["threshold"].item(), abs=1e-4)
    assert mirrored["nu_perp"] == pytest.approx(found["nu_perp"].item(), abs=0.01)


def test_shares_are_known_for_what_they_are_without_their_unit(sizes):
    found = episweep.scaling(sizes.drop_attrs())
    assert found["fractal_dimension"].item() == pytest.approx(91 / 48, abs=0.1)


def test_other_axes_give_a_result_each(sizes):
    halves = [sizes.isel(replica=slice(k, None, 2)).drop_vars("replica") for k in (0, 1)]
    found = episweep.scaling(xr.concat(halves, xr.Variable("half", [0, 1])), "beta")
    assert found["threshold"].dims == ("half",)
    assert found["nu_perp"][1] == episweep.scaling(halves[1])["nu_perp"] != found["nu_perp"][0]
    assert Scaling.tables(found)[1].labels == {"half": ["0", "1"]}


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"L": [4, 6, 8]}, "sizes are too small to collapse: add a larger L"),
        ({"beta": np.linspace(0.1, 0.9, 7)}, "range is too wide: scan 7 or more values of beta"),
        ({"t_max": 20}, "still running at t_max: raise t_max"),
        ({"beta": np.linspace(0.3, 0.4, 5)}, "outside this range"),
        ({"beta": np.linspace(0.6, 0.8, 5)}, "outside this range"),
        ({"beta": [0.44, 0.46, 0.48, 0.49, 0.53], "replicas": 2000}, "at an end"),
        ({"beta": [0.48, 0.52]}, "too few values"),
        ({"replicas": 12}, "raise the replicas"),
        ({"initial": 3, "start": "random"}, "set initial = 1"),
        ({"changes": {"halt": {"parameter": "beta", "factor": 0.9, "start": 5}}}, "same rules"),
    ],
)
def test_it_says_what_to_run_next(changes, advice):
    found = episweep.scaling(known.percolation_sizes(1, **(SMALL | {"replicas": 500} | changes)))
    assert advice in found["reason"].item()
    assert all(found[name].isnull() for name in ("threshold", *EXPONENTS))
    assert found["remaining"] == found["excluded"] == ""


def test_the_advised_range_holds_the_threshold():
    cube = known.percolation_sizes(1, **(SMALL | {"beta": np.linspace(0.1, 0.9, 7)}), replicas=500)
    low, _, high = episweep.scaling(cube)["reason"].item().split()[-3:]
    assert 0.3 < float(low) < 0.5 < float(high) < 0.7


def test_one_large_size_is_collapsed_in_time():
    cube = known.percolation_times(1, beta=known.BETAS[::2], L=129, t_max=64, replicas=2000)
    found = episweep.scaling(cube)
    assert_holds(found, known.PERCOLATION_TIMES | {"radius_exponent": 0.8844})
    assert found["nu_perp"].isnull() and found["remaining"] == "dynamical percolation"
    assert "raise t_max" in episweep.scaling(cube.sel(time=slice(24)))["reason"].item()


@pytest.mark.system
@pytest.mark.parametrize(
    ("case", "truths"),
    [("contact_level", known.CONTACT_LEVEL), ("contact_decay", known.CONTACT_DECAY)],
)
def test_a_full_chain_is_directed_percolation(case, truths):
    found = episweep.scaling(getattr(known, case)(1))
    assert_holds(found, truths)
    assert found["size_exponent"].isnull() and found["remaining"] == "directed percolation"
    assert found["excluded"] == "dynamical percolation, mean field"


@pytest.mark.system
def test_a_mixed_population_is_mean_field_in_terms_of_N():
    model = {
        "method": "exact",
        "parameters": {"R0": 1, "N": 1000},
        "population": "N",
        "initial": {"S": "N - 1", "I": 1, "R": 0},
        "flows": {"infection": "S -> I : R0 * S * I / N", "recovery": "I -> R : I"},
        "outputs": {"C": "1 + infection"},
    }
    scan = {"R0": np.linspace(0.85, 1.15, 7), "N": [250, 1000, 4000, 16_000], "record": []}
    found = episweep.scaling(episweep.simulate(model, **scan, t_max=500, replicas=15_000, seed=1))
    truths = {"threshold": 1, "nu_perp": 3, "fractal_dimension": 2 / 3, "size_exponent": 2.5}
    assert_holds(found, truths)
    assert found["remaining"] == "mean field"


@pytest.mark.system
def test_a_plug_in_gets_its_class_unless_it_has_frozen_disorder():
    run = known.LOG_TIMES | {"t_max": 512, "replicas": 1500, "seed": 1}
    clean = episweep.scaling(episweep.simulate(contact, rate=known.RATES[1:-1], **run))
    assert clean["remaining"] == "directed percolation in 1 dimension"
    rates = {"rate": np.linspace(4.3, 6.1, 7)}
    assert (
        episweep.scaling(episweep.simulate(contact, **DISORDERED | rates, **run))["remaining"] == ""
    )


def test_cubes_that_cannot_be_collapsed_are_refused(sizes):
    refusals = {
        "needs the curve I": (sizes.sel(L=32), "beta"),
        "stochastic model": (episweep.simulate("sir-ode", beta=[0.1, 0.2]), "beta"),
        "Did you mean": (sizes, "betta"),
        "must be an xarray.Dataset": (sizes["final_size"], "beta"),
        "scan of a number": (sizes.sel(L=32, beta=0.5), None),
    }
    for message, arguments in refusals.items():
        with pytest.raises(EpisweepError, match=message):
            episweep.scaling(*arguments)


def made_up(threshold, nu, fractal, correction, side, rng):
    """Moments that obey a law exactly, but for a correction that no parabola follows."""
    points, error = [], 0.002
    for L in (16, 32, 64, 128, 256):
        for distance in np.linspace(-1, 1, 9) * 256 ** (-1 / nu):
            x = distance * (L + correction) ** (1 / nu)
            powers = fractal - 0.1 + fractal * np.arange(3)
            logs = powers * np.log(L + correction) - np.logaddexp(0, -2 * x) * np.arange(1, 4)
            logs = logs + rng.normal(0, error, 3)
            rows = np.vstack([logs, logs + rng.normal(0, error / GROUPS, (GROUPS, 3))])
            value, covariance = threshold + side * distance, np.eye(3) * error**2
            points.append(Observed(value, np.full(3, L), np.arange(3), rows, covariance, 10_000))
    return points


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(-5, 5),
    st.floats(0.7, 2),
    st.floats(1, 2.5),
    st.floats(-1, 2),
    st.sampled_from([1, -1]),
)
def test_any_law_is_recovered_through_its_correction(threshold, nu, fractal, correction, side):
    points = made_up(threshold, nu, fractal, correction, side, np.random.default_rng(1))
    found = critical_region(laws.of_sizes(1), points, [each.value for each in points]).estimates
    truths = {"threshold": threshold, "nu_perp": nu, "fractal_dimension": fractal}
    for name, truth in truths.items():
        assert abs(found[name].value - truth) < 2 * found[name].half_width < 0.2


def test_the_classes_have_their_published_exponents():
    chain, _, _, square, cubic = ON_LATTICES
    published = [
        (square.exponents(2, False), known.PERCOLATION_SIZES | known.PERCOLATION_TIMES),
        (chain.exponents(1, True), known.CONTACT_LEVEL | known.CONTACT_DECAY),
        (cubic.exponents(3, False), {"fractal_dimension": 2.52295, "size_exponent": 2.1891}),
    ]
    for ours, theirs in published:
        theirs.pop("threshold", None)
        assert {name: ours[name] for name in theirs} == pytest.approx(theirs, abs=3e-4)


def test_a_class_is_excluded_only_by_what_was_measured():
    def remaining(margin):
        measured = {"nu_perp": Estimate.around(1.35, margin)}
        return [n for n, each in candidates(measured, 2, 2, False, False).items() if each.remains]

    assert remaining(0.05) == ["dynamical percolation"]
    assert remaining(0.2) == ["dynamical percolation", "mean field"]
    assert remaining(0.005) == []
    lopsided = {"nu_perp": Estimate(2.4, 1.9, 3.6)}
    assert not candidates(lopsided, 2, 2, False, False)["dynamical percolation"].remains
