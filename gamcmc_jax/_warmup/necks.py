"""Funnels: where one parameter shrinks many others, so that log Π rises as the mass dwindles.

Chains cross such a neck by a slow random walk, and stop where their steps no longer fit. Nothing
shows that they stopped. A ladder of regions down the neck lets jumps rescale everything at once.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base.density import Density
from gamcmc_jax._warmup.blur import is_blurred
from gamcmc_jax._warmup.climb import climb
from gamcmc_jax._warmup.fit import entropy_mass
from gamcmc_jax._warmup.runner import Region, Runner
from gamcmc_jax._warmup.seeds import CLIMB_STEPS
from gamcmc_jax._warmup.settle import refit
from gamcmc_jax._warmup.window import Survey, log_shares, run_window

_MAX_RUNGS = 24
_LEADING_SHARE = 0.15  # of a rung's draws, from which the next starts
_MATTERS = 0.01  # of the mass
_LAST_RUNG = 1e-4


def ladder_regions(runner: Runner, surveys: Sequence[Survey], modes: np.ndarray) -> list[Region]:
    """New regions down the neck of each mode that has one, weighted by their rough shares."""
    shares, rungs = log_shares(surveys), []
    for mode in np.unique(modes[shares > np.log(_MATTERS)]):
        rows = np.flatnonzero((modes == mode) & (shares > np.log(_MATTERS)))
        foot = max(rows.tolist(), key=lambda k: surveys[k].draws.heights.mean())
        if has_neck(runner.density, surveys[foot]):
            rungs += _descend(runner, surveys[foot], shares[foot])
    return rungs


def has_neck(density: Density, survey: Survey) -> bool:
    """Whether log Π varies more than a log-concave density's can, and rises far above the draws."""
    points, heights, size = survey.draws.points, survey.draws.heights, density.layout.size
    if heights.var() < size:
        return False
    top = points[[np.argmax(heights)]]
    end = climb(density, top, CLIMB_STEPS)
    # A climb that rounding stops gives back its start.
    return bool(end.heights[0] > heights.max() + size + 10 or np.all(end.points == top))


def _descend(runner: Runner, survey: Survey, log_share: float) -> list[Region]:
    """Each rung is a short run from the highest draws of the last, so the two overlap."""
    size = runner.density.layout.size
    region, rungs, masses = survey.region, [], []
    for _ in range(_MAX_RUNGS):
        points, heights = survey.draws.points, survey.draws.heights
        leaders = points[heights >= np.quantile(heights, 1 - _LEADING_SHARE)]
        region = dataclasses.replace(region, starts=runner.rng.choice(leaders, runner.batch))
        [survey] = run_window(runner, [region], 12 + size // 6)
        fit = refit(runner, survey, region.gaussian.rank == size)
        has_stalled = survey.draws.heights.mean() < heights.mean() + 0.2 * heights.std()
        if has_stalled or is_blurred(runner.density, fit.mean, 1 / fit.stiffnesses()).any():
            break
        masses.append(entropy_mass(fit, survey.draws))
        log_weight = log_share + masses[-1] - max(masses) - 1
        starts = runner.rng.choice(survey.draws.points, runner.batch)
        region = Region(fit, log_weight, survey.region.step_size, starts)
        rungs.append(region)
        if log_weight < np.log(_LAST_RUNG):
            break
    return rungs
