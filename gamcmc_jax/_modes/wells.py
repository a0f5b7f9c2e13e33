"""The wells of known blocks: those that they still lack, and whether one shape suits them all."""

import dataclasses

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.gradients import slopes_at
from gamcmc_jax._modes.paths import is_level
from gamcmc_jax._modes.seeds import Seed, distinct
from gamcmc_jax._modes.widths import values_along, widths_at


def with_more_wells(context: Context, fold: Fold, best: Seed, ends: np.ndarray) -> Fold:
    """Give the same fold; or, if the `ends` of climbs or a scan show more wells, one with those."""
    blocks, earlier = fold.wells, Fold(fold.layers[:-1])
    if not blocks or context.evaluator.is_late:
        return fold
    points, grown = earlier.fold(ends), blocks
    for block in range(len(blocks.log_weights)):
        axes = np.flatnonzero(blocks.owners == block)
        values = np.vstack([points[:, axes], _scanned(context.evaluator, blocks, block, best)])
        values = values[_gaps(blocks, block, values).min(axis=1) > thresholds.WELL_GAP]
        values = values[distinct(values, best.widths[axes])][: 2 * thresholds.MAX_WELLS]
        if len(values):
            starts = np.tile(best.point, (len(values), 1))
            starts[:, axes] = values
            grown = _with_peaks(context.evaluator, earlier, grown, block, best, starts)
    return fold if grown is blocks else Fold((*earlier.layers, grown))


def with_alike_wells(context: Context, blocks: Blocks, best: Seed) -> Blocks | None:
    """Give the blocks less any whose wells differ in shape, if those are few enough to fit.

    A switch only shifts and scales its block, so it would reach just a slice of such a well.
    """
    evaluator = context.evaluator
    labels = np.vstack([blocks.reference, blocks.neighbours(blocks.reference)])
    centres = evaluator.values(blocks.unfold(best.point, labels))
    has_mass = centres + blocks.log_volume(labels) > centres[0] - thresholds.WELL_DEPTH
    labels, centres, gaps = labels[has_mass], centres[has_mass], []
    # Along a block of one coordinate, local moves soon fill a well of any shape.
    is_lone = blocks.is_owned & (blocks.sizes == 1)[blocks.owners]
    widths = np.where(is_lone, 0, best.widths)
    for signs in context.rng.choice([-1, 1], (thresholds.SHAPE_PROBES, context.size)):
        sides = best.point + np.multiply.outer([[1], [-1]], signs * widths)
        # Slopes cancel in a second difference: they only shift the coordinates that blocks share.
        bends = np.sum(centres - evaluator.values(blocks.unfold(sides, labels)), axis=0)
        gaps.append(np.abs(bends - bends[0]) if np.isfinite(bends[0]) else np.zeros(len(labels)))
    is_dropped = np.any(labels[np.median(gaps, axis=0) > thresholds.MAX_BEND_GAP] > 0, axis=0)
    if np.log(blocks.num_wells[is_dropped]).sum() >= np.log(thresholds.MIN_COPIES):
        return blocks
    return None if is_dropped.all() else blocks.only(~is_dropped)


def unstretched(blocks: Blocks, is_periodic: np.ndarray | None) -> Blocks:
    """Give the blocks with one width for all wells of an angle: a circle can't be stretched."""
    if is_periodic is None:
        return blocks
    even = np.sign(blocks.scales) * np.abs(blocks.scales[0])
    return dataclasses.replace(blocks, scales=np.where(is_periodic, even, blocks.scales))


def _gaps(blocks: Blocks, block: int, values: np.ndarray) -> np.ndarray:
    """Give [values, wells] gaps in widths, along the coordinate where they differ most."""
    wells = (slice(blocks.num_wells[block]), blocks.owners == block)
    return np.abs((values[:, None] - blocks.centres[wells]) / blocks.scales[wells]).max(axis=-1)


def _scanned(evaluator: Evaluator, blocks: Blocks, block: int, best: Seed) -> np.ndarray:
    """Give the tops between a lone coordinate's row of wells, and as far again beyond."""
    axes = np.flatnonzero(blocks.owners == block)
    if len(axes) > 1 or blocks.num_wells[block] < 3:
        return np.empty((0, len(axes)))
    centres = blocks.centres[: blocks.num_wells[block], axes[0]]
    span = np.ptp(centres)
    count = int(np.clip(3 * span / best.widths[axes[0]], 16, thresholds.MAX_SCAN))
    grid = np.linspace(centres.min() - span, centres.max() + span, count)
    logdensities = values_along(evaluator, best.point, np.repeat(axes, count), grid)
    is_top = (logdensities[1:-1] > logdensities[:-2]) & (logdensities[1:-1] > logdensities[2:])
    return grid[1:-1][is_top, None]


def _with_peaks(
    evaluator: Evaluator, earlier: Fold, blocks: Blocks, block: int, best: Seed, starts: np.ndarray
) -> Blocks:
    """Give the blocks with a well for each new peak with mass that these starts lead to."""
    least = best.logdensity - thresholds.WELL_DEPTH
    starts = starts[evaluator.values(starts) > least - thresholds.SLOPE_DEPTH]
    if not len(starts):
        return blocks
    is_own = blocks.owners == block
    ends = earlier.fold(climb(evaluator, starts, thresholds.CLIMB_STEPS, best.widths).points)
    peaks = np.where(is_own, ends, best.point)
    widths = widths_at(evaluator, peaks, best.widths)
    logdensities, slopes = slopes_at(evaluator, peaks, widths)
    masses = logdensities + np.log(widths / best.widths)[:, is_own].sum(axis=1)
    is_well = (masses > least) & (np.sum(slopes**2, axis=1) < thresholds.NEAR_PEAK)
    for k in sorted(np.flatnonzero(is_well), key=lambda k: -masses[k]):
        if blocks.num_wells[block] == thresholds.MAX_WELLS:
            break
        nearest = _gaps(blocks, block, peaks[[k]][:, is_own]).argmin()
        known = np.where(is_own, blocks.centres[nearest], best.point)
        floor = np.minimum(logdensities[[k]], evaluator.values(known))
        if not is_level(evaluator, peaks[[k]], known, floor)[0]:
            blocks = unstretched(
                _with_well(blocks, block, peaks[k], widths[k]), earlier.is_periodic
            )
    return blocks


def _with_well(blocks: Blocks, block: int, centre: np.ndarray, widths: np.ndarray) -> Blocks:
    counts, is_own = blocks.num_wells, blocks.owners == block
    well = counts[block]
    padding = ((0, int(well == len(blocks.centres))), (0, 0))
    centres = np.pad(blocks.centres, padding)
    scales = np.pad(blocks.scales, padding, constant_values=1)
    centres[well, is_own], scales[well, is_own] = centre[is_own], widths[is_own]
    counts[block] += 1
    return Blocks.even(blocks.owners, centres, scales, counts)
