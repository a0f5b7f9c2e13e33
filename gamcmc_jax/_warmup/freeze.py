"""From a finished race to what the run keeps of it."""

from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._kernels.sampler import Moves, Region, Sampler
from gamcmc_jax._modes.search import SearchResult
from gamcmc_jax._modes.seeds import best_seed, distinct, spread
from gamcmc_jax._warmup.admit import waiting
from gamcmc_jax._warmup.modes import find_ties, group_modes
from gamcmc_jax._warmup.plan import Plan, group_size_for
from gamcmc_jax._warmup.report import Search, WarmupReport
from gamcmc_jax._warmup.state import (
    Candidate,
    Race,
    log_shares,
    log_total,
    mixture_of,
    weighted_quantile,
)


def freeze(
    context: Context, race: Race, candidates: Sequence[Candidate], capacity: int, plan: Plan
) -> tuple[Sampler, WarmupReport]:
    """Give a sampler of these regions with local moves alone, and the report on them."""
    evaluator, shares, size = context.evaluator, log_shares(candidates), context.size
    modes = group_modes(evaluator, candidates)
    num_steps = weighted_quantile(
        [candidate.num_steps for candidate in candidates], shares, thresholds.LENGTH_QUANTILE
    )
    weights, hits = np.bincount(modes, np.exp(shares)), _hits(race, candidates, modes)
    found = race.found
    # With no budget left, the race could not look for the neighbours of what it found by luck.
    most = thresholds.FEW_HIT_ONCE if context.budget.is_spent() else thresholds.MAX_HIT_ONCE
    is_thin = found.num_starts and weights @ (hits <= 1) > most
    is_complete = found.is_complete and not (is_thin or found.has_unlisted)
    left_out = [found.seeds[k].score + race.excess for k in waiting(race, size)]
    is_crowded = np.logaddexp.reduce(left_out) > log_total(candidates) + np.log(thresholds.LIGHT)
    # No Gaussian fits a fringe, so its bound would be too loose to say anything.
    is_fringe = list(map(Candidate.is_fringe, candidates, shares))
    bounds = np.where(is_fringe, shares, log_shares(candidates, "upper"))
    sampler = Sampler(
        regions=[Region(c.gaussian, shares[k], c.step_size) for k, c in enumerate(candidates)],
        capacity=_padded(capacity, size),
        moves=Moves(int(np.clip(np.round(num_steps), 2, thresholds.MAX_LEAPFROG_STEPS))),
        thinning=1,
        fold=found.fold,
        group_size=group_size_for(evaluator, plan),
        coordinates=evaluator.density.coordinates,
    )
    return sampler, WarmupReport(
        best_points=np.stack([candidate.draws.best_point for candidate in candidates]),
        modes=modes,
        mode_bounds=np.minimum(np.bincount(modes, np.exp(bounds)), 1),
        is_rising=any(map(_is_rising, candidates, shares)),
        num_ignored=race.num_pooled + (len(left_out) if is_crowded else 0),
        ties=find_ties(evaluator, found.fold, candidates, modes),
        hits=hits,
        peaks=_peaks(found),
        search=Search(found.num_starts, found.num_climbs, bool(is_complete)),
    )


def _peaks(found: SearchResult) -> np.ndarray:
    """Give the seeds that are peaks, and for the audit, where climbs ended before folding."""
    seeds = sorted((seed for seed in found.seeds if seed.is_peak), key=lambda seed: -seed.score)
    peaks = np.reshape(
        [seed.point for seed in seeds[: thresholds.MAX_KEPT_PEAKS]], (-1, len(found.seeds[0].point))
    )
    if not found.climbs:
        return peaks
    ends = np.vstack([own.points[own.is_done] for own in found.climbs])
    logdensities = np.concatenate([own.logdensities[own.is_done] for own in found.climbs])
    points = np.vstack([peaks, ends[np.argsort(-logdensities)]])
    rows = distinct(points, best_seed(found.seeds).widths)
    ends = points[rows[rows >= len(peaks)]]
    half = thresholds.MAX_KEPT_ENDS // 2
    return np.vstack([peaks, ends[:half], spread(ends[half:], half)])


def _hits(race: Race, candidates: Sequence[Candidate], modes: np.ndarray) -> np.ndarray:
    """Give, for each mode, the number of climbs whose seeds lie within reach of it."""
    seeds = [seed for seed in race.found.seeds if not seed.is_neck]
    points, counts = np.stack([seed.point for seed in seeds]), np.array([s.hits for s in seeds])
    terms = mixture_of(candidates).stack.logdensities(points)
    owners = terms.argmax(axis=1)
    distances = [
        candidates[k].gaussian.distances(point) for k, point in zip(owners, points, strict=True)
    ]
    is_near = np.array(distances) < thresholds.hit_distance(points.shape[1])
    # A climb that crosses a body and ends on a peak counts for both seeds.
    is_peak = np.array([seed.is_peak for seed in seeds])
    tallies = [
        np.bincount(modes[owners], counts * is_near * kind, modes.max() + 1)
        for kind in (is_peak, ~is_peak)
    ]
    hits = np.max(tallies, axis=0)
    # A peak may stand far from the mass to which it leads.
    for mode, candidate in zip(modes, candidates, strict=True):
        hits[mode] = max(hits[mode], candidate.seed.hits if candidate.seed else 0)
    return hits.astype(np.int64)


def _is_rising(candidate: Candidate, log_share: float) -> bool:
    """Say whether a candidate that matters was still moving toward more mass."""
    is_long = candidate.trend.streak >= max(1, min(candidate.level, thresholds.LONG_RISE))
    return bool(
        is_long
        and candidate.log_share_bound > np.log(thresholds.LIGHT)
        and not candidate.is_fringe(log_share)
    )


def _padded(count: int, size: int) -> int:
    """Give the count of regions after padding, which lets runs on new data share a program."""
    if count == 1 or size > thresholds.MAX_PADDED_SIZE:
        return count
    return max(4, 1 << (count - 1).bit_length())
