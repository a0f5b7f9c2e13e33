"""Whether a fold would lose mass.

Regions are fitted in the reference copy alone, and chains reach the others by changing labels. That
loses a peak whose image in the reference copy is light or is another peak, and a peak that every
way of switching blocks one by one must cross a deep valley to reach.
"""

from typing import NamedTuple

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._folds.layer import Layer
from gamcmc_jax._modes.climb import Climb, climb
from gamcmc_jax._modes.paths import is_level
from gamcmc_jax._modes.seeds import Seed, distinct, is_coarsely_rounded, spread, within_circles
from gamcmc_jax._modes.widths import widths_at

_BATCH_NUMBERS = 2**21


class Loss(NamedTuple):
    layer: Layer  # the first that loses mass
    peaks: np.ndarray  # [any, p], the heavy ones in their own labels, lost or not


def find_loss(context: Context, fold: Fold, best: Seed, ends: np.ndarray) -> Loss | None:
    """Give the first layer that loses a heavy peak near the unfolded `ends` of climbs, or None."""
    evaluator, count = context.evaluator, context.budget.afford(*thresholds.LOSS_STARTS)
    for layer in fold.layers:
        if layer.count_labels() > 1:
            points = ends[~_is_symmetric_at(evaluator, layer, ends)]
            if len(points):
                starts = _suspects(evaluator, layer, best, points, count)
                peaks, is_lost = _weighed(evaluator, layer, starts, best.widths, fold.is_periodic)
                if is_lost:
                    return Loss(layer, peaks)
        ends = layer.fold(ends, layer.locate(ends))
    return None


def _suspects(
    evaluator: Evaluator, layer: Layer, best: Seed, points: np.ndarray, count: int
) -> np.ndarray:
    """Give about `count` points: the highest, some of all kinds, and those that fold worst."""
    points = points[np.argsort(-evaluator.values(points))]
    points = points[distinct(points, best.widths)]
    values, images = evaluator.values(np.stack([points, layer.fold(points, layer.locate(points))]))
    falls = np.where(values > best.logdensity - thresholds.WELL_DEPTH, values - images, 0)
    worst = np.argsort(-falls)[: min(count // 4, np.sum(falls > thresholds.SURPRISE))]
    return np.vstack([best.point, points[: count // 2], spread(points, count // 2), points[worst]])


def starts_without(
    evaluator: Evaluator, layer: Layer, peaks: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Give starts for the peaks that a dropped layer stood for, and whether that is nearly all."""
    if layer.is_symmetry and layer.count_labels() * len(peaks) <= thresholds.MAX_CLIMBED_COPIES:
        labels = layer.all_labels()
        folded = np.repeat(layer.fold(peaks, layer.locate(peaks)), len(labels), axis=0)
        return layer.unfold(folded, np.tile(labels, (len(peaks), 1))), True
    starts = [peaks]
    for peak, label in zip(peaks, layer.locate(peaks), strict=True):
        labels = layer.neighbours(label)[: thresholds.MAX_CLIMBED_COPIES // len(peaks)]
        starts.append(layer.unfold(np.tile(layer.fold(peak, label), (len(labels), 1)), labels))
    spreads = _family_logdensities(evaluator, layer, peaks) - evaluator.values(peaks)
    is_narrow = np.all(
        spreads - layer.log_volume(layer.locate(peaks)) < thresholds.MAX_FAMILY_SPREAD
    )
    return np.vstack(starts), bool(is_narrow and not layer.is_symmetry)


def _is_symmetric_at(evaluator: Evaluator, layer: Layer, points: np.ndarray) -> np.ndarray:
    """Say whether each point is as high in the reference copy, and in one other."""
    folded, labels = layer.fold(points, layer.locate(points)), layer.switches()
    other = layer.unfold(folded, labels[np.arange(len(points)) % len(labels)])
    logdensities = evaluator.values(np.stack([points, folded, other]))
    tolerance = 1e-3 + 16 * evaluator.rounding(logdensities[0])
    return np.all(np.abs(logdensities - logdensities[0]) <= tolerance, axis=0)


def _weighed(
    evaluator: Evaluator,
    layer: Layer,
    starts: np.ndarray,
    widths: np.ndarray,
    is_periodic: np.ndarray | None,
) -> tuple[np.ndarray, bool]:
    """Give the heavy peaks that the starts lead to under any label, and whether one is lost."""
    ends = _ascended(evaluator, layer, starts, widths)
    points = ends.points[ends.is_done][np.argsort(-ends.logdensities[ends.is_done])]
    points = points[distinct(points, widths)]
    own = within_circles(widths_at(evaluator, points, widths), is_periodic)
    is_sound = ~is_coarsely_rounded(evaluator, points, own)
    if not is_sound.any():
        return points[:0], False
    points, volumes = points[is_sound], np.log(own[is_sound]).sum(axis=1)
    logdensities, labels = evaluator.values(points), layer.locate(points)
    volumes -= layer.log_volume(labels)  # as the reference copy sees them
    families = _family_logdensities(evaluator, layer, points)
    shares = families + volumes - np.max(families + volumes)
    rows = np.argsort(-shares)[: np.sum(shares > np.log(thresholds.LIGHT))]
    # Copies of the heaviest peak must not take the turns of peaks that fold to other places.
    firsts = rows[distinct(layer.fold(points[rows], labels[rows]), widths)]
    rows = np.append(firsts, rows[~np.isin(rows, firsts)])[: thresholds.MAX_WALKS]
    images, lowest = _walked_to_reference(evaluator, layer, points[rows], widths)
    masses = evaluator.values(images) + volumes[rows]
    has_left = not layer.is_symmetry and layer.blocks and layer.locate(images).any()
    if has_left or not np.isfinite(masses).all():  # the reference copy has no peak for it
        return points[rows], True
    is_light = masses - masses.max() < np.minimum(
        shares[rows] - thresholds.MAX_UNDERWEIGHT, np.log(thresholds.MATTERS)
    )
    returns = layer.unfold(images, labels[rows])
    floors = np.minimum(logdensities[rows], evaluator.values(returns))
    is_elsewhere = ~is_level(evaluator, points[rows], returns, floors - thresholds.LABEL_VALLEY)
    # Crossing block by block is slow, and is worth it only where the peaks are too many to list.
    spreads = families - logdensities - layer.log_volume(labels)
    is_listable = np.all(spreads[rows] < thresholds.MAX_FAMILY_SPREAD)
    depth = thresholds.COPY_VALLEY if is_listable else thresholds.LABEL_VALLEY
    is_cut_off = lowest < families[rows] - depth
    return points[rows], bool(np.any(is_light | is_elsewhere | is_cut_off))


def _ascended(evaluator: Evaluator, layer: Layer, starts: np.ndarray, widths: np.ndarray) -> Climb:
    """Give climbs that also change their labels, for as long as that leads uphill."""
    ends = climb(evaluator, starts, thresholds.CLIMB_STEPS, widths)
    rows = np.arange(len(starts))
    for _ in range(thresholds.MAX_ASCENTS):
        moved = np.stack([_relabelled(evaluator, layer, point) for point in ends.points[rows]])
        is_moved = np.any(moved != ends.points[rows], axis=1)
        if not is_moved.any() or evaluator.is_late:
            break
        rows = rows[is_moved]
        again = climb(evaluator, moved[is_moved], thresholds.CLIMB_STEPS, widths)
        for whole, part in zip(ends, again, strict=True):
            whole[rows] = part
    return ends


def _relabelled(evaluator: Evaluator, layer: Layer, point: np.ndarray) -> np.ndarray:
    """Give the best point that differs in one part of its label, or in all blocks that gain."""
    label = layer.locate(point)
    folded, options = layer.fold(point, label), np.vstack([label, layer.neighbours(label)])
    logdensities = _logdensities(evaluator, layer, folded, options)
    if layer.blocks:
        gains = _by_well(layer.blocks, label, logdensities)
        is_uphill = gains.max(axis=1) > logdensities[0] + thresholds.MIN_LABEL_GAIN
        joint = np.where(is_uphill, gains.argmax(axis=1), label)
        options = np.vstack([options, joint])
        logdensities = np.append(logdensities, _logdensities(evaluator, layer, folded, joint[None]))
    if logdensities.max() <= logdensities[0] + thresholds.MIN_LABEL_GAIN:
        return point
    return layer.unfold(folded, options[logdensities.argmax()])


def _logdensities(
    evaluator: Evaluator, layer: Layer, folded: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Give the log density of one folded point together with each label."""
    parts = np.array_split(
        labels, min(len(labels), 1 + len(labels) * len(folded) // _BATCH_NUMBERS)
    )
    return np.concatenate(
        [
            evaluator.values(layer.unfold(np.tile(folded, (len(own), 1)), own))
            + layer.log_volume(own)
            for own in parts
        ]
    )


def _by_well(blocks: Blocks, label: np.ndarray, logdensities: np.ndarray) -> np.ndarray:
    """Give a [blocks, wells] table of the log densities at a label and then at its neighbours."""
    table = np.where(np.isfinite(blocks.log_weights), logdensities[0], -np.inf)
    table[blocks.other_wells(label)] = logdensities[1:]
    return table


def switched_logdensities(evaluator: Evaluator, blocks: Blocks, point: np.ndarray) -> np.ndarray:
    """Give [blocks, wells]: the log density with that one block in that well."""
    label = blocks.locate(point)
    options = np.vstack([label, blocks.neighbours(label)])
    return _by_well(
        blocks, label, _logdensities(evaluator, blocks, blocks.fold(point, label), options)
    )


def _summed(table: np.ndarray, label: np.ndarray) -> float:
    """Give log Π summed over all labels, were the blocks independent given everything else."""
    logdensity = table[0, label[0]]
    if not np.isfinite(logdensity):
        return -np.inf
    return float(logdensity + np.logaddexp.reduce(table - logdensity, axis=1).sum())


def _family_logdensities(evaluator: Evaluator, layer: Layer, points: np.ndarray) -> np.ndarray:
    """Give each point's log density, summed over the labels that share its mode's mass."""
    if not layer.blocks:
        return evaluator.values(points)
    return np.array(
        [
            _summed(switched_logdensities(evaluator, layer.blocks, x), layer.locate(x))
            for x in points
        ]
    )


def _walked_to_reference(
    evaluator: Evaluator, layer: Layer, points: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each peak's image in the reference copy, and the least summed log Π on the way.

    Blocks switch in the easiest order, and the rest follow them. Components reorder in one jump.
    """
    if layer.blocks:
        points, lowest = _switched_in_turn(evaluator, layer.blocks, points, widths)
    folded = layer.fold(points, layer.locate(points))
    images = climb(evaluator, folded, thresholds.CLIMB_STEPS, widths).points
    if not layer.blocks:
        return images, np.full(len(points), np.inf)
    return images, np.minimum(lowest, _family_logdensities(evaluator, layer, images))


def _switched_in_turn(
    evaluator: Evaluator, layer: Blocks, points: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the points with all blocks in the reference wells, and the lowest family passed."""
    points, lowest = points.copy(), np.full(len(points), np.inf)
    for left in range(thresholds.MAX_WALK_STAGES, 0, -1):
        labels = layer.locate(points)
        rows = np.flatnonzero(labels.any(axis=1))
        if not len(rows) or evaluator.is_late:
            break
        for k in rows:
            table, label = switched_logdensities(evaluator, layer, points[k]), labels[k].copy()
            lowest[k] = min(lowest[k], _summed(table, label))
            away = np.flatnonzero(label)
            label[away[np.argsort(-table[away, 0])[: -(-len(away) // left)]]] = 0
            points[k] = layer.unfold(layer.fold(points[k], labels[k]), label)
        ends = climb(evaluator, points[rows], thresholds.WALK_STAGE_STEPS, widths)
        # A switch that lands far below its peak is seldom accepted, and no valley shows that.
        counts = np.sum(layer.locate(points[rows]) != labels[rows], axis=1)
        rises = ends.logdensities - evaluator.values(points[rows])
        lowest[rows[rises > thresholds.LABEL_VALLEY * np.maximum(counts, 1)]] = -np.inf
        points[rows] = ends.points
    return points, lowest
