"""Refit: a candidate's Gaussian from its latest draws, and whether it needs another window."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._regions.fit import entropy_mass, fisher_divergence, fit_moments, fit_scores, misfit
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._warmup.sample import is_free, window_steps
from gamcmc_jax._warmup.state import Candidate, Kind, Trend, log_total

_MAX_DENSE_NUMBERS = 2.5e7


def refit(
    context: Context, candidate: Candidate, gradients: np.ndarray, rivals: Sequence[Candidate]
) -> Candidate:
    """Give the candidate refitted, and judged steady or not. `rivals` predate this window."""
    if candidate.kind is Kind.PIECE:
        return dataclasses.replace(candidate, is_steady=True)
    old, draws, size = candidate.gaussian, candidate.draws, context.size
    num_heavy = max(1, sum(rival.log_share_bound > np.log(thresholds.MATTERS) for rival in rivals))
    fit = fitted(context, candidate, gradients, num_heavy)
    mass = entropy_mass(fit, draws)
    recent = max(candidate.trend.log_masses[-thresholds.RECENT_WINDOWS :], default=-np.inf)
    rise = max(mass - recent - 1 - size / 20, 0)
    divergence = misfit(old, draws) ** 2
    if context.evaluator.has_gradient:
        divergence = fisher_divergence(old, draws.points, gradients)

    change = np.std(fit.logdensities(draws.points) - old.logdensities(draws.points))
    raced = [rival for rival in rivals if not np.isnan(rival.mass.estimate)]
    log_share = candidate.mass.estimate - log_total(raced)
    # Beside estimates that poor fits have inflated, even the heaviest would look light.
    most = candidate.mass.estimate - np.logaddexp.reduce([rival.mass.shown for rival in raced])
    is_fringe = candidate.level >= thresholds.MIN_WINDOWS and candidate.is_fringe(most)
    is_steady = not rise and (
        is_fringe
        or (
            not _needs_tighter_bound(candidate, log_share)
            and (
                _is_settled(candidate, fit, change, divergence, num_heavy)
                or (len(rivals) == 1 and _is_paid_out(context, candidate))
            )
        )
    )
    is_over = sum(map(window_steps, range(candidate.level + 1))) >= context.budget.num_warmup
    is_steady = is_steady or (is_over and candidate.level + 1 >= thresholds.MIN_WINDOWS)
    # Settings that suited a poor shape would hold a good one back.
    if candidate.level < thresholds.MIN_WINDOWS - 1 or (
        not is_steady and change > thresholds.RESET_CHANGE * misfit(fit, draws)
    ):
        step_size = max(
            candidate.step_size, np.sqrt(candidate.step_size * thresholds.first_step_size(size))
        )
        candidate = dataclasses.replace(
            candidate, step_size=step_size, length=thresholds.TRAJECTORY
        )
    streak = candidate.trend.streak + 1 if rise else 0
    trend = Trend((*candidate.trend.log_masses, mass), rise, streak, divergence)
    return dataclasses.replace(
        candidate, gaussian=fit, age=candidate.age + 1, is_steady=is_steady, trend=trend
    )


def fitted(
    context: Context, candidate: Candidate, gradients: np.ndarray, count: int = 1
) -> Gaussian:
    """Give a Gaussian for the candidate's draws, small enough that `count` such fit in memory."""
    old, draws = candidate.gaussian, candidate.draws
    if not context.evaluator.has_gradient:
        # Moments are noisy, so a Gaussian that already fits better stays.
        fit = fit_moments(old, draws.points, np.ones(len(draws.points)))
        return old if misfit(old, draws) < min(misfit(fit, draws), thresholds.GOOD_MISFIT) else fit
    return fit_scores(old, draws, gradients, count * context.size**2 <= _MAX_DENSE_NUMBERS)


def _needs_tighter_bound(candidate: Candidate, log_share: float) -> bool:
    """Say whether its bound on its mass would be warned of, and more windows may tighten it."""
    gap = candidate.mass.upper - candidate.mass.estimate
    is_loose = gap > thresholds.LOOSE_BOUND * len(candidate.gaussian.mean)
    if is_loose and candidate.level < 2 * thresholds.MIN_WINDOWS:
        return True
    is_light = log_share < np.log(thresholds.LIGHT)
    is_in_doubt = is_light and log_share + gap > np.log(thresholds.MATTERS)
    return bool(is_in_doubt and candidate.level < thresholds.MAX_WINDOWS_IN_DOUBT)


def _is_paid_out(context: Context, candidate: Candidate) -> bool:
    """Say whether a lone region's windows have cost as much as a better fit could save."""
    steps = candidate.draws.num_chains * sum(map(window_steps, range(candidate.level + 1)))
    spent = steps * (1 + candidate.num_steps / 2)
    return candidate.level + 1 >= thresholds.MIN_WINDOWS and not context.budget.repays(
        spent, candidate.efficiency
    )


def _is_settled(
    candidate: Candidate, fit: Gaussian, change: float, divergence: float, num_heavy: int
) -> bool:
    """Say whether the new fit would hardly change the moves that depend on it."""
    if is_free(candidate):
        return False
    if candidate.log_share_bound < np.log(thresholds.LIGHT):
        return True
    if candidate.level + 1 < thresholds.MIN_WINDOWS:
        return False
    # A light region matters less, and among many some would always be unsteady by chance.
    leeway = max(1, 0.5 * np.exp(-candidate.log_share_bound / 2))
    if change < leeway * thresholds.GOOD_MISFIT * thresholds.SMALL_CHANGE:
        return True
    # Where longer windows only find more that no Gaussian fits, cuts or a map must take over.
    if (
        len(fit.mean) <= thresholds.MAX_SPLIT_SIZE
        and candidate.level > thresholds.MIN_WINDOWS
        and divergence > max(candidate.trend.divergence, thresholds.POOR_DIVERGENCE)
    ):
        return True
    if len(candidate.draws.points) * candidate.ess * leeway**2 < thresholds.MIN_WINDOW_ESS:
        return False
    remaining = misfit(fit, candidate.draws)
    if remaining < misfit(candidate.gaussian, candidate.draws) / thresholds.FAST_PROGRESS:
        return False
    # Local moves need only a rough shape. Jumps between modes need all that the draws can give.
    is_local = num_heavy == 1 or candidate.own_share < thresholds.BORDERED
    is_level = is_local and divergence > thresholds.PLATEAU * candidate.trend.divergence
    is_still = change < leeway * thresholds.STILL_CHANGE * remaining
    is_ample = len(candidate.draws.points) * leeway > thresholds.AMPLE_DRAWS * len(fit.mean)
    return bool(is_level or (is_still and (is_local or is_ample)))
