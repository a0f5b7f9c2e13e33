"""Propose: a slab, which is a light and far wider component around a mode.

It has no peak of its own, so climbs from it end in the mode, and chains seldom enter it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._modes.seeds import within_circles
from gamcmc_jax._modes.widths import widths_at
from gamcmc_jax._regions.fit import fit_moments
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._warmup.split import piece_of, train_and_test
from gamcmc_jax._warmup.state import Candidate, Kind, Race, log_shares, predicted

# Gives log Π at points, and whether it there exceeds by far what the regions predict.
Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def add_slabs(context: Context, race: Race) -> Race:
    """Give the race with a candidate for any slab whose mass the regions leave out."""
    if race.uncut or race.count_turns(add_slabs) >= thresholds.MAX_SLAB_TURNS:
        return race
    candidates, shares, fold = race.candidates, log_shares(race.candidates), race.found.fold

    def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.where(fold.contains(points), context.evaluator.values(points), -np.inf)
        return values, values > predicted(candidates, points) + thresholds.FAR_EXCESS

    slabs = []
    for k in np.argsort(-shares)[: context.budget.afford(*thresholds.SLAB_PARENTS)]:
        parent = candidates[k].gaussian
        if shares[k] < np.log(thresholds.MATTERS) or not (wide := _widened(context, parent, probe)):
            continue
        is_slight = wide.log_determinant < parent.log_determinant + thresholds.FAR_EXCESS
        if is_slight and context.size > thresholds.MAX_SPLIT_SIZE:
            continue  # chains enter it unaided, and in many dimensions a border would hinder them
        log_ratio, starts = _weighed(context, parent, wide, probe)
        if log_ratio > np.log(thresholds.MIN_SLAB_SHARE):
            wide = _refitted(context, parent, wide, starts)
            step_size = thresholds.first_step_size(context.size)
            share = min(shares[k] + log_ratio, 0)
            slabs.append(Candidate(Kind.PIECE, wide, starts, step_size, log_share_bound=share))
    return race.having([*candidates, *slabs])


def refit_slabs(context: Context, race: Race) -> Race:
    """Give the race with each slab or tail fitted to its own draws, where that is clearly better.

    Widths along the axes miss a direction in which it is wide only if several coordinates move.
    """
    if race.uncut or race.count_turns(refit_slabs) >= thresholds.MAX_SLAB_REFITS:
        return race
    return race.having(
        [
            piece_of(context, own, np.ones(len(own.draws.points)))
            if own.kind is Kind.PIECE and _gain_of_refit(own) > thresholds.MIN_SLAB_GAIN
            else own
            for own in race.candidates
        ]
    )


def _gain_of_refit(slab: Candidate) -> float:
    """Give the gain in log likelihood for each draw of some chains, from a fit to the others."""
    train, test = train_and_test(slab.draws.points)
    fit = fit_moments(slab.gaussian, train, np.ones(len(train)))
    return float(np.mean(fit.logdensities(test) - slab.gaussian.logdensities(test)))


def _widened(context: Context, parent: Gaussian, probe: Probe) -> Gaussian | None:
    """Give the parent widened to suit the broadest ground out along its axes, if there is any.

    A step along one axis leaves the mode but hardly lowers a slab, in any number of dimensions.
    """
    evaluator, size, centre = context.evaluator, context.size, parent.mean
    own = widths_at(evaluator, centre[None], 1 / parent.stiffnesses())[0]
    axes = context.rng.permutation(size)[: context.budget.afford(*thresholds.SLAB_AXES)]
    steps = own * (np.arange(size) == axes[:, None])
    points = centre + np.array(thresholds.SLAB_REACHES)[:, None, None] * steps
    values, is_beyond = probe(points)
    values = np.where(is_beyond & parent.covers(points), values, -np.inf)
    points, values = points[values.argmax(axis=0), np.arange(len(axes))], values.max(axis=0)
    is_high = values > evaluator.values(centre) - thresholds.slab_depth(size)
    if not is_high.any():
        return None
    widths = within_circles(widths_at(evaluator, points[is_high], own), parent.is_periodic)
    is_wider = widths > thresholds.SLAB_WIDENING * own
    scores = values[is_high] + np.log(widths).sum(axis=1)
    # One coordinate's heavy tail is no slab, and is left to `follow_tails`.
    scores[is_wider.sum(axis=1) < min(2, size)] = -np.inf
    best = scores.argmax()
    if np.isinf(scores[best]):
        return None
    factors = np.where(is_wider[best], widths[best] * parent.stiffnesses(), 1)
    return dataclasses.replace(parent, scales=parent.scales * factors)


def _refitted(context: Context, parent: Gaussian, wide: Gaussian, starts: np.ndarray) -> Gaussian:
    """Give the Gaussian from widths deep in the slab, where the mode cuts none of them short."""
    guess = 1 / wide.stiffnesses()
    widths = np.median(
        widths_at(context.evaluator, starts[: thresholds.SLAB_POINTS], guess), axis=0
    )
    widths = within_circles(widths, parent.is_periodic)
    is_wider = (wide.scales > parent.scales) | (widths > thresholds.SLAB_WIDENING * guess)
    return dataclasses.replace(
        wide,
        mean=np.where(is_wider, starts.mean(axis=0), wide.mean),
        scales=wide.scales * np.where(is_wider, np.maximum(widths / guess, 1), 1),
    )


def _weighed(
    context: Context, parent: Gaussian, wide: Gaussian, probe: Probe
) -> tuple[float, np.ndarray]:
    """Give the log of the mass that is left out over the parent's, and starts within it.

    Both are weighed by importance with the same noise, so that a misfit that they share cancels.
    """
    noise = context.rng.normal(size=(context.budget.afford(*thresholds.SLAB_DRAWS), context.size))
    near, far = parent.unwhiten(noise), wide.unwhiten(noise)
    values, is_beyond = probe(np.stack([near, far]))
    own = values[0] - parent.logdensities(near)
    left_out = np.where(
        is_beyond[1] & wide.covers(far), values[1] - wide.logdensities(far), -np.inf
    )
    if np.isinf(left_out).all() or np.isinf(own).all():
        return -np.inf, far
    rows = np.argmax(left_out + context.rng.gumbel(size=(thresholds.MAX_STARTS, len(far))), axis=1)
    return float(np.logaddexp.reduce(left_out) - np.logaddexp.reduce(own)), far[rows]
