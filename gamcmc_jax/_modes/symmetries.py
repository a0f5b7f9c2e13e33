"""Finding a density's periods, sign flips and relabellings, by trying them at its best peak.

A flip or relabelling is used only if it leads to another mode, and while `losses` finds that it
loses none.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._folds.blocks import NO_BLOCK, Blocks
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._folds.layer import Layer
from gamcmc_jax._folds.permutations import Member, Permutations, ranks_of, reorder
from gamcmc_jax._modes.gradients import slopes_at
from gamcmc_jax._modes.guesses import axis_lengths, guess_members
from gamcmc_jax._modes.paths import is_level, is_on_ridge
from gamcmc_jax._modes.periods import periodic_coordinates, periods_around
from gamcmc_jax._modes.seeds import Seed, within_circles
from gamcmc_jax._modes.widths import points_near, values_along
from gamcmc_jax._regions.angles import wrapped


def find_symmetries(context: Context, seed: Seed, is_crowded: bool) -> Fold:
    """Give the fold of the symmetries at a seed. If `is_crowded`, copies need no deep valley."""
    evaluator = context.evaluator
    is_periodic = periodic_coordinates(evaluator, seed, context.rng)
    peak = wrapped(seed.point, is_periodic)
    if is_periodic.any():
        widths = within_circles(seed.widths, is_periodic)
        seed = dataclasses.replace(
            seed, point=peak, logdensity=float(evaluator.values(peak)), widths=widths
        )
    # Off the peak, where no coordinate is zero and no two are equal.
    nearby = points_near(evaluator, context.rng, peak, seed.widths)
    if not len(nearby):
        return Fold()
    flips = _sign_flips(evaluator, nearby, seed, is_crowded)
    # The two sides of an angle meet twice, and a flip's wall stands at only one of those places.
    flips = flips[~np.any(flips & is_periodic, axis=1)]
    if flips.sum() < thresholds.MIN_FLIPPED:
        flips = flips[:0]
    orders = list(_relabellings(evaluator, seed, flips.any(axis=0), is_periodic, is_crowded))
    layers: list[Layer] = [*orders]
    if len(flips):
        layers.append(_mirrored(flips, peak, seed.widths))
    if is_periodic.any():
        # Components that trade places must share a period, whose ends are far from them all.
        turned = [
            layer.unfold(peak, np.roll(layer.reference, shift))
            for layer in orders
            for shift in layer.reference
        ]
        layers.insert(0, periods_around(is_periodic, np.stack([peak, *turned])))
    return Fold(tuple(layers))


def _is_unchanged(evaluator: Evaluator, logdensities: np.ndarray, moved: np.ndarray) -> np.ndarray:
    gaps = np.abs(moved - logdensities)
    return gaps <= 32 * evaluator.rounding(np.abs(logdensities) + evaluator.layout.size) + 1e-6


def _can_flip(evaluator: Evaluator, points: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Say, for each mask, whether negating its coordinates keeps log Π at all points."""
    rows = np.arange(len(masks))
    for point, logdensity in zip(points, evaluator.values(points), strict=True):
        flipped = evaluator.values(np.where(masks[rows], -point, point))
        rows = rows[_is_unchanged(evaluator, logdensity, flipped)]
    return np.isin(np.arange(len(masks)), rows)


def _even_coordinates(evaluator: Evaluator, points: np.ndarray, seed: Seed) -> np.ndarray:
    """Give the axes whose sign alone can change, of those where that would move the peak."""
    axes = np.flatnonzero(2 * np.abs(seed.point) > thresholds.MIN_FLIP_SHIFT * seed.widths)
    if evaluator.has_gradient and len(axes) > thresholds.FEW_AXES:
        axes = axes[_has_odd_slope(evaluator, points[0], seed.widths, axes)]
    for point, logdensity in zip(points, evaluator.values(points), strict=True):
        axes = axes[
            _is_unchanged(evaluator, logdensity, values_along(evaluator, point, axes, -point[axes]))
        ]
    return axes


def _has_odd_slope(
    evaluator: Evaluator, point: np.ndarray, widths: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Say, for each axis, whether the slopes either side of zero cancel, as if log Π were even.

    They do so whatever the other coordinates are, so one gradient speaks for many axes.
    """
    groups = np.arange(len(axes)) % thresholds.SLOPE_GROUPS
    probes = np.tile(point, (2, thresholds.SLOPE_GROUPS, 1))
    probes[:, groups, axes] = np.outer([1e-6, -1e-6], widths[axes])
    slopes = evaluator.values_and_gradients(probes)[1][:, groups, axes] * widths[axes]
    return np.abs(slopes.sum(axis=0)) <= 1e-2 * (1 + np.abs(slopes[0]))


def _sign_flips(
    evaluator: Evaluator, points: np.ndarray, seed: Seed, is_crowded: bool
) -> np.ndarray:
    """Give [flips, p] disjoint sets of coordinates whose signs can change together."""
    layout, peak = evaluator.layout, seed.point
    families = [_even_coordinates(evaluator, points, seed)[:, None] == np.arange(len(peak))]
    for length in axis_lengths(layout):
        # One slice of each of some leaves. The first slices show which leaves those are.
        guesses = list(guess_members(layout, length, for_flips=True))
        firsts = np.reshape([_slices(layout, guess, 0) for guess in guesses], (-1, len(peak)))
        for k in np.flatnonzero(_can_flip(evaluator, points, firsts)):
            slices = np.stack([_slices(layout, guesses[k], at) for at in range(length)])
            families.append(slices[_can_flip(evaluator, points, slices)])
    masks, kinds = np.vstack(families), np.repeat(range(len(families)), list(map(len, families)))
    images = np.where(masks, -peak, peak)
    is_used = _has_valley(evaluator, seed, images)
    if is_crowded:  # a unit that is idle at this peak is at work in others
        is_shifted = (
            np.linalg.norm((images - peak) / seed.widths, axis=1) > thresholds.MIN_FLIP_SHIFT
        )
        is_used |= np.isin(kinds, kinds[is_shifted]) & (masks.sum(axis=1) > 1)
    masks = masks[is_used]
    flips, is_taken = [], np.zeros(len(peak), bool)
    for mask in masks[np.argsort(masks.sum(axis=1), kind="stable")]:
        if not np.any(mask & is_taken):
            flips.append(mask)
            is_taken |= mask
    return np.reshape(flips, (-1, len(peak))).astype(bool)


def _has_valley(evaluator: Evaluator, peak: Seed, ends: np.ndarray) -> np.ndarray:
    floors = np.minimum(evaluator.values(ends), peak.logdensity) - thresholds.COPY_VALLEY
    is_parted = ~is_level(evaluator, ends, peak.point, floors)
    starts = np.tile(peak.point, (is_parted.sum(), 1))
    is_parted[is_parted] = ~is_on_ridge(
        evaluator, starts, ends[is_parted], floors[is_parted], peak.widths
    )
    return is_parted


def _are_near_copies(evaluator: Evaluator, peak: Seed, points: np.ndarray) -> bool:
    """Say whether they are nearly as high as the peak, and near peaks of their own."""
    logdensities, slopes = slopes_at(evaluator, points, peak.widths)
    is_near = np.abs(logdensities - peak.logdensity) < thresholds.NEAR_SYMMETRY
    if not (peak.is_peak and is_near.all()):
        return False
    # The widths belong to other components, so judge by the gain along each slope.
    gains = evaluator.values(points + 0.5 * slopes * peak.widths) - logdensities
    return bool(np.all(gains < 1))


def _are_independent(
    evaluator: Evaluator, layer: Permutations, peak: np.ndarray, widths: np.ndarray
) -> bool:
    """Say whether any component can take its neighbour's values and stay at a peak."""
    slots = layer.slots
    takers, givers = np.append(slots[1:], slots[:-1]), np.append(slots[:-1], slots[1:])
    orders = np.where(np.arange(len(slots)) == takers[:, None], givers[:, None], range(len(slots)))
    points, shifted = (
        reorder(layer.members, np.tile(at, (len(orders), 1)), orders)
        for at in (peak, peak + widths)
    )
    logdensities, slopes = slopes_at(
        evaluator, points, np.maximum(np.abs(shifted - points), widths / 10)
    )
    return bool(
        np.all(np.isfinite(logdensities) & (np.sum(slopes**2, axis=1) < thresholds.NEAR_PEAK))
    )


def _mirrored(flips: np.ndarray, peak: np.ndarray, widths: np.ndarray) -> Blocks:
    is_member, signs = flips.any(axis=0), np.array([[1], [-1]])
    return Blocks(
        owners=np.where(is_member, flips.argmax(axis=0), NO_BLOCK).astype(np.int32),
        centres=np.where(is_member, signs * peak, 0),
        scales=np.where(is_member, signs * widths, 1),
        log_weights=np.full((len(flips), 2), -np.log(2)),
        is_symmetry=True,
    )


def _relabellings(
    evaluator: Evaluator,
    seed: Seed,
    can_flip: np.ndarray,
    is_periodic: np.ndarray,
    is_crowded: bool,
) -> Iterator[Permutations]:
    """Yield a layer for each set of components whose relabelling leads to another mode."""
    peak, is_taken = seed.point, np.zeros(len(seed.point), bool)
    for length in axis_lengths(evaluator.layout):
        guesses = [
            guess
            for guess in guess_members(evaluator.layout, length, for_flips=False)
            if not any(is_taken[member.start : member.stop].any() for member in guess)
            and all(_keeps_angles(member, is_periodic) for member in guess)
        ]
        # A turn of all components rules out most guesses with one evaluation each.
        turned = [reorder(guess, peak, np.roll(np.arange(length), 1)) for guess in guesses]
        gaps = np.abs(evaluator.values(np.reshape(turned, (-1, len(peak)))) - seed.logdensity)
        for k in np.argsort(gaps, kind="stable")[: thresholds.TRIED_GUESSES]:
            if gaps[k] > thresholds.NEAR_SYMMETRY * (length - 1):
                break
            layer = _ordered(guesses[k], length, peak, seed.widths, can_flip)
            if layer is None or _are_independent(evaluator, layer, peak, seed.widths):
                continue
            swapped = layer.unfold(np.tile(peak, (length - 1, 1)), layer.switches())
            is_exact = bool(
                _is_unchanged(evaluator, np.array(seed.logdensity), evaluator.values(swapped)).all()
            )
            if not (is_exact or _are_near_copies(evaluator, seed, swapped)):
                continue
            parted = _has_valley(evaluator, seed, swapped).mean()
            if parted >= thresholds.MIN_PARTED or (is_exact and (parted or is_crowded)):
                for member in guesses[k]:
                    is_taken[member.start : member.stop] = True
                yield dataclasses.replace(layer, is_exact=is_exact)
            # The remaining guesses would be this one less some of its leaves.
            break


def _keeps_angles(member: Member, is_periodic: np.ndarray) -> bool:
    """Say whether reordering it exchanges angles only with angles."""
    own = is_periodic[member.start : member.stop].reshape(member.shape)
    if member.is_simplex:
        return not own.any()
    return bool(np.all(own.any(axis=member.axes) == own.all(axis=member.axes)))


def _ordered(
    members: tuple[Member, ...],
    length: int,
    peak: np.ndarray,
    widths: np.ndarray,
    can_flip: np.ndarray,
) -> Permutations | None:
    """Give a layer ordered by the K numbers that best tell the components apart, if any do."""
    options = []
    for number, member in enumerate(members):
        if member.is_simplex:
            continue
        values = member.values(peak)
        spreads = widths[member.start : member.stop].reshape(member.shape)
        index = np.moveaxis(np.arange(values.size).reshape(values.shape), member.axes[0], 0)
        if len(member.axes) == 2:
            index = np.moveaxis(np.diagonal(index, 0, 0, member.axes[1]), -1, 0)
        is_unsigned = bool(can_flip[member.start : member.stop].any())
        for keys in index.reshape(length, -1).T:
            own = np.abs(values.ravel()[keys]) if is_unsigned else values.ravel()[keys]
            slots = np.argsort(ranks_of(own)).astype(np.int32)
            sorted_spreads = spreads.ravel()[keys][slots]
            gaps = np.diff(own[slots]) / np.hypot(sorted_spreads[1:], sorted_spreads[:-1])
            layer = Permutations(keys.astype(np.int32), slots, members, number, is_unsigned)
            if gaps.max() > 1:
                options.append((np.log(np.minimum(gaps, 20) + 0.3).sum(), layer))
    return max(options, key=lambda option: option[0])[1] if options else None


def _slices(layout: Layout, members: tuple[Member, ...], index: int) -> np.ndarray:
    mask = np.zeros(layout.size, bool)
    for member in members:
        leaf = mask[member.start : member.stop].reshape(member.shape)
        np.moveaxis(leaf, member.axes[0], 0)[index] = True
    return mask
