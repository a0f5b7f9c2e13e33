"""Screening very many starts for a narrow mode among wide ones, which has a tiny basin.

A climb takes hundreds of evaluations, but one shows whether a start is worth it: a narrow mode is
steeper than a wide one at the same height.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.seeds import Seed, best_seed, shares_of
from gamcmc_jax._regions.gaussian import Gaussian

_BATCH_NUMBERS = 2**21


def screened_by_leaf(context: Context, broad: Gaussian) -> np.ndarray:
    """Give starts from a short screening of each leaf and the whole, with no peak known."""
    if context.size > thresholds.MAX_SCREENED_SIZE:
        return np.empty((0, context.size))
    sizes = [math.prod(shape) for shape in context.evaluator.layout.shapes]
    leaves = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
    groups, best = [*leaves, np.ones(context.size, bool)], context.evaluator.best_point
    return _screened(context, best, groups, broad, thresholds.FIRST_SCREENING)


def screened_by_peak(
    context: Context, fold: Fold, peaks: Sequence[Seed], broad: Gaussian, allowances: float
) -> np.ndarray:
    """Give starts from screening the coordinates in which peaks, or a block's wells, differ."""
    best, matters = best_seed(peaks), shares_of(peaks) > thresholds.LIGHT
    groups = [best.differs_from(peak.point) for peak in itertools.compress(peaks, matters)]
    if blocks := fold.wells:
        groups += [blocks.owners == block for block in range(len(blocks.num_wells))]
    return _screened(context, best.point, groups, broad, allowances)


def _screened(
    context: Context, best: np.ndarray, masks: list[np.ndarray], broad: Gaussian, allowances: float
) -> np.ndarray:
    """Give the starts that are steep for their height, of many from `broad`.

    One group of coordinates is drawn at a time, since the slopes of others would hide its own.
    """
    rng, found = context.rng, [np.empty((0, context.size))]
    if context.budget.care < 1 or not context.evaluator.has_gradient:
        return found[0]
    groups = np.unique([own for own in masks if own.sum() >= thresholds.MIN_SCREENED_SIZE], axis=0)
    evaluations = int(allowances * context.budget.allowance)
    most = min(evaluations // max(len(groups), 1), _BATCH_NUMBERS // context.size)
    bands = int(np.clip(most // thresholds.BAND_STARTS, *thresholds.HEIGHT_BANDS))
    count = bands * thresholds.BAND_STARTS
    for group in itertools.islice(itertools.cycle(rng.permutation(groups)), evaluations // count):
        if context.budget.is_spent(thresholds.SEARCH_SHARE):
            break
        shrinkage = rng.uniform(thresholds.LEAST_SCREENED_SPREAD, 1, (count, 1))
        points = broad.unwhiten(shrinkage * rng.normal(size=(count, context.size)))
        points = np.where(group, points, best)
        logdensities, gradients = context.evaluator.values_and_gradients(points)
        steepness = np.abs(gradients[:, group]) @ broad.scales[group]
        found.append(points[_outliers(steepness, np.argsort(logdensities).reshape(bands, -1))])
    return np.vstack(found)


def _outliers(steepness: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Give the steepest row in each band of rows, if it stands out from the others."""
    rows = bands[np.arange(len(bands)), steepness[bands].argmax(axis=1)]
    usual = np.quantile(steepness[bands], 0.9, axis=1)
    return rows[steepness[rows] > thresholds.STEEP * usual]
