"""Propose: whatever lies at points where Π far exceeds what the regions predict."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.paths import is_level
from gamcmc_jax._modes.search import follow
from gamcmc_jax._modes.seeds import Seed, covers
from gamcmc_jax._regions.angles import wrapped
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._warmup.admit import admit_seeds
from gamcmc_jax._warmup.state import Candidate, Race, log_shares, predicted

_BLOCK = 2048


def follow_surprises(context: Context, race: Race) -> Race:
    """Give the race with candidates for any surprise among the samples, draws and probes."""
    turns = race.count_turns(follow_surprises)
    if race.num_probed == len(race.admitted) or turns >= thresholds.MAX_SURPRISE_TURNS:
        return race
    evaluator, fold, candidates = context.evaluator, race.found.fold, race.candidates
    samples = race.samples[:: 1 + len(race.samples) // context.budget.allowance]
    given = fold.fold(np.vstack([samples, *race.leads, evaluator.best_point]))
    pools = [(given, evaluator.values(given)), *_best_probes(context, fold, candidates)]
    pools += [(candidate.draws.points, candidate.draws.logdensities) for candidate in candidates]
    return with_peaks_from(context, race, *map(np.concatenate, zip(*pools, strict=True)))


def with_peaks_from(
    context: Context, race: Race, points: np.ndarray, logdensities: np.ndarray
) -> Race:
    """Give the race with candidates for what the surprises among these points climb to."""
    evaluator, fold, candidates = context.evaluator, race.found.fold, race.candidates
    starts = surprising(
        context,
        points,
        logdensities,
        functools.partial(predicted, candidates),
        [candidate.gaussian for candidate in candidates],
    )
    found = follow(context, race.found, [starts])
    if found.fold is not fold:  # the candidates were of another space
        return admit_seeds(context, Race(found, race.samples))
    # Climbs from the tails of a funnel end anywhere, and say nothing new.
    has_funnel = evaluator.density.coordinates or any(seed.is_funnel for seed in found.seeds)
    admitted = race.admitted | {
        k
        for k, seed in list(enumerate(found.seeds))[len(race.found.seeds) :]
        if (has_funnel and not seed.is_peak) or _is_reached(context, seed, candidates)
    }
    race = dataclasses.replace(race, found=found, admitted=admitted, num_probed=len(admitted))
    return admit_seeds(context, race)


def _is_reached(context: Context, seed: Seed, candidates: Sequence[Candidate]) -> bool:
    """Say whether the nearest region's chains reach the seed: it is as wide, with no valley."""
    gaussian = min((c.gaussian for c in candidates), key=lambda own: own.distances(seed.point))
    centre = seed.point + wrapped(gaussian.mean - seed.point, gaussian.is_periodic)
    logdensity = context.evaluator.values(centre[None])[0]
    region = Seed.at(centre, logdensity, 1 / gaussian.stiffnesses())
    return bool(np.isfinite(logdensity) and covers(context.evaluator, region, seed))


def surprising(
    context: Context,
    points: np.ndarray,
    logdensities: np.ndarray,
    predicted_fn: Callable[[np.ndarray], np.ndarray],
    gaussians: Sequence[Gaussian],
) -> np.ndarray:
    """Give the few points most worth a climb: above their region's centre, or beyond a valley."""
    evaluator, count = context.evaluator, context.budget.afford(*thresholds.CLIMBED_SURPRISES)
    centres = np.stack([gaussian.mean for gaussian in gaussians])
    rows = np.argsort(-logdensities)[: max(2048, int(2e8 / centres.size / context.size))]
    rows = rows[np.isfinite(logdensities[rows])]
    rows = rows[logdensities[rows] > predicted_fn(points[rows]) + thresholds.SURPRISE]
    rows = rows[np.sort(np.unique(logdensities[rows], return_index=True)[1])]
    rows = _thinned(rows, thresholds.TESTED_SURPRISES * count)
    owners = np.argmin([gaussian.distances(points[rows]) for gaussian in gaussians], axis=0)
    floors = evaluator.values(centres)[owners]
    is_above = logdensities[rows] > floors + thresholds.SURPRISE
    ends = points[rows] + wrapped(centres[owners] - points[rows], gaussians[0].is_periodic)
    is_parted = ~is_level(evaluator, points[rows], ends, np.minimum(logdensities[rows], floors))
    return points[_thinned(rows[is_above | is_parted], count)]


def _thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """Give the first rows, and some from all the way down, where a broad or far mode would be."""
    if len(rows) <= count:
        return rows
    places = [
        spaced(1, len(rows), count // 2).astype(int) for spaced in (np.geomspace, np.linspace)
    ]
    return rows[np.union1d(*places) - 1]


def count_probes(context: Context) -> int:
    """Give the probes for one look. They find less, the more dimensions there are."""
    size, seconds = context.size, context.evaluator.seconds
    each = (1 + thresholds.PROBE_SECONDS * size / seconds) * (1 + size / 20)
    return context.budget.afford(each, *thresholds.PROBES)


def _best_probes(
    context: Context, fold: Fold, candidates: Sequence[Candidate]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield draws from widened regions that are high for their distance, with their log Π."""
    rng, evaluator, size = context.rng, context.evaluator, context.size
    total, weights = count_probes(context), np.exp(log_shares(candidates) / 2)
    block = min(max(_BLOCK, evaluator.wide_batch), -(-total // len(thresholds.PROBE_WIDENINGS)))
    widenings = itertools.cycle(
        w
        for w in thresholds.PROBE_WIDENINGS
        if w < thresholds.NEAR_WIDENING or not evaluator.is_adaptive
    )
    for widening in itertools.islice(widenings, total // block):
        counts = rng.multinomial(block, weights / weights.sum())
        whitened = widening * rng.normal(size=(block, size))
        parts = zip(candidates, np.split(whitened, np.cumsum(counts)), strict=False)
        points = np.vstack([candidate.gaussian.unwhiten(own) for candidate, own in parts])
        tops = [c.mass.estimate + c.gaussian.logdensities(c.gaussian.mean) for c in candidates]
        expected = np.repeat(tops, counts) - np.einsum("ni,ni->n", whitened, whitened) / 2
        logdensities = evaluator.values(points)
        rows = np.flatnonzero(logdensities > expected + thresholds.SURPRISE)
        rows = rows[np.argsort(-logdensities[rows])[: thresholds.KEPT_PROBES]]
        # A probe in another copy is no surprise.
        rows = rows[fold.contains(points[rows])]
        yield points[rows], logdensities[rows]
