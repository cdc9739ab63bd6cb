import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from episweep.analysis.calibration.losses import Loss
from episweep.analysis.calibration.profile import polish, profile
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.registry import find_model
from tests.analysis.noises import NOISES, check_coverage, coverage, noisy

TRUTH = np.array([0.3, 0.25])
LOSSES = ["squared", "log", "poisson", "negative-binomial"]
DAYS = np.arange(30.0)


def sir(days, match):
    """An epidemic that takes the same course over any number of days."""
    model, streams, pace = find_model("sir-ode"), np.zeros((1, 4), np.uint64), 14 / (days[-1] + 1)

    def predict(u):
        rates = {"beta": pace * (0.5 + 4 * u[0]), "gamma": pace * (0.1 + 1.4 * u[1])}
        p = model.bind(model.defaults | rates | {"N": 5000, "initial": 20})
        curves = run_replicas(model, p, streams, np.arange(days[-1] + 2))
        values = np.diff(curves["C"][0]) if match == "incidence" else curves[match][0]
        return values[days.astype(int)]

    return predict


def sir_fits(count, match, noise, in_increments, sets, loss="squared"):
    days, rng = np.arange(float(count)), np.random.default_rng([count, *noise.encode()])
    predict = sir(days, match)
    for _ in range(sets):
        observed = noisy(predict(TRUTH), noise, rng, in_increments)
        best = polish(predict, observed, Loss(loss), TRUTH + 0.02)
        yield (
            predict,
            observed,
            best,
            profile(predict, observed, days, Loss(loss), best, match == "C"),
        )


def textbook(predict, observed, best):
    slopes = np.column_stack([(predict(best + h) - predict(best)) / 1e-6 for h in 1e-6 * np.eye(2)])
    variance = np.sum((observed - predict(best)) ** 2) / (len(observed) - 2)
    margin = stats.t.ppf(0.975, len(observed) - 2) * np.sqrt(
        variance * np.diag(np.linalg.inv(slopes.T @ slopes))
    )
    return best, best - margin, best + margin


def line(u):
    return 100 + 100 * u[0] + 10 * u[1] * DAYS


def fitted(predict, observed, start, days=DAYS):
    best = polish(predict, observed, Loss(), np.array(start))
    return best, profile(predict, observed, days, Loss(), best, False)


def test_intervals_cover_where_textbook_ones_do_not():
    fits = list(sir_fits(40, "C", "poisson", True, 25))
    covered, width = coverage([(best, p.low, p.high) for *_, best, p in fits], TRUTH)
    assert covered.min() >= 0.84  # true 95% intervals fall short of this once in 140
    assert width.max() <= 2
    assert coverage([textbook(*fit[:3]) for fit in fits], TRUTH)[0].max() < 0.7
    assert sum("increments" in fit[3].noise for fit in fits) >= 23


@pytest.mark.trial
@pytest.mark.parametrize("count", [14, 150])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    ("match", "in_increments"), [("I", False), ("incidence", False), ("C", True), ("C", False)]
)
def test_coverage_of_sir_ode(match, in_increments, noise, count):
    fits = sir_fits(count, match, noise, in_increments, 100)
    ends = [(best, p.low, p.high) for *_, best, p in fits]
    curve = f"`sir-ode`, {match}"
    if match == "C":
        curve += ", noise in the increments" if in_increments else ", noise in the totals"
    check_coverage(curve, count, noise, ends, TRUTH)


@pytest.mark.parametrize("loss", LOSSES)
def test_exact_data_with_gaps_give_the_truth(loss):
    days = np.array([0.0, 1, 2, 4, 5, 8, 9, 10, 13])
    predict = sir(days, "I")
    best = polish(predict, predict(TRUTH), Loss(loss), np.array([0.35, 0.2]))
    found = profile(predict, predict(TRUTH), days, Loss(loss), best, False)
    for values in (best, found.low, found.high):
        np.testing.assert_allclose(values, TRUTH, atol=1e-4)
    assert "exactly" in found.noise


def test_plain_noise_on_a_line_gives_nearly_the_textbook_interval():
    observed = np.random.default_rng(1).normal(line(TRUTH), 3)
    best, found = fitted(line, observed, [0.5, 0.5])
    _, low, high = textbook(line, observed, best)
    np.testing.assert_allclose(found.high - found.low, high - low, rtol=0.25)
    assert found.covariance[0, 1] < 0


def test_the_same_residuals_give_wider_intervals_when_they_come_in_runs():
    runs = 3 * np.sin(DAYS / 2)
    shuffled = np.random.default_rng(1).permutation(runs)
    wide, narrow = (fitted(line, line(TRUTH) + errors, TRUTH)[1] for errors in (runs, shuffled))
    assert np.all(wide.high - wide.low > 1.5 * (narrow.high - narrow.low))
    assert "correlation" in wide.noise


def test_flat_directions_reach_the_bounds():
    observed = np.random.default_rng(1).normal(line([0.5, 0.5]), 1)
    _, found = fitted(lambda u: line([0.5, u[0] * u[1]]), observed, [0.6, 0.6, 0.6])
    assert found.high.tolist() == [1, 1, 1]
    np.testing.assert_allclose(found.low, [0.5, 0.5, 0], atol=0.02)
    assert found.covariance[0, 1] / np.sqrt(np.diag(found.covariance)[:2].prod()) < -0.95
    assert found.extremes.shape == (6, 3)


def test_an_interval_stops_where_the_model_refuses():
    def predict(u):
        return line([0.3, u[1]]) if u[0] < 0.7 else np.full(len(DAYS), np.nan)

    _, found = fitted(predict, np.random.default_rng(1).normal(line(TRUTH), 1), [0.5, 0.5])
    assert (found.low[0], found.high[0]) == (0, pytest.approx(0.7, abs=0.002))


def test_as_many_parameters_as_observations_bound_nothing():
    _, found = fitted(lambda u: line(u)[:2], line(TRUTH)[:2], [0.5, 0.5], DAYS[:2])
    assert (found.low.tolist(), found.high.tolist()) == ([0, 0], [1, 1])


@settings(max_examples=10)
@given(st.tuples(st.floats(0, 1), st.floats(0, 1)), st.sampled_from(LOSSES), st.integers(0, 500))
def test_polish_never_loses_and_intervals_hold_its_result(start, name, level):
    observed, loss = np.random.default_rng(level).poisson(level, len(DAYS)) * 1.0, Loss(name)
    best = polish(line, observed, loss, np.array(start))
    assert loss.value(observed, line(best)) <= loss.value(observed, line(start))
    found = profile(line, observed, DAYS, loss, best, False)
    assert np.all((found.low >= 0) & (found.low <= best) & (best <= found.high) & (found.high <= 1))
    assert np.isfinite(found.covariance).all()
