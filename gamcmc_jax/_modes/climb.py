"""Climbing from many points at once, by L-BFGS.

It runs on the host. So only unfinished points are evaluated, and no optimiser is compiled: Optax's
took a tenth of a short run.
"""

from typing import NamedTuple

import jax
import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.checks import check_count, warn
from gamcmc_jax._base.density import LogDensityFn, trace_density_and_gradient
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.layout import PyTree, flatten_batch
from gamcmc_jax._base.samples import clean_samples
from gamcmc_jax._modes.gradients import check_gradients, slopes_at
from gamcmc_jax._modes.noise import is_unbounded_peak
from gamcmc_jax._modes.widths import family_widths

_GROUP_NUMBERS = 2**17  # in the points that climb together


class Climb(NamedTuple):
    points: np.ndarray
    logdensities: np.ndarray
    is_done: np.ndarray
    paths: np.ndarray  # [points, checkpoint, p], from the start on


def find_modes(
    logdensity_fn: LogDensityFn, initial_positions: PyTree, *, max_steps: int = 200
) -> PyTree:
    """Climb from each starting point toward a local maximum, to get approximate samples.

    Start widely, with draws from the prior for example, and use many more points than there may
    be modes: a mode whose basin holds no starting point is not found.

    Args:
        logdensity_fn: the unnormalised log density of one position.
        initial_positions: an array or pytree, with a leading axis on every leaf.
        max_steps: the most L-BFGS steps for each point.

    Returns:
        Where each climb ended, in the same structure and order. Many rows will share a mode, and
        some may have stalled; `sample` sorts that out. A climb that ends in a spike too narrow
        to represent, such as the neck of a funnel, gives back its start. Repeated starts count
        once, and starts outside the support are left out with a warning.

    Examples:
        >>> peaks = gam.find_modes(logdensity_fn, np.array([[-9.0, 5.0], [2.0, -7.0]]))
        >>> peaks[:, 0].round().tolist()
        [-4.0, 4.0]
    """
    max_steps = check_count("max_steps", max_steps)
    matrix, layout = flatten_batch("initial_positions", initial_positions, "start")
    evaluator = Evaluator(trace_density_and_gradient(logdensity_fn, layout))
    starts = clean_samples("initial_positions", matrix, evaluator).points
    check_gradients(evaluator, starts)
    ends = climb(evaluator, starts, max_steps)
    if not ends.is_done.any():
        warn(
            f"No climb had levelled off after {max_steps} steps, so these points may be far from "
            "any mode. Raise max_steps, or check that the density is bounded above."
        )
    is_lost = is_unbounded_peak(evaluator, ends.points, ends.logdensities)
    return jax.device_put(layout.unflatten(np.where(is_lost[:, None], starts, ends.points)))


def climb(
    evaluator: Evaluator,
    starts: np.ndarray,
    max_steps: int,
    widths: np.ndarray | None = None,
    families: np.ndarray | int = 0,
) -> Climb:
    """Give the ends and paths of climbs. `widths` saves measuring them, near the mass.

    Starts with the same number in `families` share their widths.
    """
    families, scales = np.broadcast_to(families, len(starts)), np.empty(starts.shape)
    points, logdensities = starts.copy(), np.empty(len(starts))
    is_done = np.zeros(len(starts), bool)
    paths = np.repeat(starts[:, None], len(thresholds.CLIMB_CHECKPOINTS), axis=1)
    for taken in range(0, max_steps, thresholds.STEPS_PER_SCALING):
        rows = np.flatnonzero(~is_done)
        if not len(rows) or (taken and evaluator.is_late):
            break
        # Widths far from the mass say little about widths near it, so measure them again.
        if taken or widths is None:
            widths = family_widths(evaluator, points[rows], families[rows])
        scales[rows] = widths
        steps = range(taken, min(taken + thresholds.STEPS_PER_SCALING, max_steps))
        for group in np.array_split(rows, min(len(rows), 1 + points[rows].size // _GROUP_NUMBERS)):
            ends = _climb_group(evaluator, points[group], paths[group], scales[group], steps)
            points[group], logdensities[group], is_done[group], paths[group] = ends
    return Climb(points, logdensities, is_done, paths)


def _climb_group(
    evaluator: Evaluator, starts: np.ndarray, paths: np.ndarray, widths: np.ndarray, numbers: range
) -> Climb:
    """Give climbs by L-BFGS on `moves`, the displacement in units of `widths`.

    Each point backtracks by itself, so that none waits for another's line search.
    """
    count, moves = len(starts), np.zeros_like(starts)
    logdensities, slopes = slopes_at(evaluator, starts, widths)
    # Steps start short and grow by doubling, so that a point does not leap out of its own mode.
    reach, stalls = np.ones(count), np.where(np.isfinite(logdensities), 0, thresholds.MAX_STALLS)
    taken, tries = np.full(count, numbers.start), np.zeros(count, int)
    # Of earlier steps: each one, the fall in slope over it, and their product, or else infinity.
    pasts, falls = np.zeros((2, thresholds.CLIMB_MEMORY, *starts.shape))
    bends = np.full((thresholds.CLIMB_MEMORY, count), np.inf)
    steps = _limited(slopes, slopes, np.ones(count, bool), reach)

    for call in range(thresholds.CALLS_PER_STEP * len(numbers)):
        rows = np.flatnonzero((stalls < thresholds.MAX_STALLS) & (taken < numbers.stop))
        if not len(rows) or (call > thresholds.MIN_CLIMB_CALLS and evaluator.is_late):
            break
        reached, ahead = slopes_at(
            evaluator, starts[rows] + (widths * (moves + steps))[rows], widths[rows]
        )
        gains = np.maximum(reached - logdensities[rows], 0)
        steps[rows[gains == 0]] /= 4
        tries[rows] += 1
        # Give up where even the slope promises no gain worth having.
        is_promising = _dots(steps[rows], slopes[rows]) > thresholds.CLIMB_TOLERANCE / 10
        is_over = (gains > 0) | ~is_promising | (tries[rows] >= thresholds.MAX_BACKTRACKS)
        rows, gains, reached, ahead = (x[is_over] for x in (rows, gains, reached, ahead))

        is_better, fall = gains > 0, slopes[rows] - ahead
        bend, lengths = _dots(steps[rows], fall), np.linalg.norm(steps[rows], axis=1)
        for memory, newest in ((pasts, steps[rows]), (falls, fall), (bends, bend)):
            memory[:, rows] = np.concatenate([memory[1:, rows], newest[None]])
        is_fresh = ~is_better | (bend <= 1e-100)
        bends[:, rows[is_fresh]] = np.inf
        better = rows[is_better]
        moves[better] += steps[better]
        logdensities[better], slopes[better] = reached[is_better], ahead[is_better]
        reach[rows] = np.where(
            is_better, np.maximum(2 * lengths, reach[rows] / 2), reach[rows] / 16
        )
        is_slight = gains <= thresholds.CLIMB_TOLERANCE + evaluator.rounding(logdensities[rows])
        stalls[rows], taken[rows], tries[rows] = is_slight * (stalls[rows] + 1), taken[rows] + 1, 0
        newton = _newton_steps(pasts[:, rows], falls[:, rows], bends[:, rows], slopes[rows])
        steps[rows] = _limited(newton, slopes[rows], is_fresh, reach[rows])

        due = rows[np.isin(taken[rows], thresholds.CLIMB_CHECKPOINTS)]
        is_later = np.array(thresholds.CLIMB_CHECKPOINTS)[:, None] >= taken[due, None, None]
        paths[due] = np.where(
            is_later, (starts[due] + widths[due] * moves[due])[:, None], paths[due]
        )
    return Climb(starts + widths * moves, logdensities, stalls >= thresholds.MAX_STALLS, paths)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", left, right)


@np.errstate(all="ignore")  # `_limited` replaces a step that is not finite
def _newton_steps(
    pasts: np.ndarray, falls: np.ndarray, bends: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Give the quasi-Newton steps, by the two-loop recursion."""
    steps, shares = slopes.copy(), []
    for past, fall, bend in zip(pasts[::-1], falls[::-1], bends[::-1], strict=True):
        shares.append(_dots(past, steps) / bend)
        steps -= shares[-1][:, None] * fall
    steps *= (bends[-1] / _dots(falls[-1], falls[-1]))[:, None]
    for past, fall, bend, share in zip(pasts, falls, bends, shares[::-1], strict=True):
        steps += (share - _dots(fall, steps) / bend)[:, None] * past
    return steps


def _limited(
    steps: np.ndarray, slopes: np.ndarray, is_fresh: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Give steps no longer than `reach`, straight uphill where there is no usable curvature."""
    steps = np.where(np.abs(steps) < 1e100, steps, 0.0)
    is_plain = is_fresh | (np.sum(steps * slopes, axis=1) <= 0)
    steps = np.where(is_plain[:, None], slopes, steps)
    ratios = reach / np.maximum(np.linalg.norm(steps, axis=1), 1e-100)
    return steps * np.where(is_plain, ratios, np.minimum(ratios, 1))[:, None]
