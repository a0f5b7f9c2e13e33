"""Telling a peak from what rounding makes: the end of a neck, or the noise of terms that cancel."""

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._modes.widths import resolution


def is_lifted_by_noise(
    evaluator: Evaluator, points: np.ndarray, logdensities: np.ndarray, known: float
) -> np.ndarray:
    """Say whether only noise lifts each point above a sound one, or above the `known` height."""
    if not len(points) or not is_noise(evaluator, points[[logdensities.argmax()]])[0]:
        return np.zeros(len(points), bool)
    values = _values_around(evaluator, points)
    is_noisy = _zigzags(evaluator, values)
    sound = logdensities[~is_noisy].max(initial=known)
    # Terms that make such noise also lose whole parts of the sum, so its floor is in doubt too.
    return is_noisy & ~(2 * values.min(axis=0) - values.max(axis=0) > sound)


def is_noise(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Say whether log Π zigzags near each point, which it does at no peak, neck or cliff."""
    return _zigzags(evaluator, _values_around(evaluator, points))


def is_unbounded_peak(
    evaluator: Evaluator, points: np.ndarray, logdensities: np.ndarray
) -> np.ndarray:
    """Say whether the density falls away within a few rounding errors of each point.

    A centred hierarchical model has no maximum, and its climbs end where rounding stops them.
    """
    return _falls(evaluator, points, logdensities).min(axis=0) > 0


def is_false_peak(evaluator: Evaluator, points: np.ndarray, logdensities: np.ndarray) -> np.ndarray:
    """Say whether log Π zigzags near each point, or falls away on both sides and over no wall."""
    falls = _falls(evaluator, points, logdensities)
    return np.all((falls > 0) & np.isfinite(falls), axis=0) | is_noise(evaluator, points)


def _falls(evaluator: Evaluator, points: np.ndarray, logdensities: np.ndarray) -> np.ndarray:
    """Give [2, points]: by how much more than a smooth peak log Π falls, just either side."""
    nudges = np.random.default_rng(0).uniform(-16, 16, points.shape) * resolution(evaluator, points)
    falls = logdensities - evaluator.values(np.stack([points + nudges, points - nudges]))
    return falls - thresholds.UNBOUNDED_FALL - 16 * evaluator.rounding(logdensities)


def _values_around(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Give [steps, points] values along a short line, in even steps that the dtype holds."""
    with np.errstate(over="ignore", invalid="ignore"):
        centres = points.astype(evaluator.dtype)
        steps = np.spacing(centres) * np.random.default_rng(0).integers(4, 16, points.shape[1])
        counts = np.arange(thresholds.NOISE_POINTS) - thresholds.NOISE_POINTS // 2
        return evaluator.values(centres + counts[:, None, None] * steps)


def _zigzags(evaluator: Evaluator, values: np.ndarray) -> np.ndarray:
    """Say whether each line has a valley that is deep beside the whole range of its values."""
    values = np.where(np.isfinite(values), values, np.nan)  # a wall is no valley
    before, after = np.fmax.accumulate(values), np.fmax.accumulate(values[::-1])[::-1]
    depths = np.fmax.reduce(np.minimum(before, after) - values)
    tops, floors = before[-1], np.fmin.reduce(values)
    least = thresholds.NOISE_DEPTH + 16 * evaluator.rounding(tops)
    return depths > least + thresholds.NOISE_SHARE * (tops - floors)
