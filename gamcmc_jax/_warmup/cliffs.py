"""Finding where log Π jumps, as it does at a change point. Gradients show nothing of that."""

from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base.density import Density

_PATHS = 16  # for each region
_HALVINGS = 14
_MIN_HEIGHT = 0.1
_MIN_SHARE = 0.2  # of the paths


def has_cliffs(density: Density, groups: Sequence[np.ndarray]) -> np.ndarray:
    """For each group of points, whether the paths between them often cross a jump in log Π.

    Over half a path, the rise that the gradients leave unexplained shrinks, unless it is a jump.
    """
    pairs = [np.stack([own[:-1], own[1:]], axis=1)[:_PATHS] for own in groups]
    counts = np.array([len(own) for own in pairs])
    ends, owners = np.concatenate(pairs), np.repeat(np.arange(len(groups)), counts)
    for _ in range(_HALVINGS):
        if not len(ends):
            break
        points = np.stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]], axis=1)
        misses = _unexplained_rises(density, points)
        rows = np.flatnonzero(misses.max(axis=1) > _MIN_HEIGHT)
        ends = points[rows[:, None], misses[rows].argmax(axis=1)[:, None] + [0, 1]]
        owners = owners[rows]
    return np.bincount(owners, minlength=len(groups)) > _MIN_SHARE * counts


def _unexplained_rises(density: Density, points: np.ndarray) -> np.ndarray:
    """Between neighbours in [path, point, p], by the trapezium rule. A wall gives zero."""
    heights, gradients = density.values_and_gradients(points)
    heights[np.isinf(heights)] = np.nan
    rises = np.sum((gradients[:, 1:] + gradients[:, :-1]) * np.diff(points, axis=1), axis=2) / 2
    return np.nan_to_num(np.abs(np.diff(heights) - rises) - 4 * density.rounding(heights[:, 1:]))
