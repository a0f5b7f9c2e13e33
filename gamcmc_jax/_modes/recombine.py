"""Starts made from the best peaks so far.

A rugged posterior, such as one over a period, has more peaks than independent starts can find. The
better ones tend to resemble known ones, or to lie among them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._modes.seeds import Seed, shares_of


def recombined(context: Context, seeds: Sequence[Seed], pool: np.ndarray) -> np.ndarray:
    """Give offspring that lie beyond a valley from their parent: the highest, and some others."""
    rng, evaluator, size = context.rng, context.evaluator, context.size
    ranked = sorted((seed for seed in seeds if not seed.is_neck), key=lambda seed: -seed.score)
    peaks = np.stack([seed.point for seed in ranked])
    number = context.budget.afford(*thresholds.OFFSPRING)
    count = context.budget.afford(*thresholds.CLIMBED_OFFSPRING)
    chances = np.exp(np.array([seed.score for seed in ranked]) - ranked[0].score)
    by_rank = 1 / np.arange(1, len(peaks) + 1) * (np.arange(len(peaks)) < thresholds.ELITE)
    chances = chances / chances.sum() + by_rank / by_rank.sum()
    base, first, second = peaks[rng.choice(len(peaks), (3, number), p=chances / 2)]

    kinds = rng.integers(8, size=(number, 1))
    is_one = np.arange(size) == rng.integers(size, size=(number, 1))
    amounts = np.where(kinds == 0, 1.0, rng.normal(size=(number, 1)))
    # By the gap between two peaks: wholly, partly, or along one axis.
    points = base + np.where(kinds == 2, is_one, kinds < 2) * amounts * (first - second)
    points = np.where((kinds == 3) & (rng.random(points.shape) < 0.5), first, points)
    fresh = pool[rng.integers(len(pool), size=number)]
    fresh = fresh + thresholds.MUTATION * pool.std(axis=0) * rng.normal(size=points.shape)
    points = np.where((kinds > 3) & is_one, fresh, points)
    crossed = _crossed_with_best(ranked, number // 2)
    points = np.vstack([points, crossed])
    base = np.vstack([base, np.resize(peaks[0], crossed.shape)])

    logdensities = evaluator.values(points)
    # Most of the highest have only landed on a known peak.
    squares = cdist(points / ranked[0].widths, peaks / ranked[0].widths, "sqeuclidean")
    predicted = np.max([seed.logdensity for seed in ranked] - squares / 2, axis=1)
    rows = np.flatnonzero(logdensities > predicted + thresholds.SURPRISE)
    rows = rows[np.argsort(-logdensities[rows])[: number // 2]]
    middles = evaluator.values(base[rows] + 0.618 * (points[rows] - base[rows]))
    rows = rows[middles < logdensities[rows]]
    rows = rows[np.sort(np.unique(points[rows], axis=0, return_index=True)[1])]
    others = rng.permutation(np.flatnonzero(np.isfinite(logdensities)))[: count // 3]
    # Ripples average out, so the middle of many peaks may be above them all.
    means = [peaks[:top].mean(axis=0) for top in thresholds.AVERAGED_PEAKS if top <= len(peaks)]
    return np.vstack([points[np.union1d(rows[: count - len(others)], others)], *means])


def _crossed_with_best(ranked: Sequence[Seed], most: int) -> np.ndarray:
    """Give copies of the best peak, each with a group of coordinates from a seldom hit one.

    One part of a model may have shown a mode only beside a poor mode of another part, at a peak
    too low to breed. A group is the coordinates in which a good peak differs from the best.
    """
    peaks, best = np.stack([seed.point for seed in ranked]), ranked[0]
    is_apart = best.differs_from(peaks)
    groups = np.unique(is_apart[: thresholds.ELITE], axis=0)
    donors = np.argsort([seed.hits for seed in ranked], kind="stable")[: most // len(groups)]
    # Unless the donor differs both within the group and outside it, the copy is a known peak.
    is_within, is_outside = (is_apart[donors] @ own.T for own in (groups, ~groups))
    rows, columns = np.nonzero(is_within & is_outside)
    return np.where(groups[columns], peaks[donors[rows]], best.point)


def rival_basins(context: Context, seeds: Sequence[Seed], pool: np.ndarray) -> list[list[Seed]]:
    """Give groups of poor peaks that stand apart from all better ones, the furthest first.

    They may be the slopes of a higher peak, which offspring of the best peaks would never reach.
    This is Preuss's nearest-better clustering.
    """
    peaks = np.flatnonzero([seed.is_peak for seed in seeds])
    if len(peaks) < 8 * thresholds.MIN_BASIN:
        return []
    shares = shares_of(seeds)
    chosen = np.union1d(
        context.rng.permutation(peaks)[: thresholds.MAX_CLUSTERED],
        peaks[shares[peaks] > thresholds.LIGHT],
    )
    rows = sorted(chosen, key=lambda k: -seeds[k].score)
    points = np.stack([seeds[k].point for k in rows]) / (pool.std(axis=0) + 1e-300)
    gaps = np.where(np.tri(len(rows), k=-1, dtype=bool), cdist(points, points), np.inf)
    parents, groups = gaps.argmin(axis=1), [[seeds[k]] for k in rows]
    for child in range(len(rows) - 1, 0, -1):
        groups[parents[child]] += groups[child]
    heads = np.argsort(-gaps.min(axis=1))[1:]
    return [
        groups[k]
        for k in heads
        if len(groups[k]) >= thresholds.MIN_BASIN and shares[rows[k]] < thresholds.LIGHT
    ]
