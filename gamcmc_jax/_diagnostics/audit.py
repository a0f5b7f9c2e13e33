"""The last look for mass that a run has lost, which trusts none of the warm-up's structure.

It takes plain points, such as the user's samples and the ends of climbs, and the run's draws. A
point is accounted for if draws lie beside it. If none does, short chains weigh the mass around it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gamcmc_jax._base.context import Context
from gamcmc_jax._base.thresholds import (
    CLIMB_STEPS,
    MATTERS,
    WITNESSES,
    ranking_margin,
    volume_margin,
)
from gamcmc_jax._diagnostics import thresholds
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.noise import is_unbounded_peak
from gamcmc_jax._modes.paths import are_beside
from gamcmc_jax._modes.peaks import measure_peaks
from gamcmc_jax._modes.seeds import Seed, distinct, within_circles
from gamcmc_jax._modes.widths import typical_widths
from gamcmc_jax._warmup.admit import rival_of
from gamcmc_jax._warmup.refit import fitted
from gamcmc_jax._warmup.sample import sample_window
from gamcmc_jax._warmup.state import Candidate

_MAX_NUMBERS = 2**22  # in the draws that are counted


class Missed(NamedTuple):
    points: np.ndarray  # [any, p], peaks that the run does not account for
    share: float  # of the mass, roughly; 0 if it is too little to matter


def audit(
    context: Context, points: np.ndarray, draws: np.ndarray, log_total: float, circles: Fold
) -> Missed:
    """Give the peaks near `points` that hold mass, and far too few of the [n, p] draws.

    `log_total` is the log of the mass that the draws stand for. `circles` says which coordinates
    are angles, which is a part of the target.
    """
    evaluator = context.evaluator
    draws = draws[:: 1 + draws.size // _MAX_NUMBERS]
    witnesses = context.rng.choice(draws, WITNESSES).astype(float)
    points = circles.fold(points)
    points = points[~are_beside(evaluator, points, witnesses)]
    if not len(points) or evaluator.is_late:
        return Missed(points[:0], 0.0)
    seeds = _lone_peaks(context, points, witnesses, circles)
    least = log_total + np.log(max(MATTERS, thresholds.MIN_EXPECTED / len(draws)))
    promising = [seed for seed in seeds if seed.score > least - ranking_margin(context.size)]

    lost, masses, weighed = [], [], 0
    while promising and weighed < thresholds.MAX_WEIGHED:
        seed, weighed = promising.pop(0), weighed + 1
        candidate = _weighed(context, seed, circles, least)
        promising = [other for other in promising if not _is_inside(candidate, other.point)]
        mass, share = candidate.mass.shown, np.mean(_is_inside(candidate, draws))
        if mass > least and share < _share(mass, log_total) / thresholds.SHORTFALL:
            lost.append(seed.point)
            masses.append(mass)
        elif candidate.mass.upper < least:  # and so are lower peaks of its size, such as its copies
            margin = volume_margin(context.size)
            promising = [other for other in promising if abs(other.volume - seed.volume) > margin]
    share = _share(np.logaddexp.reduce(masses), log_total)
    return Missed(np.reshape(lost, (-1, context.size)), share)


def _share(log_mass: float, log_rest: float) -> float:
    return float(np.exp(log_mass - np.logaddexp(log_mass, log_rest)))


def _lone_peaks(
    context: Context, points: np.ndarray, draws: np.ndarray, circles: Fold
) -> list[Seed]:
    """Give the peaks that the points climb to and that have no draw beside them, heaviest first.

    A point whose climb runs down a neck stands for its own mass.
    """
    evaluator = context.evaluator
    widths = within_circles(typical_widths(evaluator, points), circles.is_periodic)
    ends = climb(evaluator, points, CLIMB_STEPS, widths)
    is_lost = ~ends.is_done | is_unbounded_peak(evaluator, ends.points, ends.logdensities)
    peaks = np.vstack([ends.points[np.argsort(-ends.logdensities)], points[is_lost]])
    peaks = circles.fold(peaks)
    peaks = peaks[distinct(peaks, widths)]
    peaks = peaks[~are_beside(evaluator, peaks, draws, widths)]
    peaks = peaks[: context.budget.afford(200 * context.size, 16, 256)]
    # A peak may stand against a wall, so it need not be flat.
    return measure_peaks(evaluator, peaks, widths, circles) if len(peaks) else []


def _weighed(context: Context, seed: Seed, circles: Fold, least: float) -> Candidate:
    """Give chains from the peak, with their mass, once it is clear if that passes `least`."""
    candidate = rival_of(context, seed, circles)
    for age in range(1, thresholds.WEIGHING_WINDOWS + 1):
        [(candidate, gradients)] = sample_window(context, circles, [candidate], [0])
        mass = candidate.mass
        is_clear = mass.upper < least or (age > 2 and mass.lower > least)
        if is_clear or age == thresholds.WEIGHING_WINDOWS or context.evaluator.is_late:
            break
        gaussian = fitted(context, candidate, gradients)
        candidate = dataclasses.replace(candidate, gaussian=gaussian, age=age)
    return candidate


def _is_inside(candidate: Candidate, points: np.ndarray) -> np.ndarray:
    """Say whether each point lies no further out than the candidate's own chains went."""
    gaussian = candidate.gaussian
    return gaussian.distances(points) <= gaussian.distances(candidate.draws.points).max()
