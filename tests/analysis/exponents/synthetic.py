"""Synthetic ensembles whose exponents are known."""

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

TIMES = np.arange(301.0)


def cube_of(times=TIMES, attrs=None, **curves):
    """A cube of one point, from (replica, time) arrays."""
    arrays = {name: (("replica", "time"), np.atleast_2d(v)) for name, v in curves.items()}
    return xr.Dataset(arrays, {"time": times}, attrs)


def sharp(power):
    """Exponential until t = 8, the power law until t = 120, then flat."""
    return np.clip(TIMES, 8, 120) ** power * np.exp(0.5 * np.minimum(TIMES - 8, 0))


def smooth(power):
    """A deficit that fades as exp(-t/3), and a ceiling that rounds the curve off near t = 150."""
    law = TIMES**power * (1 - 0.8 * np.exp(-TIMES / 3))
    return law / (1 + (TIMES / 150) ** 8) ** (power / 8)


def peaked(power):
    """An excess that fades as exp(-t/4), and a fall after t = 100."""
    law = np.minimum(TIMES, 100) ** power * (1 + 2 * np.exp(-TIMES / 4))
    return law * np.exp(-np.maximum(TIMES - 100, 0) / 60)


SHAPES = {"sharp": sharp, "smooth": smooth, "peaked": peaked}


def ensemble(rng, shape=smooth, mu=1.5, nu=2.0, replicas=100, wander=0.2):
    """Replicas with their own amplitude, a random walk in log t, and counting noise.

    The walk has mean 1 at every time, so the expected curve is exactly `shape`. About 30% of the
    replicas die within the first four steps.
    """
    variance = wander**2 * np.diff(np.log(np.maximum(TIMES, 1)), prepend=0)
    steps = rng.normal(-variance / 2, np.sqrt(variance), (replicas, len(TIMES)))
    scale = rng.lognormal(1, 0.4, (replicas, 1)) * np.exp(steps.cumsum(axis=1))
    death = np.where(rng.random(replicas) < 0.3, rng.integers(1, 5, replicas), np.inf)
    alive = death[:, None] > TIMES
    I = rng.poisson(scale * shape(mu)) * alive
    C = rng.poisson(scale * np.maximum.accumulate(shape(nu))) * alive
    return cube_of(I=I.astype(float), C=np.maximum(C, 1.0))


def branching(rng, r0, generations=30, replicas=50):
    I = [np.ones(replicas, int)]
    for _ in range(generations):
        I.append(rng.poisson(r0 * I[-1]))
    I = np.transpose(I).astype(float)
    return cube_of(np.arange(generations + 1), I=I, C=I.cumsum(axis=1))


def well_mixed(rng, beta, gamma=0.05, people=1000, steps=100, replicas=50):
    """A chain-binomial SIR epidemic from three cases."""
    S, I = [np.full(replicas, people - 3)], [np.full(replicas, 3)]
    for _ in range(steps):
        new = rng.binomial(S[-1], -np.expm1(-beta * I[-1] / people))
        I.append(I[-1] + new - rng.binomial(I[-1], gamma))
        S.append(S[-1] - new)
    return cube_of(np.arange(steps + 1), I=np.transpose(I), C=people - np.transpose(S))


def sir_ode(beta, gamma=0.05, people=1000, step=1):
    def change(_, y):
        new = beta * y[0] * (1 - y[1] / people)
        return new - gamma * y[0], new

    times = np.arange(0, 100 + step / 2, step)
    I, C = solve_ivp(change, (0, 100), (3, 3), t_eval=times, rtol=1e-8, atol=1e-30).y
    return cube_of(times, {"deterministic": 1}, I=I, C=C)
