"""Lifting the ends of climbs out of a funnel's neck.

Such an end scores nothing, yet its other coordinates may be all that the search has seen of a mode.
"""

from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._modes.seeds import Seed, spread


def lifted_necks(context: Context, seeds: Sequence[Seed], draws: np.ndarray) -> np.ndarray:
    """Give [any, p] points: those of the necks, with the scales of a typical one of the draws."""
    necks = np.reshape([seed.point for seed in seeds if seed.is_neck], (-1, context.size))
    if not len(necks):
        return necks
    draw = draws[np.argsort(context.evaluator.values(draws))[len(draws) // 2]]
    offsets = spread(necks, thresholds.TESTED_NECKS) - draw
    distances = np.abs(offsets) / (draws.std(axis=0) + 1e-30)
    axes = np.argsort(-distances)[:, : thresholds.TESTED_NECK_AXES]
    steps = offsets[:, None] * (axes[..., None] == np.arange(context.size))
    # A step along a log scale leaves the effects behind, and log Π falls exponentially.
    heights = context.evaluator.values(draw + np.stack([steps / 2, steps]))
    half, whole = np.maximum(context.evaluator.values(draw[None]), -1e30) - heights
    is_scale = whole >= thresholds.NECK_FALL * np.maximum(half, 1)
    return np.where(np.isin(np.arange(context.size), axes[is_scale]), draw, necks)
