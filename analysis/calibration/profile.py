"""Best values and 95% intervals for a deterministic curve whose parameters lie in the unit cube.

An interval holds the values at which the loss, minimised over the other parameters, stays below
a threshold. The textbook threshold needs the loss to be the noise's own likelihood. This one is
set so that, for a linear curve, the interval is that of the estimator's sandwich variance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from episweep.analysis.calibration.losses import Loss
from episweep.analysis.calibration.noise import RESOLUTION, fit_noise
from episweep.errors import EpisweepError

Curve = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-6  # of finite differences: well above an ODE solver's error
_FARTHEST = 1.5  # margins
_UNIFORM = 1 / 12  # the variance of a coordinate that the data say nothing about


@dataclass(frozen=True)
class Profile:
    low: np.ndarray
    """Exactly 0 where the data do not bound the parameter from below; `high` likewise 1."""
    high: np.ndarray
    covariance: np.ndarray
    extremes: np.ndarray
    """The parameters at each interval's ends: row 2j at `low[j]`, row 2j + 1 at `high[j]`."""
    noise: str


def polish(predict: Curve, observed: np.ndarray, loss: Loss, start: np.ndarray) -> np.ndarray:
    """The local optimum near `start`, and never a worse point."""
    best = np.array(start, float)
    for _ in range(3 if loss.name == "negative-binomial" else 1):  # its k moves with the fit
        predicted = predict(best)
        if not np.isfinite(predicted).all():
            break
        residuals = _residuals(predict, observed, loss.suited_to(observed, predicted))
        found, _ = _minimise(residuals, best, np.ones(len(best), bool), tolerance=1e-12)
        if loss.value(observed, predict(found)) < loss.value(observed, predicted):
            best = found
    return best


def profile(
    predict: Curve,
    observed: np.ndarray,
    days: np.ndarray,
    loss: Loss,
    best: np.ndarray,
    cumulative: bool,
    bounded: Mapping[int, float] | None = None,
) -> Profile:
    """The intervals around `best`, the optimum of `loss`. `days` must rise, and may have gaps.

    The `bounded` parameters are known to be identified. Under heavy noise the threshold can admit
    a curve of quite another shape, so their ends are kept near those for a linear curve, and within
    the given distance.
    """
    observed, days, best = (np.asarray(values, float) for values in (observed, days, best))
    count = len(best)
    if len(observed) <= count or not count:
        ends = [_moved(best, index, bound) for index in range(count) for bound in (0, 1)]
        reason = "There are too few observations to tell how noisy they are."
        return _gathered(np.reshape(ends, (2 * count, count)), _UNIFORM * np.eye(count), reason)
    predicted = np.asarray(predict(best), float)
    if not np.isfinite(predicted).all():
        raise EpisweepError("The intervals are not estimable: the model fails at the best values.")

    loss = loss.suited_to(observed, predicted)
    residuals = _residuals(predict, observed, loss)
    slopes, scaling = _slopes(predict, best), _scaling(loss, predicted)
    scatter = np.sqrt(np.mean(residuals(best) ** 2))
    scatter += RESOLUTION * (np.abs(scaling * observed).max() or 1)
    left, gains, right = np.linalg.svd(scaling[:, np.newaxis] * slopes, full_matrices=False)
    # A flat direction counts as one whose error is many times the cube's side.
    inverse = right.T / np.maximum(gains, scatter / 30) @ left.T
    basis = left / scaling[:, np.newaxis]  # spans the slopes, and has full rank where they do not
    # The logarithm tames errors larger than the count, which its tangent would blow up.
    ceiling = max(1, np.abs(residuals(best)).max()) if loss.name == "log" else np.inf
    influence = inverse * scaling
    noise = fit_noise(observed, predicted, days, basis, influence, scaling, ceiling, cumulative)

    ends = []
    for index, row in enumerate(inverse):
        margin = noise.margin(index)
        path = inverse @ row / (row @ row)  # how the others follow, were the curve linear
        for side in (-1, 1):
            end = _end(residuals, best, index, side * margin, path, margin**2 / (row @ row))
            if bounded and index in bounded:
                farthest = min(_FARTHEST * margin, bounded[index])
                if abs(end[index] - best[index]) > farthest:
                    end = np.clip(best + side * farthest * path, 0, 1)
            ends.append(end)
    variances, axes = np.linalg.eigh(noise.covariance)
    variances = np.maximum(variances, 1e-14 * variances.max())
    covariance = axes / (1 / variances + 1 / _UNIFORM) @ axes.T
    return _gathered(np.array(ends), covariance, noise.description)


def _gathered(ends: np.ndarray, covariance: np.ndarray, noise: str) -> Profile:
    return Profile(np.diag(ends[::2]).copy(), np.diag(ends[1::2]).copy(), covariance, ends, noise)


def _end(
    residuals: Curve, best: np.ndarray, index: int, guess: float, path: np.ndarray, rise: float
) -> np.ndarray:
    """The parameters where the profile has risen by `rise`, on the side that `guess` points to."""
    side, bound = np.sign(guess), float(guess > 0)
    room = abs(bound - best[index])
    least, free = np.sum(residuals(best) ** 2), np.arange(len(best)) != index
    inside, near, near_height = best, 0.0, 0.0
    far, far_height = np.inf, np.inf
    distance = min(abs(guess), room, 0.1)
    for _ in range(30):
        value = bound if distance == room else best[index] + side * distance
        ahead = np.clip(inside + path * (value - inside[index]), 0, 1)
        starts = [_moved(start, index, value) for start in (ahead, inside)]
        start = min(starts, key=lambda point: np.sum(residuals(point) ** 2))
        point, reached = _minimise(residuals, start, free, tolerance=1e-6)
        height = np.sqrt(max(reached - least, 0) / rise)  # near linear in distance; 1 at the end
        if (height <= 1 and distance == room) or (abs(height - 1) < 0.005 and distance < room):
            return point
        if height < 1:
            path = (point - inside) / ((point - inside)[index] or 1)
            inside, near, near_height = point, distance, height
        else:
            far, far_height = distance, height
        if far == np.inf:
            distance = min(distance / max(height, 0.3), room)
        elif far - near < 1e-3 * far:
            break
        else:
            share = (1 - near_height) / (far_height - near_height) if far_height < 5 else 0.5
            distance = near + (far - near) * np.clip(share, 0.05, 0.95)
    return inside


def _moved(point: np.ndarray, index: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(point)) == index, value, point)


def _residuals(predict: Curve, observed: np.ndarray, loss: Loss) -> Curve:
    """The loss's residuals, with a wall where the model refuses its parameters."""
    wall = 1e6 * (1 + np.abs(observed).max())

    def residuals(point: np.ndarray) -> np.ndarray:
        predicted = predict(point)
        if not np.isfinite(predicted).all():
            return np.full(len(observed), wall)
        return np.clip(loss.residuals(observed, predicted), -wall, wall)

    return residuals


def _minimise(
    residuals: Curve, start: np.ndarray, free: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """Least squares over the free coordinates: the point, and its sum of squares."""
    point, first = start.copy(), float(np.sum(residuals(start) ** 2))
    if not free.any() or not first:
        return point, first

    # The solver's steps and tolerances are relative, so it gets coordinates in [1, 2].
    def scaled(shifted: np.ndarray) -> np.ndarray:
        point[free] = shifted - 1
        return residuals(point.copy()) / np.sqrt(first)

    from scipy.optimize import least_squares  # which the figures of a sweep need not wait for

    with np.errstate(divide="ignore", invalid="ignore"):
        found = least_squares(
            scaled, start[free] + 1, bounds=(1, 2), ftol=tolerance, xtol=1e-12, gtol=1e-12
        )
    point[free] = found.x - 1
    return (point, 2 * found.cost * first) if 2 * found.cost < 1 else (start, first)


def _slopes(predict: Curve, point: np.ndarray) -> np.ndarray:
    """The predictions' derivatives: one-sided beside a bound or a refusal, else central."""
    centre, columns = predict(point), []
    for index, value in enumerate(point):
        sides = [
            (predict(_moved(point, index, value + step)) - centre) / step
            for step in (-_STEP, _STEP)
            if 0 <= value + step <= 1
        ]
        usable = [side for side in sides if np.isfinite(side).all()]
        columns.append(np.mean(usable, axis=0) if usable else np.zeros(len(centre)))
    return np.column_stack(columns)


def _scaling(loss: Loss, predicted: np.ndarray) -> np.ndarray:
    """How much each of the loss's residuals moves with its observation."""
    if not loss.needs_counts:
        return np.ones(len(predicted))
    mean = np.maximum(predicted, 1e-6)
    return loss.residuals(1.01 * mean, mean) / (0.01 * mean)
