"""Screening very many starts for a small basin, such as a narrow mode has among wide ones.

Most of a round's time goes on sorting where its climbs ended. Here only the few that end far from
every known peak are kept.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.seeds import Seed, best_seed
from gamcmc_jax._regions.angles import wrapped


def screened(
    context: Context, fold: Fold, seeds: Sequence[Seed], draw_fn: Callable[[int], list[np.ndarray]]
) -> np.ndarray:
    """Give the highest ends of climbs that may be on new peaks with mass, as the budget allows."""
    evaluator, budget, best = context.evaluator, context.budget, best_seed(seeds)
    known = sorted(seeds, key=lambda seed: -seed.hits)[: thresholds.SCREENED_PEAKS]
    least = best.logdensity - thresholds.WELL_DEPTH - context.size
    count = budget.afford(budget.climb_cost / 4, thresholds.FIRST_STARTS[0], thresholds.MAX_ROUND)
    found = [np.empty((0, context.size))]
    while can_screen(context):
        for starts in filter(len, draw_fn(count)):
            ends = climb(evaluator, starts, thresholds.STEPS_PER_SCALING)
            points = ends.points[ends.is_done & (ends.logdensities > least)]
            for seed in known:
                offsets = wrapped(fold.fold(points) - seed.point, fold.is_periodic) / seed.widths
                points = points[np.abs(offsets).max(axis=1) > thresholds.WELL_GAP]
            found.append(points)
    points = np.vstack(found)
    return points[np.argsort(-evaluator.values(points))[: thresholds.MAX_STARTS]]


def can_screen(context: Context) -> bool:
    """Say whether the search has cost little enough so far."""
    budget = context.budget
    is_cheap = context.evaluator.total < thresholds.BASIN_ALLOWANCES * budget.allowance
    return is_cheap and budget.care >= 1 and not budget.is_spent(thresholds.SEARCH_SHARE)
