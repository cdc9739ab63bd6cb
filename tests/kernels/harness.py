"""The one statistical harness: a model against its twin, an exact law, or reference values.

Each check raises `Disagreement`. A right model fails a check with a chance of about
`FALSE_ALARM`, shared among its comparisons; seeds are fixed, so it then fails every time.
Every model's tests must also show that a wrong version of it is rejected.
"""

import numpy as np
from scipy import stats

from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import point_key, replica_streams

FALSE_ALARM = 1e-4
_LEAST_EXPECTED = 20  # rarer outcomes are pooled, so that the χ² law holds in its far tail


class Disagreement(AssertionError):
    pass


def sample(model, replicas, t_max, seed=1, **values):
    """Every output of a model at one point, by the same route as a sweep."""
    values = {name: model.parameters[name].parse(name, value) for name, value in values.items()}
    streams = replica_streams(point_key(model, values, seed), np.arange(replicas))
    recorded = np.arange(round(t_max / model.record_every) + 1) * model.record_every
    return run_replicas(model, model.bind(values), streams, recorded)


def assert_same_law(ours, twin, columns):
    """Each of the twin's outputs has our mean and distribution; curves at the given columns."""
    p_values = {}
    for name in twin:
        for column in columns if twin[name].ndim == 2 else [...]:
            a, b = ours[name][:, column], twin[name][:, column]
            p_values[f"mean of {name}[{column}]"] = _same_mean(a, b.mean(), b.std(), len(b))
            p_values[f"law of {name}[{column}]"] = stats.ks_2samp(a, b, method="asymp").pvalue
    _judge(p_values)


def assert_exact_law(cases):
    """`cases` maps a label to (outcomes, law), where `law[k]` is the chance of outcome k."""
    p_values = {}
    for label, (outcomes, law) in cases.items():
        seen, expected = np.bincount(outcomes, minlength=len(law)), law * len(outcomes)
        if len(seen) > len(law) or seen[law == 0].any():
            raise Disagreement(f"{label}: an impossible outcome occurred")
        rare = expected < _LEAST_EXPECTED
        pooled = stats.binomtest(seen[rare].sum(), len(outcomes), min(1, law[rare].sum()))
        p_values[f"{label}, rare outcomes"] = pooled.pvalue
        if (common := ~rare).sum() > 1:
            scaled = expected[common] * seen[common].sum() / expected[common].sum()
            p_values[label] = stats.chisquare(seen[common], scaled).pvalue
    _judge(p_values)


def assert_reference_means(cases, rounding=0.0):
    """`cases` maps a label to (values, reference mean, its standard deviation, its replicas)."""
    _judge({label: _same_mean(*case, rounding) for label, case in cases.items()})


def _same_mean(values, mean, deviation, replicas, rounding=0.0):
    gap = max(abs(values.mean() - mean) - rounding, 0)
    # The larger spread serves both sides: a small sample may have missed a rare outcome.
    error = np.maximum(values.std(), deviation) * np.sqrt(1 / len(values) + 1 / replicas)
    return float(gap == 0) if error == 0 else 2 * stats.norm.sf(gap / error)


def _judge(p_values):
    if not p_values:
        raise ValueError("nothing was compared")
    limit = FALSE_ALARM / len(p_values)
    if failed := [f"{label}: p = {p:.1e}" for label, p in p_values.items() if not p >= limit]:
        raise Disagreement("; ".join(failed))
