"""The warm-up from end to end. What it returns is frozen, so it affects speed and not exactness."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._chains.loop import compile_loop
from gamcmc_jax._compat.keys import as_key
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._kernels.composed import state_at
from gamcmc_jax._kernels.host import suits_host
from gamcmc_jax._kernels.sampler import Moves, Region, Sampler, kernel_of
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._maps.host_mapped import HostMappedDensity
from gamcmc_jax._modes.gradients import check_gradients
from gamcmc_jax._modes.search import Sources, follow, search, spread
from gamcmc_jax._warmup import pilot
from gamcmc_jax._warmup.admit import admit_seeds
from gamcmc_jax._warmup.carry import carried_race, carried_sources, compressed_race
from gamcmc_jax._warmup.compress import find_compression
from gamcmc_jax._warmup.coordinates import map_funnel, map_sites
from gamcmc_jax._warmup.free_chains import Chains
from gamcmc_jax._warmup.freeze import freeze
from gamcmc_jax._warmup.plan import (
    Plan,
    choose_thinning,
    count_trial_chains,
    group_size_for,
    with_host_steps,
    within_time,
)
from gamcmc_jax._warmup.race import run_race
from gamcmc_jax._warmup.report import WarmupReport
from gamcmc_jax._warmup.salvage import best_point_alone
from gamcmc_jax._warmup.state import Candidate, Kind, Race, log_shares, mean_overlap
from gamcmc_jax._warmup.trials import TrialRunner


def race_for(
    context: Context, sources: Sources, plan: Plan, hierarchy: Hierarchy | None
) -> tuple[Context, Race]:
    """Give the context in the chosen coordinates, and a finished race. A hierarchy allows maps."""
    context = context.with_budget(wanted_ess=plan.wanted_ess)
    plain, chains = context, None
    if hierarchy and hierarchy.sites:
        plain = context.using(context.evaluator.density)
        plain.evaluator.stage = "map"
        with context.evaluator.timer.interruptible(), _unless_singular():
            chains = map_sites(plain, hierarchy, _starts_for_map(plain, sources))
        context = chains.context if chains else plain
    race = _searched(
        context, carried_sources(sources, plain, chains) if chains else sources, chains
    )

    def raced(context: Context, race: Race, level: int = 0) -> tuple[Context, Race]:
        watch = functools.partial(_compile_ahead, context, plan)
        return context, run_race(context, race, watch, level)

    is_series = hierarchy is not None and bool(hierarchy.series)
    levels = thresholds.SERIES_LEVELS if is_series else [thresholds.POOL_LEVEL]
    for level in levels:
        context, race = raced(context, race, level)
        if hierarchy and level == levels[0] and (compressed := _with_compression(context, race)):
            context, race = raced(*compressed, level)
        if hierarchy and (driven := _with_drivers(context, hierarchy, race)):
            chains, race = driven
            context, race = chains.context, _searched_again(chains, race, sources, plain)
            break
    return raced(context, race)


def _with_compression(context: Context, race: Race) -> tuple[Context, Race] | None:
    """Give the context and a new race with heavy tails compressed, if there are any."""
    evaluator, compression = context.evaluator, None
    if not context.budget.is_spent():
        with evaluator.timer.interruptible():
            compression = find_compression(context, race)
    if compression is None:
        return None
    density = HostMappedDensity.of(evaluator.density, compression)
    return context.using(density), compressed_race(race, compression)


def _with_drivers(context: Context, hierarchy: Hierarchy, race: Race) -> tuple[Chains, Race] | None:
    """Give the heaviest chains and the race under a map with drivers, if there is a better one."""
    evaluator, driven = context.evaluator, None
    if not context.budget.is_spent():
        evaluator.stage = "map"
        with evaluator.timer.interruptible(), _unless_singular():
            if successors := map_funnel(context, hierarchy, race):
                driven = successors[0], carried_race(race, context, successors)
                successors[0].context.evaluator.stage = "race"
        evaluator.stage = "race"
    return driven


def _searched_again(chains: Chains, race: Race, sources: Sources, plain: Context) -> Race:
    """Give the race; or a new one, if it has several modes and a search can trust the map.

    Its climbs had run down the neck. Only now can they end on peaks, which breed, show blocks and
    earn more starts. The `sources` are in the `plain` coordinates.
    """
    context, earlier = chains.context, race.found
    is_whole = context.evaluator.density.coordinates.drivers.is_mapped.all()
    if len(race.candidates) == 1 or (is_whole and context.size > thresholds.MAX_FUNNEL_SIZE):
        return race
    known = np.stack([seed.point for seed in earlier.seeds])
    sources = carried_sources(sources, plain, chains)
    sources = sources._replace(samples=np.vstack([known, *race.leads]), known=known)
    context.evaluator.stage, found = "search", None
    with context.evaluator.timer.interruptible():
        found = search(context, sources)
    context.evaluator.stage = "race"
    # Folded seeds need not show their blocks again, and every other well would go with those.
    if found is None or len(found.fold.layers) < len(earlier.fold.layers):
        return race
    found = dataclasses.replace(
        found,
        num_starts=earlier.num_starts + found.num_starts,
        is_complete=earlier.is_complete and found.is_complete,
    )
    return Race(found, race.samples, leads=race.leads)


def _unless_singular() -> contextlib.suppress:
    """Give a block that is left if a fit breaks down: the run needs no map to be right."""
    return contextlib.suppress(np.linalg.LinAlgError)


def _starts_for_map(context: Context, sources: Sources) -> np.ndarray:
    drawn = sources.draw(context, thresholds.MAP_STARTS) if sources.draw else []
    starts = np.vstack([spread(sources.samples, thresholds.MAP_STARTS), *drawn])
    check_gradients(context.evaluator, starts)
    return starts


def _searched(context: Context, sources: Sources, chains: Chains | None) -> Race:
    """Give a new race among what the search finds, which any chains join."""
    context.evaluator.stage = "search"
    found = None
    with context.evaluator.timer.interruptible():
        found = search(context, sources)
    found = found or best_point_alone(context.evaluator, sources.samples)
    context.evaluator.stage = "race"
    race = Race(found, sources.samples)
    if chains is not None:
        with context.evaluator.timer.interruptible():
            race = chains.joined_to(admit_seeds(context, race))
    return race


def _compile_ahead(context: Context, plan: Plan | None, race: Race) -> None:
    """Start to compile the run's loop, whose shape a lone candidate shows before it is steady."""
    evaluator, lone = context.evaluator, race.candidates[0]
    size = group_size_for(evaluator, plan) if plan else 0
    if len(race.candidates) > 1 or not size or evaluator.row_seconds < thresholds.SLOW_RACE_SECONDS:
        return
    if suits_host(evaluator.density, race.found.fold):  # the run may never need that loop
        return
    has_jumps = lone.mass.overlap >= thresholds.HOPELESS_OVERLAP or (
        lone.kind is Kind.PEAK and lone.level < thresholds.MIN_WINDOWS
    )

    def compile_it() -> None:
        regions, moves = [Region(lone.gaussian, 0.0, 1.0)], Moves(1, int(has_jumps))
        positions = np.zeros((size, context.size), evaluator.dtype)
        compile_loop(
            kernel_of(evaluator.density, regions, 1, moves, race.found.fold),
            as_key(np.zeros(2, np.uint32)),
            state_at(positions, positions[:, 0], context.size),
        )

    evaluator.compile_ahead(compile_it)


def race_again(context: Context, race: Race, points: np.ndarray) -> Race:
    """Give the race, finished again after following points that a run could not explain."""
    context.evaluator.stage = "race"
    found = race.found
    with context.evaluator.timer.interruptible():
        found = follow(context, found, [points])
    if found.fold is not race.found.fold:  # the candidates were of another space
        return run_race(context, Race(found, race.samples))
    # A seed that these points lead to was misjudged, and gets a new candidate.
    again = {k for k, seed in enumerate(race.found.seeds) if found.seeds[k].hits > seed.hits}
    kept, admitted = race.uncut or race.candidates, race.admitted - again
    fresh = Race(found, race.samples, kept, admitted, race.num_probed, race.excess)
    return run_race(context, dataclasses.replace(fresh, num_pooled=race.num_pooled))


def tune(context: Context, race: Race, plan: Plan) -> tuple[Sampler, WarmupReport, np.ndarray]:
    """Give the frozen sampler, the report, and where its chains should start."""
    evaluator = context.evaluator
    evaluator.stage = "trials"
    options = [own for own in (race.candidates, race.uncut) if own]
    frozen = [freeze(context, race, own, max(map(len, options)), plan) for own in options]
    # What stands if there is no time for trials.
    has_jumps, has_labels = len(race.candidates) > 1, bool(race.found.fold.layers)
    sampler, report = frozen[0]
    sampler = pilot.moved(sampler, num_jumps=int(has_jumps), num_label_jumps=int(has_labels))
    examples = None
    with evaluator.timer.interruptible():
        sampler, report, examples = _by_trials(context, race, plan, frozen)
    starts = starting_points(context, sampler.fold, race.candidates, plan.num_chains, examples)
    sampler = within_time(evaluator.timer, sampler, plan)
    return with_host_steps(evaluator, sampler, plan), report, starts


def _by_trials(
    context: Context, race: Race, plan: Plan, frozen: list[tuple[Sampler, WarmupReport]]
) -> tuple[Sampler, WarmupReport, np.ndarray | None]:
    """Give the best of these with its moves chosen, and any points whose labels suit starts."""
    evaluator, (first, report) = context.evaluator, frozen[0]
    count = count_trial_chains(evaluator, first.group_size, plan)
    starts = starting_points(context, race.found.fold, race.candidates, count)
    runner = TrialRunner(context, report, starts, plan.mesh)
    runner, first = pilot.with_label_jumps(runner, first)
    jumps, overlap = first.moves.num_label_jumps, mean_overlap(race.candidates)
    # Unless all copies weigh the same, only the trials' chains know their weights.
    examples = runner.starts if jumps > 1 else None
    if race.proven and race.proven.moves.num_label_jumps == jumps:
        proven = pilot.as_proven(first, report, race.proven)
        return choose_thinning(context, proven, plan, overlap), report, examples

    lone = race.candidates[0]
    steps = plan.usual_steps or (plan.target_ess or 0) / (lone.ess + 0.01)
    seconds = steps * first.moves.cost * evaluator.row_seconds
    is_costly = seconds > (thresholds.LONG_RUN_SECONDS if plan.num_steps else 1)
    if len(race.candidates) == 1 and lone.mass.overlap < thresholds.HOPELESS_OVERLAP:
        trials = [runner.trial(first)]
    else:
        trials = pilot.try_jumps(runner, first, is_costly)
    is_slow = pilot.best_trial(trials).efficiency < thresholds.SLOW_EFFICIENCY
    if race.uncut and is_slow and not context.budget.is_spent():
        uncut, report = frozen[1]
        uncut = pilot.moved(uncut._replace(fold=first.fold), num_label_jumps=jumps)
        trials += pilot.try_jumps(runner.on(report), uncut, is_costly)
    trials = pilot.try_bridges(runner, trials, seconds > thresholds.BRIDGE_SECONDS)
    best = pilot.best_trial(trials)
    if any(trial.divergent for trial in trials) and not evaluator.is_late:
        best = pilot.reduce_step_size(runner.on(best.report), best)

    return choose_thinning(context, best, plan, overlap), best.report, examples


def starting_points(
    context: Context,
    fold: Fold,
    candidates: Sequence[Candidate],
    count: int,
    examples: np.ndarray | None = None,
) -> np.ndarray:
    """Give draws spread over the regions in proportion to mass, and over the copies."""
    rng = context.rng
    levels = (rng.permutation(count) + rng.random()) / count
    totals = np.cumsum(np.exp(log_shares(candidates)))
    owners = np.searchsorted(totals[:-1], levels * totals[-1])
    points = np.stack([rng.choice(candidates[k].draws.points) for k in owners])
    if examples is None:
        labels = fold.draw(rng, count)
    else:
        labels = fold.split(np.resize(examples, points.shape))[1]
    copies = fold.unfold(points, labels)
    is_inside = np.isfinite(context.evaluator.values(copies))
    return fold.circles.fold(np.where(is_inside[:, None], copies, points))
