"""The search for modes: it starts small, and doubles for as long as it finds new mass."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.blocks import (
    independent_blocks,
    switching_blocks,
    wells_for_flips,
    with_blocks,
)
from gamcmc_jax._modes.climb import Climb, climb
from gamcmc_jax._modes.gradients import check_gradients
from gamcmc_jax._modes.losses import find_loss, starts_without
from gamcmc_jax._modes.periods import repeats_of
from gamcmc_jax._modes.recombine import recombined, rival_basins
from gamcmc_jax._modes.scout import scout
from gamcmc_jax._modes.screen import screened_by_leaf, screened_by_peak
from gamcmc_jax._modes.seeds import Seed, absorb, best_seed, joined, shares_of, spread
from gamcmc_jax._modes.symmetries import find_symmetries
from gamcmc_jax._modes.wells import with_more_wells
from gamcmc_jax._modes.widths import typical_widths
from gamcmc_jax._regions.gaussian import Gaussian

# Gives about that many points of finite density, in families that each share one scale.
StartsFn = Callable[[Context, int], list[np.ndarray]]


class Sources(NamedTuple):
    samples: np.ndarray  # [any, p], the user's
    draw: StartsFn | None = None  # None keeps the search to the samples and their offspring
    num_starts: int | None = None  # the least to draw
    known: np.ndarray | None = None  # [any, p], where chains have found mass already


@dataclasses.dataclass(frozen=True, eq=False)
class SearchResult:
    seeds: list[Seed]  # folded
    fold: Fold
    climbs: list[Climb]
    num_starts: int = 0
    is_complete: bool = True
    has_unlisted: bool = False  # whether it knows of more peaks with mass than it can list
    refused_at: float = -np.inf  # the best score when blocks were last found to lose mass

    @property
    def num_climbs(self) -> int:
        return sum(len(ends.points) for ends in self.climbs)


def search(context: Context, sources: Sources) -> SearchResult:
    """Give the seeds that the sources lead to, and the structure among them."""
    found = _in_rounds(context, sources)
    is_free = np.ones(context.size, bool)
    for layer in found.fold.layers:
        is_free &= ~layer.repeating(context.size)
    repeats = repeats_of(context.evaluator, best_seed(found.seeds), np.flatnonzero(is_free))
    if repeats is None:
        return dataclasses.replace(found, has_unlisted=True)
    return follow(context, found, [repeats])


def _in_rounds(context: Context, sources: Sources) -> SearchResult:
    """Give what rounds of starts find, each twice as large as the last, until none adds mass."""
    each = context.budget.climb_cost
    families = [
        spread(sources.samples, context.budget.afford(each / 4, *thresholds.CLIMBED_SAMPLES))
    ]
    count = sources.num_starts or context.budget.afford(each, *thresholds.FIRST_STARTS)
    drawn = _drawn(context, sources.draw, count) if sources.draw else []
    pool = np.vstack(families + drawn)
    check_gradients(context.evaluator, pool)
    if sources.known is not None:
        families.append(sources.known)
    if drawn:
        broad = wide_fit(pool)
        particles = scout(context, broad, context.budget.allowance // 2, count // 2)
        families += [*drawn, particles, screened_by_leaf(context, broad)]
    found = _refolded(context, follow(context, SearchResult([], Fold(), []), families))
    found = dataclasses.replace(_evolved(context, found, pool), num_starts=sum(map(len, drawn)))

    gain, scouting = 0.0, context.budget.allowance
    # Where there are several modes, a narrow one may lie among them and have a small basin.
    has_several = _has_several(_basins(found))
    wants_more = has_several and not sources.num_starts and context.budget.care >= 1
    may_screen = True
    while sources.draw:
        wider = _wider(pool, found.seeds)
        is_well_hit = _hit_once(found.seeds) < thresholds.FEW_HIT_ONCE
        is_complete = gain < thresholds.MATTERS and is_well_hit and not wider
        is_enough = is_complete and _is_ample(found) and not wants_more
        if is_enough and may_screen:
            earlier, found = found, _with_screened(context, found, pool)
            gain, may_screen = _gain(earlier, found), False
            continue
        if is_enough or context.budget.is_spent(thresholds.SEARCH_SHARE):
            is_complete = found.is_complete and gain < thresholds.MAX_HIT_ONCE and not wider
            return dataclasses.replace(found, is_complete=is_complete and _is_ample(found))
        count, wants_more = min(2 * count, thresholds.MAX_ROUND), False
        broad = wider or wide_fit(pool)
        drawn = _drawn(context, sources.draw, count // 4)
        drawn += _drawn(context, functools.partial(_inside, broad), count)
        if wider:
            pool = wider.unwhiten(context.rng.normal(size=(thresholds.POOL_SIZE, context.size)))
        earlier = found
        found = follow(
            context, found, [*drawn, scout(context, wide_fit(pool), scouting, count // 4)]
        )
        found = _evolved(context, _refolded(context, found, earlier), pool)
        found = dataclasses.replace(found, num_starts=earlier.num_starts + sum(map(len, drawn)))
        gain = _gain(earlier, found)
        scouting = min(2 * scouting, context.budget.total // thresholds.SCOUT_PARTS)
    return found


def _with_screened(context: Context, found: SearchResult, pool: np.ndarray) -> SearchResult:
    """Give the result with whatever screening leads to, for as long as that adds heavy peaks."""
    while allowances := _screening_allowances(peaks := _only_peaks(found)):
        starts = screened_by_peak(context, found.fold, peaks.seeds, wide_fit(pool), allowances)
        earlier, found = found, follow(context, found, [starts])
        if _gain(earlier, found):
            found = _evolved(context, _refolded(context, found, earlier), pool)
        if _gain(peaks, _only_peaks(found)) < thresholds.MATTERS:
            break
    return found


def _only_peaks(found: SearchResult) -> SearchResult:
    """Give the result with no other seeds, since a funnel's body may outweigh all of its peaks."""
    return dataclasses.replace(found, seeds=[s for s in found.seeds if s.is_peak] or found.seeds)


def follow(context: Context, found: SearchResult, families: Sequence[np.ndarray]) -> SearchResult:
    """Give the result with whatever climbs from more starts lead to.

    If that shows the fold to lose mass, the result has another fold, and seeds in another order.
    """
    starts = np.vstack(families)
    numbers = np.repeat(np.arange(len(families)), list(map(len, families)))
    is_inside = np.isfinite(context.evaluator.values(starts))
    if not is_inside.any():
        return found
    ends = climb(
        context.evaluator, starts[is_inside], thresholds.CLIMB_STEPS, families=numbers[is_inside]
    )
    seeds = absorb(context, found.fold, found.seeds, ends)
    context.show_modes(int(np.sum(shares_of(seeds) > thresholds.LIGHT)))
    found = dataclasses.replace(found, seeds=seeds, climbs=[*found.climbs, ends])
    return _revised(context, found, ends)


def wide_fit(points: np.ndarray) -> Gaussian:
    """Give a diagonal Gaussian over most of the points, by quantiles, which ignore heavy tails."""
    low, middle, high = np.quantile(points, [0.05, 0.5, 0.95], axis=0)
    spreads = np.maximum(high - middle, middle - low) / 1.5
    return Gaussian.diagonal(middle, np.where(spreads > 0, spreads, 1.0))


def around(samples: np.ndarray) -> StartsFn:
    """Give a way to draw starts around the samples, for a density with no prior to draw from."""
    fit = wide_fit(samples)

    def draw(context: Context, count: int) -> list[np.ndarray]:
        # The ends of climbs in one mode have next to no spread of their own.
        scales = np.maximum(fit.scales, typical_widths(context.evaluator, samples))
        gaussians = [Gaussian.diagonal(fit.mean, times * scales) for times in thresholds.AROUND]
        return [_inside(own, context, -(-count // len(thresholds.AROUND)))[0] for own in gaussians]

    return draw


def _inside(gaussian: Gaussian, context: Context, count: int) -> list[np.ndarray]:
    points = gaussian.unwhiten(context.rng.normal(size=(count, context.size)))
    return [points[np.isfinite(context.evaluator.values(points))]]


def _drawn(context: Context, draw: StartsFn, count: int) -> list[np.ndarray]:
    """Give starts. In an adaptive solver the lowest are far the slowest, and are left out."""
    if not context.evaluator.is_adaptive:
        return draw(context, count)
    families = draw(context, 2 * count)
    return [x[np.argsort(-context.evaluator.values(x))[: -(-len(x) // 2)]] for x in families]


def _refolded(
    context: Context, found: SearchResult, earlier: SearchResult | None = None
) -> SearchResult:
    """Give the result sorted by any symmetries at a new best seed, and by any blocks."""
    best = best_seed(found.seeds)
    if not found.fold.layers and (
        earlier is None or best.score > best_seed(earlier.seeds).score + thresholds.NEW_BEST
    ):
        is_crowded = np.sum(shares_of(found.seeds) > thresholds.LIGHT) >= thresholds.MANY_REGIONS
        symmetries = find_symmetries(context, best, bool(is_crowded))
        found = _with_fold(context, found, wells_for_flips(context, symmetries, found.seeds))
    if best_seed(found.seeds).score > found.refused_at + thresholds.NEW_BEST:
        fold = with_blocks(context, found.fold, found.seeds, switching_blocks)
        fold = fold or with_blocks(context, found.fold, found.seeds, independent_blocks)
        found = _with_fold(context, found, fold) if fold else found
    return found


def _with_fold(context: Context, found: SearchResult, fold: Fold) -> SearchResult:
    if not fold.layers:
        return found
    ends = joined(found.climbs)
    seeds = absorb(context, fold, [], ends)
    has_unlisted = found.has_unlisted and fold.layers[-1].is_symmetry
    folded = dataclasses.replace(found, fold=fold, seeds=seeds, has_unlisted=has_unlisted)
    return _revised(context, folded, ends)


def _revised(context: Context, found: SearchResult, ends: Climb) -> SearchResult:
    """Give the result with any wells that these ends show, and no layer that would lose them."""
    fold = with_more_wells(context, found.fold, best_seed(found.seeds), ends.points[ends.is_done])
    if fold is found.fold:
        return _without_losses(context, found, ends)
    return _with_fold(context, found, fold)


def _without_losses(context: Context, found: SearchResult, ends: Climb) -> SearchResult:
    """Give the result sorted without any layer that loses mass near these ends."""
    best = best_seed(found.seeds)
    loss = find_loss(context, found.fold, best, ends.points[ends.is_done])
    if loss is None:
        return found
    # Wells were found among peaks that the other layers had folded, and so go with any of those.
    fold = Fold(tuple(own for own in found.fold.symmetries.layers if own is not loss.layer))
    evaluator, peaks = context.evaluator, loss.peaks
    if loss.layer.is_symmetry:
        shares = shares_of(found.seeds)
        peaks = np.vstack(
            [peaks, *(found.seeds[k].point for k in np.flatnonzero(shares > thresholds.LIGHT))]
        )
    is_first_refusal = not loss.layer.is_symmetry and np.isinf(found.refused_at)
    starts, is_listed = starts_without(evaluator, loss.layer, peaks)
    starts = starts[np.isfinite(evaluator.values(starts))]
    climbs = [*found.climbs, climb(evaluator, starts, thresholds.CLIMB_STEPS)]
    ends = joined(climbs)
    found = dataclasses.replace(
        found,
        fold=fold,
        seeds=absorb(context, fold, [], ends),
        climbs=climbs,
        has_unlisted=not is_listed,
        refused_at=found.refused_at if loss.layer.is_symmetry else best.score,
    )
    found = _without_losses(context, found, ends)
    if not is_first_refusal:
        return found
    # A few coordinates of a joint mode may have passed for blocks, beside others that are real.
    for choose in (functools.partial(switching_blocks, is_strict=True), independent_blocks):
        if fewer := with_blocks(context, found.fold, found.seeds, choose):
            found = _with_fold(context, found, fewer)
            if len(found.fold.layers) > len(found.fold.symmetries.layers):
                break
    return found


def _evolved(context: Context, found: SearchResult, pool: np.ndarray) -> SearchResult:
    """Give the result after recombining its peaks, for as long as that finds mass."""
    idle, gain = 0, 0.0
    while (count := sum(seed.is_peak for seed in found.seeds)) > 1:
        patience = min(count // thresholds.PEAKS_PER_IDLE, thresholds.MAX_IDLE)
        if idle > patience or context.budget.is_spent(thresholds.SEARCH_SHARE):
            break
        earlier = found
        rivals = rival_basins(context, found.seeds, pool)[idle // thresholds.IDLE_PER_RIVAL :][:1]
        offspring = np.vstack([recombined(context, own, pool) for own in (found.seeds, *rivals)])
        found = _refolded(context, follow(context, found, [offspring]), earlier)
        gain = _gain(earlier, found)
        idle = idle + 1 if gain < thresholds.LIGHT else 0
    return dataclasses.replace(found, is_complete=count <= 1 or gain < thresholds.MATTERS)


def _gain(earlier: SearchResult, found: SearchResult) -> float:
    """Give the share of the mass that is in new peaks."""
    if found.fold is not earlier.fold:
        return 1.0
    is_new = [seed.is_peak and k >= len(earlier.seeds) for k, seed in enumerate(found.seeds)]
    return float(shares_of(found.seeds) @ is_new)


def _hit_once(seeds: Sequence[Seed]) -> float:
    """Give the share of the mass that is in peaks which only one climb reached."""
    return float(shares_of(seeds) @ [seed.is_peak and seed.hits <= 1 for seed in seeds])


def _is_ample(found: SearchResult) -> bool:
    """Say whether there were enough starts. Offspring hit known peaks, and show no others."""
    return found.num_starts >= thresholds.STARTS_PER_PEAK * len(_heavy_peaks(found.seeds))


def _has_several(basins: list[list[int]]) -> bool:
    """Say whether there are several heavy peaks, or wells in a block."""
    return any(len(hits) > 1 for hits in basins)


def _screening_allowances(found: SearchResult) -> float:
    """Give what to spend on screening: nothing for a lone peak, and most beside a small basin.

    Where few climbs led to some heavy peak or well, another may have had none.
    """
    several, unequal = thresholds.SCREEN_ALLOWANCES
    heavy, *wells = basins = _basins(found)
    most = max(seed.hits for seed in found.seeds)
    if min(heavy, default=np.inf) < thresholds.SMALL_BASIN * most or any(
        min(hits) < thresholds.SMALL_BASIN * max(hits) for hits in wells
    ):
        return unequal
    return several if _has_several(basins) else 0


def _basins(found: SearchResult) -> list[list[int]]:
    """Give the climbs that led to each heavy peak; and then to the wells of each block.

    A block of one coordinate is left out, since a scan along it finds its wells.
    """
    basins = [[seed.hits for seed in _heavy_peaks(found.seeds)]]
    if blocks := found.fold.wells:
        labels = found.fold.split(joined(found.climbs).points)[1][-1]
        for block in np.flatnonzero(blocks.sizes > 1):
            basins.append(np.bincount(labels[:, block], minlength=blocks.num_wells[block]).tolist())
    return basins


def _heavy_peaks(seeds: Sequence[Seed]) -> list[Seed]:
    """Give the peaks that matter."""
    heavy = itertools.compress(seeds, shares_of(seeds) > thresholds.MATTERS)
    return [seed for seed in heavy if seed.is_peak]


def _wider(pool: np.ndarray, seeds: Sequence[Seed]) -> Gaussian | None:
    """Give a Gaussian that takes in the peaks, if any that matter lie outside the starts."""
    fit, peaks = wide_fit(pool), [seed.point for seed in _heavy_peaks(seeds)]
    offsets = np.abs(np.reshape(peaks, (-1, pool.shape[1])) - fit.mean)
    if not np.any(offsets > thresholds.OUTSIDE_STARTS * fit.scales):
        return None
    # A few peaks say little of each coordinate, so all widen with the typical one.
    ratios = offsets / fit.scales
    factors = np.maximum(np.sqrt(np.mean(ratios**2, axis=0)), np.median(ratios))
    factors = np.maximum(thresholds.WIDENING * factors, ratios.max(axis=0) / 2)
    return Gaussian.diagonal(fit.mean, fit.scales * np.maximum(factors, 1))
