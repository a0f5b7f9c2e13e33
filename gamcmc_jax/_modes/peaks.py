"""Seeds for peaks that come as plain points, such as those that a finished run met."""

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.noise import is_false_peak
from gamcmc_jax._modes.seeds import Seed, absorb, is_coarsely_rounded, within_circles
from gamcmc_jax._modes.widths import widths_at
from gamcmc_jax._regions.gaussian import Gaussian


def measure_peaks(
    evaluator: Evaluator, peaks: np.ndarray, guess: np.ndarray, fold: Fold
) -> list[Seed]:
    """Give a seed for each peak, the heaviest first, unless rounding would invent its mass."""
    widths = within_circles(widths_at(evaluator, peaks, guess), fold.is_periodic)
    seeds = _seeds_at(evaluator, peaks, widths)
    is_coarse = is_coarsely_rounded(evaluator, peaks, widths)
    is_coarse |= is_false_peak(evaluator, peaks, np.array([s.logdensity for s in seeds]))
    return sorted((seeds[k] for k in np.flatnonzero(~is_coarse)), key=lambda seed: -seed.score)


def new_peaks(
    context: Context,
    fold: Fold,
    starts: np.ndarray,
    known: np.ndarray,
    widths: np.ndarray,
    others: np.ndarray,
) -> list[Seed]:
    """Give the peaks that the starts climb to, apart from the `known` ones of about these widths.

    If none is known, the peaks that the `others` climb to stand for them.
    """
    evaluator = context.evaluator
    seeds = _seeds_at(evaluator, known, np.broadcast_to(widths, known.shape))
    seeds = seeds or absorb(context, fold, [], climb(evaluator, others, thresholds.CLIMB_STEPS))
    found = absorb(context, fold, seeds, climb(evaluator, starts, thresholds.CLIMB_STEPS))
    return [seed for seed in found[len(seeds) :] if seed.is_peak]


def _seeds_at(evaluator: Evaluator, peaks: np.ndarray, widths: np.ndarray) -> list[Seed]:
    return list(map(Seed.at, peaks, evaluator.values(peaks), widths))


def laplace_fit(evaluator: Evaluator, seed: Seed) -> Gaussian | None:
    """Give the Gaussian with a peak's whole curvature, if it has one that is small enough."""
    if not evaluator.has_gradient or evaluator.layout.size > thresholds.MAX_DENSE_SIZE:
        return None
    steps = np.diag(thresholds.WIDTH_REACH * seed.widths)
    values, gradients = evaluator.values_and_gradients(seed.point + np.stack([-steps, steps]))
    bends = (gradients[0] - gradients[1]) * seed.widths / (2 * thresholds.WIDTH_REACH)
    curvatures, axes = np.linalg.eigh((bends + bends.T) / 2)
    if np.isinf(values).any() or not curvatures[0] > 0:
        return None
    return Gaussian.from_root(seed.point, seed.widths[:, None] * axes / np.sqrt(curvatures))
