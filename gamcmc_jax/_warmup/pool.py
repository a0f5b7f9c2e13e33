"""One region in place of many, for a posterior whose peaks are all joined by low passes.

An over-parameterised model has more peaks than any list holds, and none is near Gaussian. Borders
between regions then only hold back chains that could have wandered freely.
"""

import dataclasses

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._regions.fit import Draws
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._warmup.refit import fitted
from gamcmc_jax._warmup.sample import count_chains, sample_window
from gamcmc_jax._warmup.state import Candidate, Kind, Race, mean_overlap


def pooled(context: Context, race: Race) -> Race | None:
    """Give a race of one region if the fits are hopeless and free chains mix; or else None."""
    candidates, fold = race.candidates, race.found.fold
    overlap = mean_overlap(candidates)
    is_few = len(candidates) < thresholds.MANY_REGIONS
    if is_few or overlap > thresholds.HOPELESS_OVERLAP or context.budget.is_spent():
        return None
    points = np.stack(
        [context.rng.choice(c.draws.points) for c in candidates * thresholds.POOL_DRAWS]
    )
    # A cell's walls would cut the ways between peaks, so the chains get all copies.
    copies = fold.unfold(points, fold.draw(context.rng, len(points)))
    points = np.where(np.isfinite(context.evaluator.values(copies))[:, None], copies, points)
    points = fold.circles.fold(points)
    gaussian = Gaussian.diagonal(points.mean(axis=0), points.std(axis=0))
    gaussian = gaussian.with_angles(fold.is_periodic)
    step_size = thresholds.first_step_size(context.size) / thresholds.POOL_STEP_DIVISOR
    whole = Candidate(Kind.POOL, gaussian, points, step_size)
    num_chains = max(count_chains(context, 1), len(candidates))
    for number, (num_steps, most) in enumerate(thresholds.POOL_WINDOWS, 1):
        [(whole, gradients)] = sample_window(
            context, fold.circles, [whole], [0], num_steps, num_chains
        )
        if not _greatest_gap(whole.draws) < most:
            return None
        if number < len(thresholds.POOL_WINDOWS):
            ends = whole.draws.points.reshape(num_chains, -1, context.size)[:, -1]
            whole = dataclasses.replace(
                whole, gaussian=fitted(context, whole, gradients), starts=ends
            )
    found = dataclasses.replace(race.found, fold=fold.circles)
    admitted = frozenset(range(len(found.seeds)))
    return Race(found, race.samples, (whole,), admitted, num_pooled=len(candidates))


def _greatest_gap(draws: Draws) -> float:
    """Give the greatest gap between one chain's mean and that of all, in within-chain sds."""
    values = np.column_stack([draws.points, draws.logdensities])
    series = values.reshape(draws.num_chains, -1, values.shape[1])
    gaps = np.abs(series.mean(axis=1) - values.mean(axis=0))
    return float(np.max(gaps / np.sqrt(series.var(axis=1).mean(axis=0) + 1e-300)))
