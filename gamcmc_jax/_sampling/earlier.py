"""An earlier result as `approx_samples`: what a new warm-up can take from it."""

import dataclasses
from typing import cast

import numpy as np
from scipy.special import ndtri

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.density import Density, LogDensityFn
from gamcmc_jax._base.layout import Layout, flatten_batch
from gamcmc_jax._base.target import Target
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._maps.host_mapped import HostMappedDensity, density_under
from gamcmc_jax._modes.search import Sources, around
from gamcmc_jax._modes.seeds import spread
from gamcmc_jax._result.result import Result
from gamcmc_jax._result.run import Run
from gamcmc_jax._warmup.earlier import Earlier, race_from
from gamcmc_jax._warmup.plan import Plan
from gamcmc_jax._warmup.state import Race

# After any of these, a run's regions and its search are no better than a fresh start.
_UNFIT = {"warm_up_cut_short", "search_incomplete", "unsettled", "too_many_modes", "missed_peak"}


def with_earlier(target: Target, result: Result) -> Target:
    """Give the target with a result to start from, unless the two have no site in common."""
    ours, theirs = _shapes(target.layout), _shapes(result._run.layout)
    if not ours.items() & theirs.items():
        raise ValueError(
            f"approx_samples is a run whose unconstrained sites are {theirs}, but the model's are "
            f"{ours}, so it has nothing to start from. Pass a run of this model, or leave it out."
        )
    return dataclasses.replace(target, earlier=result)


def plain_target_after(logdensity_fn: LogDensityFn, result: Result) -> Target:
    """Give the target of a plain density, whose positions are shaped like the result's."""
    run = result._run
    samples, layout = flatten_batch("approx_samples", run.layout.unflatten(run.positions))
    target = Target(logdensity_fn=logdensity_fn, layout=layout, samples=samples[:0], earlier=result)
    try:
        _ = target.density
    except Exception as error:
        error.add_note(
            f"approx_samples is a run whose positions are {layout.example()}, so logdensity_fn "
            "must take those. For other shapes, pass samples. If they were of a class of yours, "
            "pass one to gam.load as `like`."
        )
        raise
    return target


def race_from_earlier(
    context: Context, target: Target, sources: Sources, plan: Plan, hierarchy: Hierarchy | None
) -> tuple[Sources, tuple[Context, Race] | None]:
    """Give the sources with the earlier run's points; and if its regions still fit, their race."""
    earlier = None
    with context.evaluator.timer.interruptible():
        sources, earlier = _taken_over(context, target, sources, hierarchy)
    context = context.with_budget(wanted_ess=plan.wanted_ess)
    return sources, earlier and race_from(context, sources, earlier)


def _taken_over(
    context: Context, target: Target, sources: Sources, hierarchy: Hierarchy | None
) -> tuple[Sources, Earlier | None]:
    result = cast(Result, target.earlier)
    run, evaluator = result._run, context.evaluator
    rows = _rows_by_region(run)
    draws = _flat(run.original_draws)[np.concatenate([own[:2] for own in rows])].astype(float)
    densities = _densities(target, run, hierarchy)
    if densities:
        # Samples show where to look, and are handed on from run to run.
        samples, peaks = (
            densities[-1].to_original(points.astype(float))[0]
            for points in (spread(run.samples, thresholds.KEPT_SAMPLES), run.report.peaks)
        )
        samples = np.vstack([samples, draws])
    else:
        samples, peaks = _filled(context, target, run.layout, draws), np.empty((0, context.size))
    samples = samples[np.isfinite(evaluator.values(samples))]
    is_usable = (
        densities
        and run.within_mode is None
        and run.report.search.num_climbs > 0  # a file of version 1 has no account of its search
        and not any(doubt.code in _UNFIT for doubt in result._doubts)
        and _has_changed_little(context, run)
    )
    if not is_usable:
        samples = np.vstack([samples, peaks[np.isfinite(evaluator.values(peaks))]])
    samples = np.vstack([sources.samples, samples])
    if not len(samples) and sources.draw is None:
        raise ValueError(
            "The log density is not finite at any point of the run in approx_samples. Check that "
            "the two use the same parameterisation, or pass samples from inside the new support."
        )
    sources = sources._replace(samples=samples, draw=sources.draw or around(samples))
    if not is_usable:
        return sources, None
    starts = [
        np.vstack([best, _flat(run.draws)[own]])[::-1]
        for best, own in zip(run.report.best_points, rows, strict=True)
    ]
    return sources, Earlier(run.sampler, run.report, starts, _ess_of(result), densities)


def _ess_of(result: Result) -> tuple[float, float] | None:
    """Give a sound run's ESS for each step: of what mixed slowest, and of mode membership."""
    run = result._run
    if any(doubt.touches_evidence for doubt in result._doubts) or run.info.is_divergent.any():
        return None
    if run.steps_per_draw > run.sampler.thinning:  # the user's thinning hides how well steps mix
        return None
    count, modes = run.labels.size, run.folded_modes
    of_modes = np.fmin.reduce(modes["ess"][modes["weight"] > thresholds.MATTERS], initial=count)
    shares = np.array([np.fmin.reduce(run.slowest.ess, initial=of_modes), of_modes]) / count
    # Of a first-order autoregression, k steps are worth tanh(k a), where one is worth tanh(a).
    with np.errstate(divide="ignore"):
        slowest, of_modes = np.tanh(np.arctanh(shares) / run.steps_per_draw)
    return float(slowest), float(of_modes)


def _shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    return dict(zip(layout.leaf_names(), layout.shapes, strict=True))


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(-1, draws.shape[-1])


def _rows_by_region(run: Run) -> list[np.ndarray]:
    """Give evenly spaced draws of each region, as rows of all chains' draws. It may have none."""
    rows = [np.flatnonzero(run.info.region == k) for k in range(len(run.sampler.regions))]
    return [own[:: 1 + len(own) // thresholds.MAX_STARTS] for own in rows]


def _densities(target: Target, run: Run, hierarchy: Hierarchy | None) -> list[Density]:
    """Give the new density in the coordinates of the run's search, and of its chains, if any."""
    coordinates = run.sampler.coordinates
    if list(_shapes(run.layout).items()) != list(_shapes(target.layout).items()):
        return []
    if coordinates is None:
        return [target.density]
    sites = coordinates.sites_in(hierarchy) if hierarchy else []
    widths = [coordinates.likelihoods[site.name].pull.shape[1] for site in sites]
    if (
        hierarchy is None
        or len(sites) < len(coordinates.likelihoods)
        or any(s.is_multivariate and s.shape[-1] != k for s, k in zip(sites, widths, strict=True))
    ):
        return []
    final = density_under(target.density, hierarchy, coordinates)
    # A fitted map holds only near the mass, so the search goes without the drivers.
    return [cast(HostMappedDensity, final).inner, final] if coordinates.drivers else [final]


def _filled(context: Context, target: Target, layout: Layout, draws: np.ndarray) -> np.ndarray:
    """Give the draws as the target's positions, with the prior's for new or resized sites."""
    draws = np.resize(draws, (max(len(draws), thresholds.MAP_STARTS), layout.size))
    points = context.rng.uniform(-2, 2, (len(draws), context.size))
    if target.draw_prior is not None:
        sites = target.layout.treedef.flatten_up_to(target.draw_prior(context.rng, len(draws)))
        drawn = np.hstack([np.reshape(site, (len(draws), -1)) for site in sites])
        points = np.where(np.isfinite(drawn), drawn, points)
    ours, theirs = target.layout.coordinate_leaves(), layout.coordinate_leaves()
    for name, _ in _shapes(target.layout).items() & _shapes(layout).items():
        points[:, ours == name] = draws[:, theirs == name]
    return points


def _has_changed_little(context: Context, run: Run) -> bool:
    """Say whether the log density has changed by nearly the same amount throughout each mode."""
    rows = np.linspace(0, run.labels.size - 1, thresholds.CHANGE_PROBES).astype(int)
    before = np.ravel(run.info.logdensity - run.log_volumes)[rows]
    changes = context.evaluator.values(_flat(run.original_draws)[rows]) - before
    if np.mean(np.isinf(changes)) > thresholds.FRINGE_SHARE:
        return False
    is_inside = np.isfinite(changes)
    labels, changes = run.folded_labels.ravel()[rows[is_inside]], changes[is_inside]
    for label in np.unique(labels):
        changes[labels == label] -= np.median(changes[labels == label])
    spread_of_changes = np.ptp(np.quantile(changes, [0.25, 0.75])) / (2 * ndtri(0.75))  # as an sd
    return bool(spread_of_changes**2 < thresholds.small_change(context.size))
