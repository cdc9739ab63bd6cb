import numpy as np
import pytest
from hypothesis import given, strategies as st

import episweep
from episweep.errors import EpisweepError
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.models.chain_binomial import chain_binomial
from episweep.kernels.models.sir_ode import sir_ode
from episweep.kernels.random.streams import replica_streams
from tests.kernels.harness import Disagreement, assert_same_law, sample
from tests.twins import mixing

SMALL = {"N": 40, "contacts": 2, "transmission": 0.4, "gamma": 0.3}


def compare_with_twin(values, t_max, by_person=True, **mistake):
    p = chain_binomial.bind(values | mistake)
    twin = mixing.chain_binomial(p, 2000, round(t_max / p.dt), 1, by_person)
    twin = {name: curve[:, :: round(1 / p.dt)] for name, curve in twin.items()}
    assert_same_law(sample(chain_binomial, 6000, t_max, **values), twin, [1, t_max // 2, t_max])


@pytest.mark.parametrize("values", [{}, {"dt": 0.25}, {"sources": "ever-infected"}])
def test_it_has_the_law_of_every_meeting_played_out(values):
    compare_with_twin(SMALL | values, 8)


@pytest.mark.parametrize("N", [1000, 10**6])
def test_it_has_the_law_of_numpys_binomials(N):
    compare_with_twin({"N": N}, 100, by_person=False)


@pytest.mark.parametrize(
    "mistake", [{"transmission": 0.44}, {"gamma": 0.33}, {"sources": "ever-infected"}]
)
def test_a_wrong_twin_is_rejected(mistake):
    with pytest.raises(Disagreement):
        compare_with_twin(SMALL, 8, **mistake)


def test_it_tends_to_the_equations_in_proportion_to_dt():
    world = {"N": 8 * 10**9, "initial": 24 * 10**6}
    limit = sample(sir_ode, 1, 100, **world)

    def gap(dt):
        runs = sample(chain_binomial, 4, 100, dt=dt, **world)
        return max(abs(runs[name].mean(0) - limit[name]).max() for name in "SIRC") / world["N"]

    assert gap(0.001) < 5e-4
    assert gap(0.1) / gap(0.01) == pytest.approx(10, rel=0.15)


def test_it_has_not_ended_while_the_recovered_can_infect():
    values = {"gamma": 100, "transmission": 1e-9}
    lasting = sample(chain_binomial, 5, 3, sources="ever-infected", **values)
    assert not lasting["I"][:, -1].any()
    assert not lasting["ended"].any()
    assert sample(chain_binomial, 5, 3, **values)["ended"].all()


@given(
    N=st.integers(1, 2**53),
    share=st.floats(0, 1),
    contacts=st.floats(0, 30) | st.floats(0, 1e308),
    transmission=st.floats(0, 1),
    gamma=st.floats(0, 2) | st.floats(0, 1e308),
    dt=st.floats(0.1, 40),
    sources=st.sampled_from(["infectious", "ever-infected"]),
)
def test_invariants(share, **values):
    p = chain_binomial.bind(values | {"initial": int(share * values["N"])})
    streams = replica_streams(1, np.arange(11))
    runs = run_replicas(chain_binomial, p, streams, np.arange(31))
    S, I, R, C = (runs[name] for name in "SIRC")
    assert (np.array([S + I + R, S + C]) == p.N).all()
    assert np.min([S, I, np.diff(R, prepend=0), np.diff(C, prepend=0)]) >= 0
    short = run_replicas(chain_binomial, p, streams[9:], np.arange(12))
    assert (short["I"] == I[9:, :12]).all()


def test_golden_numbers():
    found = [sample(chain_binomial, 3, 90, N=N)["I"][:, -1].tolist() for N in (1000, 8 * 10**9)]
    assert found == [[40, 37, 67], [1776784464, 1254901133, 1141197099]]


@pytest.mark.parametrize("values", [{"initial": 1001}, {"transmission": 1.1}, {"dt": 0}])
def test_impossible_parameters_are_refused(values):
    with pytest.raises(EpisweepError, match=f"{next(iter(values))} = "):
        episweep.simulate("chain-binomial", **values)
