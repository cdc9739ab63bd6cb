import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, optimize

import episweep
from episweep.errors import EpisweepError
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.models.sir_ode import sir_ode
from tests.twins import mixing

DAYS = np.arange(101.0)
EPIDEMICS = [
    {},
    {"beta": 1.6998, "gamma": 0.4469, "N": 763},
    {"N": 1e10, "initial": 0.5, "beta": 0.6},
    {"beta": 1e9, "gamma": 2e8, "N": 1e10},
    {"beta": 1e12, "gamma": 0.1},
    {"beta": 0.0505, "N": 1e6},
]


def solve(times, **values):
    outputs = run_replicas(sir_ode, sir_ode.bind(values), np.zeros((1, 4)), np.asarray(times))
    return {name: value[0] for name, value in outputs.items()}


@pytest.mark.parametrize(
    "values",
    [*EPIDEMICS[:3], {"gamma": 0}, {"beta": 0}, {"beta": 0.05}, {"beta": 0.01}, {"initial": 1000}],
)
def test_it_agrees_with_scipy(values):
    ours = solve(DAYS, **values)
    for name, curve in mixing.sir_ode(sir_ode.bind(values), DAYS).items():
        np.testing.assert_allclose(ours[name], curve, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("beta", [100, 1e6])
def test_it_agrees_with_a_stiff_solver(beta):
    values, times = {"beta": beta, "N": 1e10}, np.r_[0, np.geomspace(0.1 / beta, 100, 60)]
    ours = solve(times, **values)
    for name, curve in mixing.sir_ode(sir_ode.bind(values), times, "LSODA", 1e-13).items():
        np.testing.assert_allclose(ours[name], curve, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("values", EPIDEMICS)
def test_closed_forms_of_the_peak_and_the_final_size(values):
    p, ours = sir_ode.bind(values), solve([0, 1e6], **values)
    R0, i0 = p.beta / p.gamma, p.initial / p.N
    assert ours["peak"] == pytest.approx(1 - (1 + np.log(R0 * (1 - i0))) / R0, rel=1e-9)
    final = optimize.brentq(lambda c: 1 - c - (1 - i0) * np.exp(-R0 * c), i0, 1, xtol=1e-15)
    assert ours["final_size"] == pytest.approx(final, rel=1e-10)
    assert ours["ended"] == 1

    def slowness(y):  # dt/dy, where y = log log(S₀/S)
        x = np.exp(y)
        return x / (p.beta * (i0 - (1 - i0) * np.expm1(-x)) - p.gamma * x)

    top = np.log(np.log(R0 * (1 - i0)))
    peak_time = integrate.quad(slowness, -70, top, epsabs=0, epsrel=1e-11, limit=200)[0]
    assert ours["peak_time"] == pytest.approx(peak_time, rel=1e-9, abs=0)


@pytest.mark.parametrize("beta", [0.3, 1e15])
def test_without_recovery_it_is_logistic_and_never_peaks(beta):
    times = np.r_[0, np.linspace(1, 60, 20) / beta, 1e6]
    ours = solve(times, beta=beta, gamma=0, N=1e10)
    np.testing.assert_allclose(
        ours["I"], 1e10 / (1 + (1e10 / 3 - 1) * np.exp(-beta * times)), 1e-11
    )
    assert (ours["peak_time"], ours["ended"]) == (1e6, 0)


def test_a_peak_at_either_end():
    early, falling = solve([0, 30.3]), solve(DAYS, beta=0.04)
    assert (early["peak"], early["peak_time"]) == (early["I"][-1] / 1000, 30.3)
    assert (falling["peak"], falling["peak_time"]) == (0.003, 0)


def test_values_depend_neither_on_the_recording_nor_on_t_max():
    fine, coarse = solve(np.arange(801) / 4), solve(DAYS[::20])
    assert all((fine[name][:401:80] == coarse[name]).all() for name in "SIRC")
    assert (fine["peak"], fine["peak_time"]) == (coarse["peak"], coarse["peak_time"])


rates = st.floats(0, 1e18) | st.floats(-6, 6).map(lambda power: 10**power)


@given(rates, rates, st.floats(1, 1e18), st.floats(0, 1), st.sampled_from([1e-9, 1, 1e9]))
def test_invariants(beta, gamma, N, share, scale):
    ours = solve(DAYS * scale, beta=beta, gamma=gamma, N=N, initial=share * N)
    S, I, R, C = (ours[name] for name in "SIRC")
    np.testing.assert_allclose([S + I + R, S + C], N, rtol=1e-11)
    assert np.min([S, I, R, np.diff(C, prepend=0)]) >= 0
    assert I.max() / N * (1 - 1e-12) <= ours["peak"] <= 1
    assert 0 <= ours["peak_time"] <= 100 * scale


def test_golden_numbers():
    ours = solve(DAYS)
    assert [ours["I"][50], ours["peak_time"]] == [277.0637206366165, 30.383049620018205]


def test_more_cases_than_people_are_refused():
    with pytest.raises(EpisweepError, match=r"initial = 10\.5"):
        episweep.simulate("sir-ode", N=10, initial=10.5)
