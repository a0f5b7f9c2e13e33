"""Finding angles, and the peaks a whole number of turns apart along what only seems to be one.

A period changes the target from a line to a circle, so it needs proof. A wide or bounded prior
looks like none for many turns, and shows only far out.
"""

import itertools

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._folds.periods import Periods
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._modes.widths import points_near, values_along
from gamcmc_jax._regions.angles import PERIOD, wrapped


def periodic_coordinates(evaluator: Evaluator, peak: Seed, rng: np.random.Generator) -> np.ndarray:
    """Give [p]: whether log Π near the peak is unchanged by up to 10¹² turns either way."""
    widths, axes = np.minimum(peak.widths, thresholds.ANGLE_WIDTH), np.zeros(0, int)
    if evaluator.density.code.can_repeat:
        points = _test_points(evaluator, peak, widths, rng)
        axes = np.arange(len(widths) if len(points) else 0)
        for point, turns in itertools.product(points, thresholds.PROOF_TURNS):
            axes = axes[_is_unchanged(evaluator, point, widths, axes, turns)]
        # A flat coordinate is improper, and not periodic.
        is_flat = [
            _is_unchanged(evaluator, point, widths, axes, thresholds.PART_TURN) for point in points
        ]
        axes = axes[~np.all(is_flat, axis=0)] if len(axes) else axes
    return np.isin(np.arange(len(widths)), axes)


def periods_around(is_periodic: np.ndarray, peaks: np.ndarray) -> Periods:
    """Give the periods whose ends lie in the widest gap between the peaks, along each angle."""
    angles = np.sort(peaks % PERIOD, axis=0)
    gaps = np.diff(angles, axis=0, append=angles[:1] + PERIOD)
    places = angles + thresholds.CUT_PLACE * gaps
    cuts = np.take_along_axis(places, gaps.argmax(axis=0)[None], axis=0)[0]
    return Periods(is_periodic, np.where(is_periodic, cuts % PERIOD - PERIOD / 2, 0))


def repeats_of(evaluator: Evaluator, peak: Seed, axes: np.ndarray) -> np.ndarray | None:
    """Give the points with mass at whole turns from a peak along `axes`, or None if too many."""
    if not evaluator.density.code.can_repeat:
        return np.empty((0, len(peak.point)))
    axes = axes[peak.widths[axes] < PERIOD / 4]
    ahead, behind = (_shifted(evaluator, peak.point, axes, turns) for turns in (1, -1))
    axes = axes[np.maximum(ahead, behind) > peak.logdensity - thresholds.NEAR_SYMMETRY]
    between = _shifted(evaluator, peak.point, axes, thresholds.PART_TURN)
    axes = axes[between < peak.logdensity - thresholds.COPY_VALLEY]
    points, drops = peak.point[None], np.zeros(1)
    turns = np.arange(-thresholds.MAX_REPEATS, thresholds.MAX_REPEATS + 1)
    for axis in axes:
        logdensities = _shifted(evaluator, peak.point, np.full(len(turns), axis), turns)
        drops = drops[:, None] + logdensities.max() - logdensities
        rows, columns = np.nonzero(drops < -np.log(thresholds.NEGLIGIBLE))
        if len(rows) > thresholds.MAX_REPEATS:
            return None
        points, drops = points[rows], drops[rows, columns]
        points[:, axis] += PERIOD * turns[columns]
    return points[np.any(points != peak.point, axis=1)]


def _test_points(
    evaluator: Evaluator, peak: Seed, widths: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give a few points of finite density near the peak."""
    # Along a shallow angle no width is found, and so a climb may end too far out to test.
    axes = np.flatnonzero(peak.widths > thresholds.ANGLE_WIDTH)
    homes = wrapped(peak.point[axes], True)
    logdensities = values_along(evaluator, peak.point, axes, homes)
    is_alike = logdensities > peak.logdensity - thresholds.NEAR_SYMMETRY
    centre = peak.point.copy()
    centre[axes[is_alike]] = homes[is_alike]
    return points_near(evaluator, rng, centre, widths)


def _is_unchanged(
    evaluator: Evaluator, point: np.ndarray, widths: np.ndarray, axes: np.ndarray, turns: float
) -> np.ndarray:
    """Say, for each axis, whether so many turns change log Π by no more than rounding could."""
    if not len(axes):
        return np.zeros(0, bool)
    logdensity = evaluator.values(point)
    # Far out, an angle is known only roughly, and at last not at all.
    errors = np.minimum(4 * evaluator.rounding(np.abs(point[axes]) + PERIOD * abs(turns)), PERIOD)
    errors = errors / widths[axes]
    noise = 32 * evaluator.rounding(np.abs(logdensity) + len(point)) + 1e-6
    changes = np.abs(_shifted(evaluator, point, axes, turns) - logdensity)
    return changes <= noise + 4 * errors * (1 + errors)


def _shifted(
    evaluator: Evaluator, point: np.ndarray, axes: np.ndarray, turns: np.ndarray | float
) -> np.ndarray:
    """Give log Π after turning along each axis alone."""
    return values_along(evaluator, point, axes, point[axes] + PERIOD * turns)
