"""Finding the coordinates whose own tails are about as heavy as Cauchy's, to compress them."""

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._warmup.state import Race, pooled_draws


def find_compression(context: Context, race: Race) -> Compression | None:
    """Give a map for the heavy tails that hold mass, if the race's first draws show any."""
    evaluator = context.evaluator
    # An absurd point would hold up an adaptive solver.
    if context.size > thresholds.MAX_COMPRESSED_SIZE or evaluator.is_adaptive:
        return None
    points = pooled_draws(context.rng, race.candidates, thresholds.QUARTILE_DRAWS)
    low, centres, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
    spreads, points = (high - low) / 2, points[: thresholds.HEAVY_TAIL_DRAWS]
    is_free = ~race.found.fold.moves(context.rng, points) & (spreads > 0)
    near, far = thresholds.HEAVY_TAIL_REACH
    # Each ray is one side of one coordinate.
    axes, sides = np.nonzero(is_free[:, None] * np.ones(2, bool))
    steps = np.where(sides, 1, -1) * spreads[axes]
    heights = [_along(evaluator, points[:1], axes, centres[axes] + steps * x) for x in (near, far)]
    with np.errstate(invalid="ignore"):  # beyond a wall
        powers = (heights[0] - heights[1])[0] / np.log(far / near)
    least, most = thresholds.HEAVY_TAIL_POWERS
    axes, steps = (own[(powers > least) & (powers < most)] for own in (axes, steps))
    if not len(axes):
        return None

    logdensities, gradients = evaluator.values_and_gradients(points)
    falls = logdensities[:, None] - _along(evaluator, points, axes, centres[axes] + near * steps)
    has_mass = near * np.exp(-np.maximum(falls, 0)).mean(axis=0) > thresholds.NEGLIGIBLE
    # The map would bend a ridge, or squeeze a second mode, along which the coordinate spreads.
    is_alone = spreads * gradients.std(axis=0) < thresholds.MAX_COMPRESSED_SPREAD
    is_compressed = is_alone & np.isin(np.arange(context.size), axes[has_mass])
    scales = np.where(is_compressed, thresholds.COMPRESSION_SCALE * spreads, 1)
    return Compression(is_compressed, centres, scales) if is_compressed.any() else None


def _along(
    evaluator: Evaluator, points: np.ndarray, axes: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Give [points, axes] values of log Π, with one coordinate at a time set to its place."""
    moved = np.repeat(points[:, None], len(axes), axis=1)
    moved[:, np.arange(len(axes)), axes] = places
    return evaluator.values(moved)
