"""Sobol indices of a stochastic model's mean response, with its replica noise taken out."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from SALib.analyze.sobol import first_order, total_order

from episweep.errors import EpisweepError

_RESAMPLES = 1000
_TAILS = (0.025, 0.975)


def sobol_indices(values: np.ndarray, design: np.ndarray, names: Sequence[str]) -> xr.Dataset:
    """`values` is (point, replica). Each row of `design` holds the points A, AB for each
    parameter, and B of Saltelli's scheme; whole-number parameters can make them coincide."""
    replicas = values.shape[1]
    scale = values.std() or 1  # SALib takes a variance below 2e-16 for none
    means = (values.mean(axis=1) - values.mean()) / scale
    noise = values.var(axis=1, ddof=1) / scale**2 if replicas > 1 else np.zeros(len(values))

    def estimate(rows: np.ndarray) -> np.ndarray:
        """Both indices of each parameter, then the share of variance that is noise."""
        A, *each_AB, B = rows.T
        both = np.r_[A, B]
        seen, blur = means[both].var(), noise / replicas
        signal = seen - blur[both].mean()
        if not signal > 1e-12:
            return np.full(2 * len(names) + 1, np.nan)
        # Noise that is left in a mean inflates every product of that mean with itself.
        first = [
            first_order(means[A], means[AB], means[B]) * seen
            - np.mean(blur[B] * ((B == AB).astype(float) - (B == A)))
            for AB in each_AB
        ]
        total = [
            total_order(means[A], means[AB], means[B]) * seen
            - np.mean((blur[A] + blur[AB]) / 2 * (A != AB))
            for AB in each_AB
        ]
        share = noise[both].mean() / (signal + noise[both].mean())
        return np.array([*np.divide([*first, *total], signal), share])

    rng = np.random.default_rng(0)
    drawn = np.array(
        [estimate(design[rng.integers(len(design), size=len(design))]) for _ in range(_RESAMPLES)]
    )
    if np.isnan(drawn[:, 0]).mean() > _TAILS[0]:
        raise EpisweepError(
            "Not estimable: over these ranges the mean does not vary beyond the replicas' noise. "
            "Widen the ranges, or raise replicas."
        )
    found = dict(
        zip(
            ("", "_low", "_high"),
            [estimate(design), *np.nanquantile(drawn, _TAILS, axis=0)],
            strict=True,
        )
    )
    count = len(names)
    return xr.Dataset(
        {f"first{end}": ("parameter", row[:count]) for end, row in found.items()}
        | {f"total{end}": ("parameter", row[count:-1]) for end, row in found.items()}
        | {f"noise{end}": row[-1] for end, row in found.items()},
        {"parameter": list(names)},
    )
