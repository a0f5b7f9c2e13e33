"""Carrying the sources of a search, or a race that has begun, into new coordinates."""

import dataclasses

import numpy as np

from gamcmc_jax._base.context import Context
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._modes.climb import Climb
from gamcmc_jax._modes.search import Sources
from gamcmc_jax._modes.seeds import Seed, joined
from gamcmc_jax._modes.widths import widths_at
from gamcmc_jax._warmup.free_chains import Chains, carried
from gamcmc_jax._warmup.necks import lifted_necks
from gamcmc_jax._warmup.state import Candidate, Race, Trend


def carried_sources(sources: Sources, plain: Context, chains: Chains) -> Sources:
    """Give the sources in the coordinates of the chains, which have found a mode themselves."""
    evaluator = chains.context.evaluator

    def draw(_: Context, count: int) -> list[np.ndarray]:
        assert sources.draw is not None
        plain.evaluator.stage = evaluator.stage
        return [_starts_from(points, chains) for points in sources.draw(plain, count)]

    samples = _finite(carried(sources.samples, plain, chains.context))
    return Sources(samples, draw if sources.draw else None, sources.num_starts, chains.centre[None])


def _starts_from(original: np.ndarray, chains: Chains) -> np.ndarray:
    """Give starts in z that are about as widely spread as these points of θ.

    Each is mapped as if its scales were the chains' own. Under a random, tiny scale its z would be
    so large that rounding stopped every climb.
    """
    density = chains.context.evaluator.density
    if density.coordinates is None:
        return original
    is_mapped = density.coordinates.is_rescaled(density.layout)
    typical = np.where(is_mapped, original, density.to_original(chains.centre)[0])
    return _finite(np.where(is_mapped, density.from_original(typical), original))


def compressed_race(race: Race, compression: Compression) -> Race:
    """Give a new race among the same seeds, in coordinates whose tails are compressed."""

    def carried_seed(seed: Seed) -> Seed:
        point = compression.inverse(seed.point)
        return dataclasses.replace(
            seed,
            point=point,
            logdensity=seed.logdensity + compression.forward(point)[1],
            widths=seed.widths / compression.slopes(point),
            starts=compression.inverse(seed.starts),
        )

    def carried_ends(ends: Climb) -> Climb:
        points = compression.inverse(ends.points)
        logdensities = ends.logdensities + compression.forward(points)[1]
        return Climb(points, logdensities, ends.is_done, compression.inverse(ends.paths))

    found = race.found
    seeds, climbs = list(map(carried_seed, found.seeds)), list(map(carried_ends, found.climbs))
    found = dataclasses.replace(found, seeds=seeds, climbs=climbs)
    return Race(found, compression.inverse(race.samples))


def carried_race(race: Race, old: Context, successors: list[Chains]) -> Race:
    """Give the race in the coordinates of `successors`, which stand for its candidates.

    The search is not made again, since a fitted map holds only near the mass.
    """
    context, found = successors[0].context, race.found
    evaluator, fold = context.evaluator, found.fold
    seeds, candidates = [], []
    for chains in successors:
        own = chains.candidate
        widths, starts = 1 / own.gaussian.stiffnesses(), fold.fold(own.starts)
        centre, hits = fold.fold(own.gaussian.mean[None]), own.seed.hits if own.seed else 0
        seeds.append(
            Seed(centre[0], evaluator.values(centre)[0], widths, True, False, hits, starts)
        )
        fresh = dataclasses.replace(Candidate.of(seeds[-1], fold), trend=Trend())
        candidates.append(fresh if fold.layers else chains.lend_fit(fresh))
    # The bodies and necks of the funnel are no seeds now, but a peak may yet hold mass.
    raced = [candidate.seed for candidate in race.candidates]
    others = [k for k, seed in enumerate(found.seeds) if seed.is_peak and seed not in raced]
    points = carried(
        np.reshape([found.seeds[k].point for k in others], (-1, old.size)), old, context
    )
    admitted = set(range(len(seeds)))
    for k, point, value in zip(others, points, evaluator.values(points), strict=True):
        if np.isfinite(value):
            if k in race.admitted:
                admitted.add(len(seeds))
            widths = widths_at(evaluator, point[None], seeds[0].widths)[0]
            seeds.append(Seed(point, value, widths, True, False, found.seeds[k].hits, point[None]))
    climbs = [_carried_ends(joined(found.climbs), old, successors[0])] if found.climbs else []
    return Race(
        dataclasses.replace(found, seeds=seeds, climbs=climbs),
        _finite(carried(race.samples, old, context)),
        tuple(candidates),
        frozenset(admitted),
        leads=_leads(found.seeds, old, successors[0]),
    )


def _leads(seeds: list[Seed], old: Context, chains: Chains) -> tuple[np.ndarray, ...]:
    """Give the bodies and the lifted necks, which may be all that the search has seen of a mode."""
    bodies = [seed.point for seed in seeds if not (seed.is_peak or seed.is_neck)]
    lifted = lifted_necks(old, seeds, carried(chains.candidate.starts, chains.context, old))
    return tuple(_finite(carried(np.vstack([*bodies, lifted]), old, chains.context)))


def _carried_ends(ends: Climb, old: Context, chains: Chains) -> Climb:
    """Give the climbs without their paths. One that ran down the neck counts for the chains."""
    points = carried(ends.points, old, chains.context)
    is_kept = ends.is_done & np.isfinite(chains.context.evaluator.values(points))
    points = np.where(is_kept[:, None], points, chains.centre)
    paths = np.repeat(points[:, None], ends.paths.shape[1], axis=1)
    return Climb(points, chains.context.evaluator.values(points), is_kept, paths)


def _finite(points: np.ndarray) -> np.ndarray:
    return points[np.isfinite(points).all(axis=1)]
