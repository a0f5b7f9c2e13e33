"""How wide the density is along each coordinate, found with no prior guess."""

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator

_MAX_CHANGE = np.log(30.0)
_BATCH_NUMBERS = 2**22


def resolution(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Give the least change in each coordinate that counts: its rounding, or more beside zero."""
    return np.maximum(evaluator.rounding(points), thresholds.FINEST_RESOLUTION)


def widths_at(evaluator: Evaluator, points: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    """Give [points, p] rough conditional standard deviations."""
    # Probes along each axis cope with flat ground and with walls, but cost p times as much.
    is_cheap = evaluator.layout.size * evaluator.seconds < thresholds.AXIS_PROBE_SECONDS
    if is_cheap or not evaluator.has_gradient:
        return axis_widths(evaluator, points, guess / 30)
    return gradient_widths(evaluator, points, guess)


@np.errstate(over="ignore")  # a bend that overflows is clipped
def gradient_widths(
    evaluator: Evaluator, points: np.ndarray, guess: np.ndarray | float
) -> np.ndarray:
    """Give units in which each row of the Hessian has length 1, from steps in all at once."""
    rng, slopes = np.random.default_rng(0), evaluator.values_and_gradients(points)[1]
    floor = 4 * resolution(evaluator, points)
    widths, active = np.maximum(guess, floor), np.arange(len(points))
    has_grown = np.ones(points.shape, bool)
    for _ in range(thresholds.WIDTH_ROUNDS):
        own = widths[active]
        signs = rng.choice([-1, 1], (thresholds.WIDTH_PROBES, *own.shape))
        steps = thresholds.WIDTH_REACH * own * signs
        logdensities, gradients = evaluator.values_and_gradients(points[active] + steps)
        is_inside = np.isfinite(logdensities)[..., None]
        bends = np.clip(
            is_inside * (gradients - slopes[active]) * own / thresholds.WIDTH_REACH, -1e30, 1e30
        )
        squares = np.sum(bends**2, axis=0) / np.maximum(is_inside.sum(axis=0), 1)
        changes = np.clip(-np.log(squares + 1e-30) / 4, -_MAX_CHANGE, np.log(10))
        # Blame a wall on the coordinates that have just been widened.
        changes = np.where(is_inside.any(axis=0), changes, np.where(has_grown[active], -2, -0.7))
        widths[active] = np.clip(own * np.exp(changes), floor[active], 1e15)
        has_grown[active] = changes > 0.5
        moves = np.abs(np.log(widths[active] / own))
        active = active[(moves.max(axis=1) > 1.6) | (moves.mean(axis=1) > 0.5)]
        if not len(active):
            break
    return widths


def axis_widths(evaluator: Evaluator, points: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
    """Give [points, p] steps over which log Π bends by about 1: a Gaussian's conditional sds.

    Start below the answer, or the search may stop at the spacing between modes.
    """
    logdensities = np.repeat(evaluator.values(points), points.shape[1])
    # Far from the mass, a bend of 1 would be lost in rounding.
    wanted = np.maximum(1.0, 1000 * evaluator.rounding(logdensities))
    floor = np.log(4 * resolution(evaluator, points).ravel())
    steps = np.maximum(np.log(np.broadcast_to(guess, points.shape)).ravel(), floor)
    low, high = floor - 1, np.full(len(steps), np.log(1e15))

    active = np.arange(len(steps))
    for _ in range(thresholds.WIDTH_ROUNDS):
        bends = _bends(evaluator, points, logdensities[active], active, np.exp(steps[active]))
        misses = np.log(np.maximum(bends / wanted[active], 1e-30)) / 2
        is_wide = misses > 0
        high[active[is_wide]], low[active[~is_wide]] = (
            steps[active[k]] for k in (is_wide, ~is_wide)
        )
        # A parabola's answer, or bisection where that leaves what we know.
        guesses = steps[active] - np.clip(misses, -_MAX_CHANGE, _MAX_CHANGE)
        is_inside = (low[active] <= guesses) & (guesses <= high[active])
        steps[active] = np.where(is_inside, guesses, (low[active] + high[active]) / 2)
        errors = np.minimum(np.abs(misses), high[active] - low[active])
        active = active[errors > thresholds.WIDTH_TOLERANCE]
        if not len(active):
            break
    return (np.exp(steps) / np.sqrt(wanted)).reshape(points.shape)


def _bends(
    evaluator: Evaluator,
    points: np.ndarray,
    logdensities: np.ndarray,
    pairs: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Give each (point, coordinate) pair's second difference; beside a wall, twice the first."""
    size = points.shape[1]
    sides = np.empty((2, len(pairs)))
    batch = max(1, _BATCH_NUMBERS // size)
    for first in range(0, len(pairs), batch):
        part = slice(first, first + batch)
        rows, axes = np.divmod(pairs[part], size)
        probes = np.stack([points[rows]] * 2)
        probes[:, np.arange(len(rows)), axes] += [steps[part], -steps[part]]
        sides[:, part] = evaluator.values(probes)
    level = np.where(np.isfinite(sides).all(axis=0), sides.mean(axis=0), sides.max(axis=0))
    return 2 * np.abs(logdensities - level)


def values_along(
    evaluator: Evaluator, point: np.ndarray, axes: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give log Π with one coordinate of the point replaced, for each axis and its value."""
    logdensities, batch = np.empty(len(axes)), max(1, _BATCH_NUMBERS // len(point))
    for first in range(0, len(axes), batch):
        part = slice(first, first + batch)
        probes = np.tile(point, (len(axes[part]), 1))
        probes[np.arange(len(probes)), axes[part]] = values[part]
        logdensities[part] = evaluator.values(probes)
    return logdensities


def points_near(
    evaluator: Evaluator, rng: np.random.Generator, peak: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Give a few points of finite density, about half a width from the peak along each axis."""
    steps = 0.5 * widths * rng.normal(size=(8, len(peak)))
    is_inside = np.isfinite(evaluator.values(peak + steps))
    if is_inside.sum() < thresholds.TEST_POINTS:  # in a corner of walls, step away from each
        axes, reach = np.arange(len(peak)), np.abs(steps).max(axis=0)
        ahead, behind = (values_along(evaluator, peak, axes, peak + x) for x in (reach, -reach))
        sides = np.isfinite(ahead).astype(int) - np.isfinite(behind)
        steps = np.where(is_inside[:, None] | (sides == 0), steps, sides * np.abs(steps))
        is_inside = np.isfinite(evaluator.values(peak + steps))
    return (peak + steps)[is_inside][: thresholds.TEST_POINTS]


def typical_widths(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Give [p] widths that suit most of the points, from a few of them."""
    return family_widths(evaluator, points, np.zeros(len(points), int))[0]


def family_widths(evaluator: Evaluator, points: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Give [points, p] widths: for each point, those that suit most of the points of its family."""
    most = int(np.clip(1e-4 / evaluator.seconds, *thresholds.TYPICAL_POINTS))
    owners = np.unique(families, return_inverse=True)[1]
    members = [np.flatnonzero(owners == owner) for owner in range(owners.max() + 1)]
    chosen = np.concatenate(
        [rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)] for rows in members]
    )
    logs = np.log(widths_at(evaluator, points[chosen], thresholds.FIRST_WIDTH))
    medians = [np.median(logs[owners[chosen] == owner], axis=0) for owner in range(len(members))]
    return np.exp(medians)[owners]
