"""Grouping regions into modes: those with no valley between them."""

from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base.density import Density
from gamcmc_jax._warmup.seeds import is_level
from gamcmc_jax._warmup.window import Survey, log_shares

_MIN_PROMINENCE = 0.7  # how far, in log density, a mode's peak stands above its highest pass


def group_modes(density: Density, surveys: Sequence[Survey]) -> np.ndarray:
    """Each region's mode, numbered from the heaviest.

    Passes between regions are taken from the highest down. One joins two groups unless both rise
    well above it, so a low region in a valley joins one side without joining the sides.
    """
    tops, heights = _summits(density, surveys)
    passes = np.stack([survey.mass.saddles for survey in surveys])
    passes = np.maximum(passes, passes.T)
    for k in range(1, len(surveys)):
        floors = np.minimum(heights[:k], heights[k])
        is_open = is_level(density, tops[:k], tops[k], floors)
        passes[k, :k] = np.where(is_open, floors, passes[k, :k])

    labels, peaks = np.arange(len(surveys)), heights.copy()
    pairs = np.argwhere(np.tril(np.isfinite(passes), -1))
    for i, j in pairs[np.argsort(-passes[pairs[:, 0], pairs[:, 1]], kind="stable")]:
        lower, higher = sorted((labels[i], labels[j]), key=lambda label: peaks[label])
        if peaks[lower] - passes[i, j] < _MIN_PROMINENCE:
            labels[labels == lower] = higher

    labels = np.unique(labels, return_inverse=True)[1]
    masses = np.bincount(labels, np.exp(log_shares(surveys)))
    return np.argsort(np.argsort(-masses, kind="stable"))[labels]


def _summits(density: Density, surveys: Sequence[Survey]) -> tuple[np.ndarray, np.ndarray]:
    """Each region's centre; or, if a curve leaves that off the ridge, its highest draw."""
    candidates = np.array([(s.region.gaussian.mean, s.summit) for s in surveys])
    heights = density.values(candidates)
    return candidates[np.arange(len(surveys)), heights.argmax(axis=1)], heights.max(axis=1)
