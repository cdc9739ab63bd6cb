"""The deterministic SIR equations."""

from episweep.kernels.interface.model import ArrayModel, lazily
from episweep.kernels.interface.parameters import Parameter
from episweep.kernels.models import refuse_more_cases_than_people

_LARGEST = 1e18  # far beyond any use, and no product of these can overflow

sir_ode = ArrayModel(
    name="sir-ode",
    description="The deterministic SIR equations of a well-mixed population.",
    function=lazily("models.sir_ode.dynamics:Solution"),
    parameters={
        "beta": Parameter(float, 0.3, "transmission rate", unit="per day", low=0, high=_LARGEST),
        "gamma": Parameter(float, 0.05, "recovery rate", unit="per day", low=0, high=_LARGEST),
        "initial": Parameter(float, 3.0, "infectious at time 0", unit="people", low=0),
        "N": Parameter(float, 1000.0, "population", unit="people", low=1, high=_LARGEST),
    },
    summaries={
        "peak": "most infectious at any instant up to t_max, as a share of the population",
        "peak_time": "the instant of the peak",
        "ended": "1 if by t_max I had fallen to half a person (or to half of an initial below 1)",
    },
    time_unit="days",
    step=None,
    population=lambda p: p.N,
    check=lambda p: refuse_more_cases_than_people(p.initial, p.N),
    reproduction_number=lambda p: p.beta / p.gamma,
    deterministic=True,
    changeable=("beta", "gamma", "immunise", "isolate"),
    batched=True,
    version=1,
)
