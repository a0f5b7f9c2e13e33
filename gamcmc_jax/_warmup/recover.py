"""Propose: mass that the warm-up has already met, and that no region accounts for."""

import dataclasses
import itertools

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._modes.paths import are_beside, is_level_in_mass
from gamcmc_jax._modes.peaks import measure_peaks
from gamcmc_jax._modes.seeds import Seed, shares_of, spread
from gamcmc_jax._warmup.admit import rival_of
from gamcmc_jax._warmup.necks import lifted_necks
from gamcmc_jax._warmup.state import Race, log_shares, log_total, predicted


def recover_modes(context: Context, race: Race) -> Race:
    """Give the race with a candidate for each mode that it has lost.

    While fits are poor, a peak's candidate may be merged with one whose chains then leave. And if
    every climb in a mode runs down its neck, only the user's samples and those necks show it.
    """
    if race.count_turns(recover_modes):
        return race
    raced = [seed for k, seed in enumerate(race.found.seeds) if k in race.admitted]
    # Scores share most of their error, so they are set beside one another and not beside masses.
    is_heavy = shares_of(raced) > thresholds.LIGHT
    peaks = [seed for seed in itertools.compress(raced, is_heavy) if seed.is_peak]
    points = np.reshape([seed.point for seed in peaks], (-1, context.size))
    excesses = _excesses(context, race, points)
    # Chains may have a way to a peak that far from every region, but will seldom take it.
    is_lost = _are_apart(context, race, points, excesses) | (excesses > thresholds.FAR_EXCESS)
    lost = list(itertools.compress(peaks, is_lost))
    lost = sorted(lost, key=lambda seed: -seed.score)[: thresholds.ALWAYS_RACED]
    if any(seed.is_neck for seed in race.found.seeds):
        lost += _bodies(context, race)
    return race.having([*race.candidates, *(rival_of(context, s, race.found.fold) for s in lost)])


def _bodies(context: Context, race: Race) -> list[Seed]:
    """Give seeds at the samples and lifted necks that no region accounts for, if they have mass."""
    evaluator, fold, bodies = context.evaluator, race.found.fold, list[Seed]()
    count = context.budget.afford(*thresholds.RECOVERED_SAMPLES)
    heaviest = race.candidates[log_shares(race.candidates).argmax()]
    sources = race.samples, lifted_necks(context, race.found.seeds, heaviest.starts)
    samples = fold.fold(np.vstack([spread(points, count) for points in sources]))
    samples = samples[_are_apart(context, race, samples, _excesses(context, race, samples))]
    if not len(samples):
        return []
    least = log_total(race.candidates) + np.log(thresholds.LIGHT)
    least -= thresholds.ranking_margin(context.size)
    # A sample that only lies further down a known funnel is no new mode.
    centres = [own.gaussian.mean for own in race.candidates]
    widths = [1 / own.gaussian.stiffnesses() for own in race.candidates]
    for seed in measure_peaks(evaluator, samples, widths[0], fold):
        if seed.score < least or len(bodies) == thresholds.ALWAYS_RACED:
            break
        ends = np.stack(centres), seed.point, np.stack(widths), seed.widths
        if not is_level_in_mass(evaluator, *ends).any():
            bodies.append(dataclasses.replace(seed, is_peak=False))
            centres, widths = [*centres, seed.point], [*widths, seed.widths]
    return bodies


def _excesses(context: Context, race: Race, points: np.ndarray) -> np.ndarray:
    """Give how far log Π exceeds what the regions predict, at [any, p] points."""
    return context.evaluator.values(points) - predicted(race.candidates, points)


def _are_apart(
    context: Context, race: Race, points: np.ndarray, excesses: np.ndarray
) -> np.ndarray:
    """Say whether each point is a surprise, and a valley parts it from the regions' draws."""
    is_apart, shares = excesses > thresholds.SURPRISE, log_shares(race.candidates)
    if is_apart.any():
        counts = np.ceil(thresholds.WITNESSES * np.exp(shares)).astype(int)
        pairs = zip(race.candidates, counts * (shares > np.log(thresholds.LIGHT)), strict=True)
        draws = np.vstack([context.rng.choice(own.draws.points, count) for own, count in pairs])
        draws = race.found.fold.circles.fold(draws)
        is_apart[is_apart] = ~are_beside(context.evaluator, points[is_apart], draws)
    return is_apart
