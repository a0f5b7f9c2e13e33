"""A region's mass Z_k = ∫ Π r_k, by bridge sampling between its draws and its Gaussian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gamcmc_jax._base import thresholds
from gamcmc_jax._regions.fit import Draws
from gamcmc_jax._regions.gaussian import Gaussian

_LEAST_OVERLAPPING = 10  # draws; with fewer, only the bounds mean anything


class Mass(NamedTuple):
    """log Z."""

    estimate: float
    lower: float
    upper: float
    overlap: float  # of the region with its Gaussian, from 0 to 1

    @property
    def shown(self) -> float:
        """The estimate; or, with no overlap, what importance sampling alone vouches for."""
        return min(self.estimate, self.lower + thresholds.MASS_SLACK)


def estimate_mass(
    rng: np.random.Generator,
    logdensities_fn: Callable[[np.ndarray], np.ndarray],
    divisor_fn: Callable[[np.ndarray], np.ndarray],
    gaussian: Gaussian,
    draws: Draws,
    number: int,
) -> tuple[Mass, np.ndarray]:
    """Give the mass, from `number` draws of each kind, and where the chains should go on from.

    Π r_k / q_k is Π over Σ w q / w_k, whose log is `divisor_fn`. The Gaussian must not have been
    fitted to these draws, or the estimate is biased.
    """
    count, size = draws.points.shape
    number = max(min(number, count), draws.num_chains)
    rows = np.linspace(0, count - 1, number).astype(int)
    # Each chain's last draw goes first, for `_restarts`.
    rows[: draws.num_chains] = np.arange(count).reshape(draws.num_chains, -1)[:, -1]
    points = np.stack([draws.points[rows], gaussian.unwhiten(rng.normal(size=(number, size)))])
    logdensities = np.where(gaussian.covers(points[1]), logdensities_fn(points[1]), -np.inf)
    ratios = np.stack([draws.logdensities[rows], logdensities]) - divisor_fn(points)
    estimate, lower, upper, overlap = bridge(*ratios)
    bound = _entropy_bound(gaussian, draws) + thresholds.MASS_SLACK
    upper = min(upper, max(bound, estimate + thresholds.MASS_SLACK))
    # With no overlap, chains that strayed from every Gaussian could claim all of the mass.
    if overlap * number < _LEAST_OVERLAPPING:
        estimate = min(estimate, max(bound, lower))
    return Mass(estimate, lower, upper, overlap), _restarts(rng, points, ratios, draws.num_chains)


def _entropy_bound(gaussian: Gaussian, draws: Draws) -> float:
    """Give a bound on log Z: mean log Π plus the entropy of a Gaussian as wide as the draws.

    A few draws far outside the region's own Gaussian loosen this far less than the bridge's bound.
    """
    variances = gaussian.whiten(draws.points).var(axis=0) + 1e-300
    entropy = gaussian.log_determinant + np.log(2 * np.pi * np.e * variances).sum() / 2
    return float(draws.logdensities.mean() + entropy)


def _restarts(
    rng: np.random.Generator, points: np.ndarray, ratios: np.ndarray, num_chains: int
) -> np.ndarray:
    """Give each chain's pick, by importance, of its last point and its share of Gaussian draws.

    This keeps its target, and brings back chains that strayed before the fit follows them away.
    """
    offered = len(ratios[1]) // num_chains * num_chains

    def by_chain(values: np.ndarray) -> np.ndarray:
        joined = np.concatenate([values[0, :num_chains], values[1, :offered]])
        return joined.reshape(-1, num_chains, *values.shape[2:])

    scores = by_chain(ratios)
    picks = np.argmax(scores + rng.gumbel(size=scores.shape), axis=0)
    return by_chain(points)[picks, np.arange(num_chains)]


def bridge(inside: np.ndarray, outside: np.ndarray) -> tuple[float, float, float, float]:
    """Give log Z, its bounds and the overlap, from log(target / q) at as many draws of each.

    Without overlap the estimate means little, but two bounds still hold: the mean over target draws
    exceeds log Z by a KL divergence, and importance sampling rarely overshoots.
    """
    # Before the floor below, which would lift this bound to wherever stray chains put `inside`.
    lower = max(np.logaddexp.reduce(outside) - np.log(len(outside)) - thresholds.MASS_SLACK, -1e30)
    outside = np.maximum(outside, inside.min() - 100)
    estimate = bridge_level(inside, outside)
    overlap = 2 * float(expit(outside - estimate).mean())
    if overlap * len(inside) < _LEAST_OVERLAPPING:
        upper = max(inside.mean(), estimate) + thresholds.MASS_SLACK
        return estimate, min(lower, estimate), upper, overlap
    # Draws from chains are correlated, and some may not have settled.
    error = 0.1 + 4 * np.sqrt(6 * max(1 / overlap - 1, 0) / len(inside))
    return estimate, estimate - error, estimate + error, overlap


def bridge_level(inside: np.ndarray, outside: np.ndarray) -> float:
    """Give Bennett's log Z, at which E_q σ(ratio − log Z) = E_target σ(log Z − ratio)."""

    def imbalance(level: float) -> float:
        return expit(outside - level).mean() - expit(level - inside).mean()

    ends = np.concatenate([inside.ravel(), outside[np.isfinite(outside)]])
    margin = 30 + 1e-12 * np.abs(ends).max()
    low, high = ends.min() - margin, ends.max() + margin
    if not imbalance(low) > 0:
        return low
    # One draw far out may widen these to the range of a float, which takes many halvings.
    return brentq(imbalance, low, high, xtol=1e-7, maxiter=4000, disp=False)
