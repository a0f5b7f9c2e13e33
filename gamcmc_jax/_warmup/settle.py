"""The first stage: fit each region to its mode, merge twins, and drop what holds no mass."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gamcmc_jax._graph.gaussian import Gaussian
from gamcmc_jax._graph.shapes import MAX_DENSE_SIZE
from gamcmc_jax._warmup.fit import fit_scores, misfit
from gamcmc_jax._warmup.runner import Region, Runner
from gamcmc_jax._warmup.seeds import volume_margin
from gamcmc_jax._warmup.window import Survey, log_shares, run_window

_WINDOWS = (15, 15, 20, 25, 35, 50, 70, 100, 140, 220)  # then the last, again and again
_MIN_WINDOWS = 3
_NEGLIGIBLE = 1e-4  # the most mass, in all, that one window may drop
_MATTERS = 1e-3
# Past `MAX_DENSE_SIZE`, dense shapes are a last resort, and only while they fit in memory.
_MAX_DENSE_NUMBERS = 2.5e7


class Settled(NamedTuple):
    surveys: list[Survey]
    is_rising: bool  # whether some region was still gaining mass fast when the budget ran out


def settle(
    runner: Runner, seeds: Sequence[Gaussian], budget: int, known: Sequence[Region] = ()
) -> Settled:
    size = runner.density.layout.size
    # Weights stay equal in this stage, so that a poor early fit can't cost a region its ground.
    regions = [*known, *(Region(seed, 0.0, 0.5 * size**-0.25, seed.mean[None]) for seed in seeds)]
    is_dense = size <= MAX_DENSE_SIZE or any(region.gaussian.rank == size for region in known)
    old_masses = np.full((3, len(regions)), -np.inf)  # from the last few windows
    streaks = np.zeros(len(regions), int)  # of windows in which the mass rose
    index = taken = 0
    while True:
        num_steps = _WINDOWS[min(index, len(_WINDOWS) - 1)]
        surveys = run_window(runner, regions, num_steps)
        index, taken = index + 1, taken + num_steps
        fits = [refit(runner, survey, is_dense) for survey in surveys]
        # Mass as the new fit sees it: unlike the bridge, this is steady once the chains are.
        masses = np.array(
            [
                np.mean(s.draws.heights - fit.logdensities(s.draws.points))
                for s, fit in zip(surveys, fits, strict=True)
            ]
        )
        rises = np.maximum(masses - old_masses.max(axis=0) - 1 - size / 20, 0)
        # A region that is still climbing toward its mass may have a long way to go.
        hopes = np.minimum(log_shares(surveys, "upper") + 30 * rises, 0)
        rows = _without_twins(surveys, fits, substantial(hopes))
        matters = [k for k in rows if hopes[k] > np.log(_MATTERS)]

        streaks = np.where(rises > 0, streaks + 1, 0)
        is_rising = bool(np.any(streaks[matters] >= min(index, _MIN_WINDOWS + 1)))
        is_steady = not rises[matters].any() and all(
            _is_steady(surveys[k], fits[k], hopes[k]) for k in matters
        )
        is_done = is_steady and len(rows) == len(surveys)
        if not is_dense and index >= 5 and len(rows) * size**2 <= _MAX_DENSE_NUMBERS:
            is_dense = _needs_dense([surveys[k] for k in matters], [fits[k] for k in matters])
            is_done &= not is_dense
        regions = [dataclasses.replace(surveys[k].region, gaussian=fits[k]) for k in rows]
        old_masses = np.vstack([old_masses[1:], masses])[:, rows]
        streaks = streaks[rows]
        if index >= _MIN_WINDOWS and is_done:
            updated = zip(surveys, regions, strict=True)
            return Settled([survey._replace(region=new) for survey, new in updated], False)
        if index >= _MIN_WINDOWS and taken >= budget:
            # The last fit needs step sizes and masses of its own.
            return Settled(run_window(runner, regions, min(num_steps, 50)), is_rising)


def refit(runner: Runner, survey: Survey, is_dense: bool) -> Gaussian:
    gradients = runner.density.values_and_gradients(survey.draws.points)[1]
    return fit_scores(survey.region.gaussian, survey.draws, gradients, is_dense)


def substantial(log_bounds: np.ndarray) -> list[int]:
    """All regions but the lightest, given upper bounds on their log shares of the mass."""
    order = np.argsort(log_bounds)
    return sorted(order[np.cumsum(np.exp(log_bounds[order])) > _NEGLIGIBLE])


def _is_steady(survey: Survey, fit: Gaussian, log_share: float) -> bool:
    """Whether the new fit differs too little from the last to change what jumps accept."""
    points = survey.draws.points
    change = np.std(fit.logdensities(points) - survey.region.gaussian.logdensities(points))
    # A light region matters less, and among many some would always be unsteady by chance.
    tolerance = max(0.25, 0.35 * misfit(fit, survey.draws)) * max(1, 0.5 * np.exp(-log_share / 2))
    return bool(change < tolerance)


def _needs_dense(surveys: Sequence[Survey], fits: Sequence[Gaussian]) -> bool:
    """Whether correlations remain that a few directions could not capture.

    A mode that is merely not Gaussian also fits poorly, but leaves some of those directions unused.
    """
    return any(
        misfit(fit, survey.draws) > 1.5 and np.min(np.abs(np.log(fit.stretches))) > 0.15
        for survey, fit in zip(surveys, fits, strict=True)
    )


def _without_twins(
    surveys: Sequence[Survey], fits: Sequence[Gaussian], rows: list[int]
) -> list[int]:
    """Of regions that share their draws, their centre and their size, keep the heaviest."""
    size = len(fits[0].mean)
    near = max(1.0, np.sqrt(size) / 2)
    kept: list[int] = []
    for k in sorted(rows, key=lambda k: -surveys[k].mass.estimate):
        if not any(
            max(surveys[k].mass.shares[j], surveys[j].mass.shares[k]) > 0.02
            and fits[j].distances(fits[k].mean) < near
            and abs(fits[j].log_determinant - fits[k].log_determinant) < volume_margin(size)
            for j in kept
        ):
            kept.append(k)
    return sorted(kept)
