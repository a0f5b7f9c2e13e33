"""Finding blocks: coordinates that switch together, between a few values, from peak to peak."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._folds.blocks import NO_BLOCK, Blocks
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.gradients import slopes_at
from gamcmc_jax._modes.losses import switched_logdensities
from gamcmc_jax._modes.paths import is_level
from gamcmc_jax._modes.periods import periods_around
from gamcmc_jax._modes.seeds import Seed, shares_of, spread
from gamcmc_jax._modes.wells import unstretched, with_alike_wells

# Gives any blocks among peaks that come best first, from each peak's well in each pattern, and
# each coordinate's pattern.
Chooser = Callable[[Context, Sequence[Seed], list[np.ndarray], np.ndarray], Blocks | None]


def with_blocks(
    context: Context, fold: Fold, seeds: Sequence[Seed], choose: Chooser
) -> Fold | None:
    """Give the fold with more blocks, if `choose` finds any in how the peaks differ."""
    peaks = sorted((seed for seed in seeds if seed.is_peak), key=lambda seed: -seed.score)
    if len(peaks) < thresholds.MIN_BLOCK_PEAKS:
        return None
    is_periodic = fold.is_periodic
    if is_periodic is not None and len(fold.layers) == 1:  # no well should be cut in two
        fold = Fold((periods_around(is_periodic, np.stack([seed.point for seed in peaks])),))
        peaks = [dataclasses.replace(seed, point=fold.fold(seed.point)) for seed in peaks]
    owned = [layer.blocks.is_owned for layer in fold.layers if layer.blocks]
    axes = np.flatnonzero(~np.any([np.zeros(context.size, bool), *owned], axis=0))
    found = (choose(context, peaks, *_patterns(peaks, axes, gap)) for gap in thresholds.LEAST_GAPS)
    options = [kept for own in found if own and (kept := with_alike_wells(context, own, peaks[0]))]
    if not options:
        return None
    blocks = max(options, key=lambda own: (np.sum(own.is_owned), len(own.log_weights)))
    for known in fold.layers[len(fold.symmetries.layers) :]:
        blocks = _joined(cast(Blocks, known), blocks)
    return Fold((*fold.symmetries.layers, unstretched(blocks, is_periodic)))


def wells_for_flips(context: Context, fold: Fold, seeds: Sequence[Seed]) -> Fold:
    """Give the fold; or one of blocks instead, if the signs that flip have more than two wells.

    The seeds are not folded.
    """
    flips = fold.layers[-1].blocks if fold.layers else None
    if not flips or len(fold.layers) > len(fold.circles.layers) + 1:
        return fold
    other = with_blocks(context, fold.circles, seeds, switching_blocks)
    if other is None:
        return fold
    blocks = cast(Blocks, other.layers[-1])
    owners = blocks.owners[flips.is_owned]
    return other if np.all(owners != NO_BLOCK) and blocks.num_wells[owners].max() > 2 else fold


def _joined(first: Blocks, second: Blocks) -> Blocks:
    """Give the blocks of both, which share no coordinate."""
    counts, is_second = np.append(first.num_wells, second.num_wells), second.is_owned
    shape = (counts.max(), len(is_second))
    centres, scales = np.zeros(shape), np.ones(shape)
    for own, is_own in ((first, ~is_second), (second, is_second)):
        centres[: len(own.centres), is_own] = own.centres[:, is_own]
        scales[: len(own.centres), is_own] = own.scales[:, is_own]
    owners = np.where(is_second, second.owners + len(first.log_weights), first.owners)
    return Blocks.even(owners.astype(np.int32), centres, scales, counts)


def _patterns(
    peaks: Sequence[Seed], axes: np.ndarray, least_gap: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """Give the ways in which these axes sort the peaks into wells, and each coordinate's way."""
    points, widths = np.stack([s.point for s in peaks]), np.stack([s.widths for s in peaks])
    patterns: list[np.ndarray] = []
    owners = np.full(points.shape[1], NO_BLOCK, np.int32)
    for axis in axes:
        wells = _wells(points[:, axis], widths[:, axis], least_gap)
        if wells is not None:
            matches = [np.mean(wells == pattern) for pattern in patterns]
            if max(matches, default=0) < thresholds.AGREEMENT:
                patterns.append(wells)
                matches.append(1.0)
            owners[axis] = np.argmax(matches)
    return patterns, owners


def switching_blocks(
    context: Context,
    peaks: Sequence[Seed],
    patterns: list[np.ndarray],
    owners: np.ndarray,
    is_strict: bool = False,
) -> Blocks | None:
    """Give the blocks that can switch alone, if they account for most differences between peaks.

    If it `is_strict`, each block must reach a peak alone, in every well that has a heavy one.
    """
    is_heavy = shares_of(peaks) > thresholds.LIGHT
    if is_strict:  # among many copies, even a heavy mode's have small shares
        is_heavy = shares_of(peaks) > thresholds.LIGHT * shares_of(peaks).max()
    while patterns:
        blocks = _described(owners, patterns, peaks)
        if np.log(blocks.num_wells).sum() < np.log(thresholds.MIN_COPIES):
            break
        is_high, is_near = _landings(context, blocks, peaks[0], is_strict)
        switched, wells = np.nonzero(blocks.other_wells(blocks.reference))
        log_heavy_copies = np.log1p(np.bincount(switched, is_high)).sum()
        if log_heavy_copies < np.log(thresholds.MIN_COPIES):
            break
        # A coordinate that only follows others is scattered, which can look like many wells.
        strays = np.bincount(switched, is_high & ~is_near)
        tied = set(np.flatnonzero(strays > thresholds.MAX_STRAY_WELLS))
        is_free = np.bincount(switched, is_high & is_near) > 0
        if not (tied or is_strict) and is_free.mean() < thresholds.FREE_SWITCHES:
            break
        # Folding would lose a heavy peak whose block switches only along with other coordinates.
        is_tied = ~(is_high & is_near) if is_strict else ~is_high
        tied = tied or {
            block
            for block, well in zip(switched[is_tied], wells[is_tied], strict=True)
            if np.any(is_heavy & (patterns[block] == well))
        }
        # The walls of a block with one well of any mass would only cut that well's tails.
        tied = tied or set(np.flatnonzero(np.bincount(switched, is_high) == 0))
        if not tied:
            return _oriented(context, blocks, peaks[0])
        del patterns[block := min(tied)]
        owners = np.where(owners == block, NO_BLOCK, owners - (owners > block))
    return None


def independent_blocks(
    context: Context, peaks: Sequence[Seed], patterns: list[np.ndarray], owners: np.ndarray
) -> Blocks | None:
    """Give the blocks whose wells weigh the same at all peaks, if those are too many to fit.

    Other coordinates may then have modes of their own, which even a few such wells multiply.
    """
    if not patterns or np.sum(shares_of(peaks) > thresholds.LIGHT) < thresholds.MIN_COPIES:
        return None
    blocks = _described(owners, patterns, peaks)
    points = spread(np.stack([seed.point for seed in peaks]), thresholds.INDEPENDENCE_PEAKS)
    tables = np.stack([switched_logdensities(context.evaluator, blocks, x) for x in points])
    tables = np.maximum(tables, -1e30)
    depths = np.minimum(tables.max(axis=-1, keepdims=True) - tables, thresholds.WELL_DEPTH)
    is_kept = np.ptp(depths, axis=0).max(axis=1) < thresholds.MAX_DEPENDENCE
    is_kept &= np.sum(depths[0] < thresholds.WELL_DEPTH, axis=1) > 1
    if not is_kept.any():
        return None
    return _oriented(context, blocks.only(is_kept), peaks[0])


def _described(owners: np.ndarray, patterns: Sequence[np.ndarray], peaks: Sequence[Seed]) -> Blocks:
    """Give the blocks from their patterns, each of which holds every peak's well, best first."""
    counts = np.max(patterns, axis=1) + 1
    centres, scales = np.zeros((counts.max(), len(owners))), np.ones((counts.max(), len(owners)))
    for block, pattern in enumerate(patterns):
        for well in range(counts[block]):
            # The best peak in each well differs least from the reference in other blocks.
            peak, axes = peaks[int(np.argmax(pattern == well))], owners == block
            centres[well, axes], scales[well, axes] = peak.point[axes], peak.widths[axes]
    return Blocks.even(owners, centres, scales, counts)


def _wells(values: np.ndarray, widths: np.ndarray, least_gap: float) -> np.ndarray | None:
    """Give each peak's well along one coordinate, numbered as they first appear; or None."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    is_cut = gaps > thresholds.WELL_GAP * np.minimum(widths[order][1:], widths[order][:-1])
    is_cut &= gaps > least_gap * gaps.max()
    if not 0 < is_cut.sum() < thresholds.MAX_WELLS or gaps[is_cut].sum() < gaps.sum() / 2:
        return None
    wells = np.empty(len(values), int)
    wells[order] = np.append(0, np.cumsum(is_cut))
    return np.argsort(np.argsort(np.unique(wells, return_index=True)[1]))[wells]


def _landings(
    context: Context, blocks: Blocks, best: Seed, is_strict: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Say, for each switch of one block alone, whether it lands on mass, and if near a peak."""
    labels = blocks.neighbours(blocks.reference)
    points = blocks.unfold(best.point, labels)
    widths = np.abs(blocks.unfold(best.point + best.widths, labels) - points)
    logdensities, slopes = slopes_at(context.evaluator, points, widths)
    is_high = logdensities + blocks.log_volume(labels) > best.logdensity - thresholds.WELL_DEPTH
    is_near = np.sum(slopes**2, axis=1) < thresholds.NEAR_PEAK
    if is_strict:  # with no valley on the way, that peak is the one that the switch began from
        floors = np.minimum(logdensities[is_near], best.logdensity)
        is_near[is_near] = ~is_level(context.evaluator, points[is_near], best.point, floors)
    return is_high, is_near


def _oriented(context: Context, blocks: Blocks, best: Seed) -> Blocks:
    """Give the blocks with each well mirrored, where that matches it better than a shift does."""
    labels, signs = blocks.neighbours(blocks.reference), np.ones(blocks.scales.shape)
    is_moved = (labels[:, blocks.owners] > 0) & (blocks.is_owned)
    offsets = is_moved * best.widths * context.rng.normal(size=(8, 1, context.size))
    wanted = np.maximum(context.evaluator.values(best.point + offsets), best.logdensity - 50)
    misses = []
    for sign in (1, -1):
        found = context.evaluator.values(blocks.unfold(best.point + sign * offsets, labels))
        misses.append(np.std(np.maximum(found, -1e30) - wanted, axis=0))
    is_mirrored = misses[1] < misses[0]
    for label, axes in zip(labels[is_mirrored], is_moved[is_mirrored], strict=True):
        signs[label.max(), axes] = -1
    return dataclasses.replace(blocks, scales=blocks.scales * signs)
