"""Choosing the coordinates: a few chains fit a map, which is kept only if it measures better.

The model's own priors are used before the search. Drivers are fitted after the first windows,
for whatever is still stiff.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.find_drivers import find_drivers, is_in_small_leaf
from gamcmc_jax._maps.find_funnels import find_funnels
from gamcmc_jax._maps.fit_drivers import funnel_gain, refit_drivers
from gamcmc_jax._maps.fit_sites import fit_likelihood, row_width, symmetrised
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._maps.host_mapped import HostMappedDensity
from gamcmc_jax._maps.map import MappedDensity
from gamcmc_jax._maps.sites import no_likelihood
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._modes.symmetries import find_symmetries
from gamcmc_jax._modes.widths import widths_at
from gamcmc_jax._warmup.free_chains import Chains, carried
from gamcmc_jax._warmup.state import Candidate, Race, pooled_draws

# Gives a context in new coordinates, from chains and whether it is time to renew the costly parts.
Refit = Callable[[Chains, bool], Context]


@np.errstate(all="ignore")  # a map whose terms overflow measures badly, and is not kept
def map_sites(plain: Context, hierarchy: Hierarchy, starts: np.ndarray) -> Chains:
    """Give chains with a model's hierarchical sites rescaled, or else as they were."""
    sites, evaluator, layout = hierarchy.sites, plain.evaluator, hierarchy.layout
    starts = starts[np.argsort(-evaluator.values(starts))]
    # Until a series is mapped, a climb that could move its scale would run down the neck.
    scales = [layout.leaf_names()[leaf] for leaf in hierarchy.series_scales]
    is_fixed = is_in_small_leaf(layout) & np.isin(layout.coordinate_leaves(), scales)
    starts = np.where(is_fixed, np.median(starts, axis=0), starts)
    is_centred = any(site.is_centred for site in sites)
    if not (is_centred or hierarchy.series):  # it may need no map, and then none is compiled
        written = _sampled(Chains.climbed(plain, starts, is_fixed), _unchanged)
        if written.stiffness < thresholds.GOOD_STIFFNESS:
            return written
    likelihoods = {s.name: no_likelihood(s, row_width(evaluator, s, starts[:4])) for s in sites}
    context = plain.using(MappedDensity.of(hierarchy, likelihoods))
    non_centred = Chains.climbed(context, carried(starts, plain, context), is_fixed)
    # With no likelihoods yet, the map has every symmetry of the model.
    is_symmetric = _is_symmetric(non_centred)

    def refit(chains: Chains, _: bool) -> Context:
        context, fitted = chains.context, {}
        density = cast(MappedDensity, context.evaluator.density)
        for site, frame in zip(sites, density.frames(chains.points), strict=True):
            own = fit_likelihood(context.evaluator, context.rng, site, chains.points, frame)
            fitted[site.name] = symmetrised(own) if is_symmetric[site.span].any() else own
        return context.using(density.refitted(fitted))

    chains = _settled(non_centred, refit, functools.partial(Chains.climbed, is_fixed=is_fixed))
    if hierarchy.series:  # whose funnel would hide any gain
        return chains
    chains = _sampled(chains, refit)
    if not chains.stiffness < thresholds.FAILED_STIFFNESS:
        # With more parameters than data, a peak fits the noise, and tells nothing of the mass.
        unfitted = _sampled(non_centred, _unchanged)
        chains = min(_sampled(unfitted, refit), chains, key=lambda own: own.stiffness)
    return _better(chains.moved_to(plain), chains, thresholds.CENTRED_MAP_GAIN if is_centred else 1)


def _unchanged(chains: Chains, _: bool) -> Context:
    return chains.context


@np.errstate(all="ignore")
def map_funnel(context: Context, hierarchy: Hierarchy, race: Race) -> list[Chains]:
    """Give chains for the race's candidates under a map with drivers, if that is better."""
    # A poor fit inflates most estimates of mass, but lowers this bound.
    first, *others = sorted(race.candidates, key=lambda candidate: -candidate.mass.lower)
    is_small = context.size <= thresholds.MAX_FUNNEL_SIZE and not hierarchy.series
    has_neck = any(seed.is_neck for seed in race.found.seeds)
    if not (hierarchy.series or has_neck or _may_repay(context, first, is_small)):
        return []
    holder = Chains(context, first).moved_to(context)
    if hierarchy.sites and not hierarchy.series and holder.stiffness < thresholds.GOOD_STIFFNESS:
        return []  # its sites were tried under a map of their own, and little is left to gain
    for drivers, gain, is_series in _options(holder, hierarchy, race, is_small, has_neck):
        challenger = _challenger(holder, drivers, gain, is_series)
        if challenger and (successors := _successors(context, challenger, first, others)):
            return successors
    return []


def _options(
    holder: Chains, hierarchy: Hierarchy, race: Race, is_small: bool, has_neck: bool
) -> Iterator[tuple[Drivers | None, float, bool]]:
    """Yield maps to try in turn, each with the gain that it needs and whether it is of a series."""
    context, scales, series = holder.context, _scales_of(holder), hierarchy.series
    is_free = ~race.found.fold.moves(context.rng, holder.points)
    if not is_small:
        drivers = find_drivers(context.evaluator, context.rng, *scales, is_free, series)
        yield drivers, thresholds.MIN_MAP_GAIN, bool(series)
    # A map of everything misses a funnel of a few coordinates among many.
    if is_small or (has_neck and context.size <= thresholds.MAX_NECK_SIZE):
        draws = _some_draws(context, race, guess=scales[1])
        # A stiffness says little of a neck, and a map of the funnel alone can do the rest no harm.
        gain = thresholds.CENTRED_MAP_GAIN if has_neck else thresholds.MIN_MAP_GAIN
        for drivers in find_funnels(context.evaluator, draws, *scales, is_free):
            yield drivers, gain, False


def _successors(
    context: Context, challenger: Chains, first: Candidate, others: list[Candidate]
) -> list[Chains]:
    """Give chains for each candidate under the challenger's map; or none, if that harms a mode."""
    own = dataclasses.replace(challenger.candidate, seed=first.seed)
    successors = [dataclasses.replace(challenger, candidate=own)]
    for other in others:
        before, after = (Chains(context, other).moved_to(x) for x in (context, challenger.context))
        is_heavy = other.mass.lower > first.mass.lower + np.log(thresholds.LIGHT)
        if is_heavy and not after.stiffness < thresholds.MAX_MAP_HARM * before.stiffness:
            return []
        if np.isfinite(after.stiffness):
            successors.append(after)
    return successors


def _may_repay(context: Context, heaviest: Candidate, is_small: bool) -> bool:
    """Say whether the fit is so poor, and the run so long, that drivers may save their cost."""
    cost, enough = float(thresholds.DRIVER_EVALUATIONS), thresholds.GOOD_OVERLAP
    if not is_small:  # or it would take next to nothing to see that there is no funnel
        cost += thresholds.DRIVER_SECONDS / context.evaluator.seconds
        enough = thresholds.POOR_OVERLAP
    return heaviest.mass.overlap < enough and heaviest.efficiency * cost < context.budget.wanted_ess


def _scales_of(chains: Chains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a typical draw, with the conditional sds there, and the marginal sds."""
    guess = 1 / chains.candidate.gaussian.stiffnesses()
    # A funnel's widths at one point may be far from those that suit all of its draws.
    widths = widths_at(chains.context.evaluator, chains.centre[None], guess)[0]
    return chains.centre, widths, np.maximum(chains.points.std(axis=0), widths)


def _some_draws(context: Context, race: Race, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a few draws and their widths: from all modes, since one map must serve them all."""
    points = pooled_draws(context.rng, race.candidates, thresholds.FUNNEL_POINTS)
    return points, widths_at(context.evaluator, points, guess)


def _challenger(
    holder: Chains, drivers: Drivers | None, gain: float, is_series: bool
) -> Chains | None:
    """Give chains under a map with any such drivers, if their draws are cheaper by that factor."""
    chains = _driven(holder, drivers, is_series) if drivers else None
    if chains is None or _better(chains.moved_to(holder.context), chains, gain) is not chains:
        return None
    # A wrong map confines its own chains to where it holds, so it must suit the earlier draws too.
    # Those of a series are too young to go by.
    most = thresholds.MAX_EARLIER_HARM * holder.stiffness
    return chains if is_series or holder.moved_to(chains.context).stiffness < most else None


def _driven(inner: Chains, drivers: Drivers, is_series: bool) -> Chains | None:
    """Give chains under a further map with these drivers, or None if they show no funnel."""
    evaluator, rng, points = inner.context.evaluator, inner.context.rng, inner.points
    drivers = refit_drivers(evaluator, rng, drivers, drivers.inverse(points), True)
    if not is_series:
        gain = funnel_gain(evaluator, rng, drivers, drivers.inverse(points))
        if gain < thresholds.MIN_FUNNEL_GAIN:
            return None

    def refit(chains: Chains, renew_bases: bool) -> Context:
        old = chains.context.evaluator.density.coordinates.drivers
        new = refit_drivers(evaluator, rng, old, chains.points, renew_bases)
        return inner.context.using(HostMappedDensity.of(evaluator.density, new))

    def climb_fn(context: Context, starts: np.ndarray) -> Chains:
        # At z = 0, each error of a fitted map would tilt the drivers; one sd out, none does.
        starts = np.where(drivers.is_child, rng.choice([-1, 1], starts.shape), starts)
        peak = Chains.climbed(context, starts, drivers.is_child | ~drivers.is_mapped).centre
        return Chains.around(context, peak * ~drivers.is_child)

    density = HostMappedDensity.of(evaluator.density, drivers)
    chains = climb_fn(inner.context.using(density), inner.centre[None])
    enough = thresholds.SERIES_STIFFNESS if is_series else np.inf
    return _sampled(_settled(chains, refit, climb_fn), refit, enough)


def _settled(
    chains: Chains, refit: Refit, climb_fn: Callable[[Context, np.ndarray], Chains]
) -> Chains:
    """Give the chains around a peak, after fitting the map and climbing in it by turns."""
    for turn in range(1, thresholds.MAP_CLIMB_ROUNDS[1] + 1):
        context = refit(chains, turn > 1)
        start = carried(chains.centre[None], chains.context, context)
        if not np.isfinite(context.evaluator.values(start)).all():
            break
        last, chains = chains, climb_fn(context, start)
        # Where two sites multiply each other, each map may lead its climb further from the mass.
        if turn > 1 and chains.log_mass < last.log_mass - thresholds.MAX_REFIT_LOSS:
            return last
        distance = np.max(np.abs(chains.centre - start[0]) / chains.candidate.gaussian.scales)
        if turn >= thresholds.MAP_CLIMB_ROUNDS[0] and distance < thresholds.MAP_SETTLED:
            break
    return chains


def _sampled(chains: Chains, refit: Refit, enough: float = np.inf) -> Chains:
    """Give the chains after windows that each end in a new fit of the map.

    They go on while the small leaves still drift, or the stiffness is above `enough`.
    """
    is_watched, is_settled = is_in_small_leaf(chains.context.evaluator.layout), False
    for turn, num_steps in enumerate(thresholds.MAP_WINDOWS):
        if turn >= thresholds.MIN_WINDOWS and (is_settled or chains.context.budget.is_spent()):
            break
        before, old = chains, chains.advanced(num_steps)
        drifts = np.abs(old.points.mean(axis=0) - before.points.mean(axis=0)) / old.points.std(
            axis=0
        )
        has_drifted = np.any(drifts[is_watched] > thresholds.MAP_DRIFT)
        is_stale = turn > 1 and (has_drifted or before.stiffness > enough)
        chains = old.moved_to(refit(old, turn == 1 or bool(is_stale)))
        if not chains.stiffness <= thresholds.MIN_MAP_GAIN * before.stiffness:
            chains = min(old.moved_to(old.context), chains, key=lambda own: own.stiffness)
        is_settled = not has_drifted and chains.stiffness <= enough
    return chains


def _better(holder: Chains, challenger: Chains, gain: float) -> Chains:
    """Give the challenger if its draws are cheaper by that factor, and otherwise the holder."""
    # Much of a run's time goes on what does not grow with the density's cost.
    old, new = (
        own.stiffness * (own.context.evaluator.seconds + thresholds.OVERHEAD_SECONDS) ** 0.5
        for own in (holder, challenger)
    )
    return challenger if np.isfinite(new) and not old <= gain * new else holder


def _is_symmetric(chains: Chains) -> np.ndarray:
    """Give the coordinates that take part in a symmetry, which the map must not hide."""
    peak, widths = chains.centre, chains.candidate.gaussian.scales
    seed = Seed.at(peak, chains.context.evaluator.values(peak[None])[0], widths)
    return find_symmetries(chains.context, seed, False).moves(chains.context.rng, chains.points)
