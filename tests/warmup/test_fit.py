import numpy as np
import pytest
from scipy import stats

from gamcmc_jax._base import thresholds
from gamcmc_jax._regions.fit import Draws, fit_scores
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._regions.masses import bridge, bridge_level, estimate_mass


def random_gaussian(rng, size, rank):
    basis = np.linalg.qr(rng.normal(size=(size, rank)))[0]
    scales = np.geomspace(1e-4, 1e4, size)
    return Gaussian(scales * rng.normal(size=size), scales, basis, 10 ** rng.uniform(-1, 1, rank))


def fit(truth, whitened, heights, pulls, has_walls=False):
    """Fit from a rough start, and return the fit's root and mean in the truth's own units."""
    draws = Draws(truth.unwhiten(whitened), heights, 1, has_walls)
    start = Gaussian.diagonal(0 * truth.mean, 0.5 * truth.scales)
    found = fit_scores(start, draws, pulls @ truth.inverse_factor)
    return np.linalg.svd(truth.inverse_factor @ found.factor)[1], truth.whiten(found.mean)


@pytest.mark.parametrize(("size", "rank", "count"), [(1, 1, 5), (20, 20, 40), (450, 5, 300)])
def test_a_gaussian_is_recovered_from_few_draws_that_have_not_spread(size, rank, count):
    rng = np.random.default_rng(0)
    truth = random_gaussian(rng, size, rank)
    whitened = 0.3 + 0.5 * rng.normal(size=(count, size))
    heights = -np.sum(whitened**2, axis=1) / 2
    stretches, offset = fit(truth, whitened, heights, -whitened)
    np.testing.assert_allclose(stretches, 1, atol=0.02)
    np.testing.assert_allclose(offset, 0, atol=0.02)


def test_heavy_tails_leave_the_shape_exact():
    rng = np.random.default_rng(0)
    whitened = stats.multivariate_t(np.zeros(20), df=5, seed=rng).rvs(1000)
    spreads = 5 + np.sum(whitened**2, axis=1)
    heights, pulls = -12.5 * np.log(spreads), -25 * whitened / spreads[:, None]
    stretches, _ = fit(random_gaussian(rng, 20, 20), whitened, heights, pulls)
    assert stretches.max() / stretches.min() < 1.05


def test_behind_a_wall_the_draws_overrule_the_gradients():
    rng = np.random.default_rng(0)
    whitened = rng.exponential(size=(4000, 2))
    heights, pulls = -whitened.sum(axis=1), -np.ones_like(whitened)
    stretches, offset = fit(random_gaussian(rng, 2, 2), whitened, heights, pulls, has_walls=True)
    np.testing.assert_allclose(stretches, 1, atol=0.15)
    np.testing.assert_allclose(offset, 1, atol=0.1)


@pytest.mark.parametrize("shift", [0.0, 2.0, 12.0])
def test_the_bridges_bounds_hold_with_or_without_overlap(shift):
    noise = np.random.default_rng(0).normal(size=(2, 1000))
    inside, outside = 7 + shift * noise + [[shift**2 / 2], [-(shift**2) / 2]]
    estimate, lower, upper, overlap = bridge(inside, outside)
    assert lower < 7 < upper
    assert overlap == pytest.approx({0: 1, 2: 0.45, 12: 0}[shift], abs=0.05)
    assert shift == 12 or estimate == pytest.approx(7, abs=0.2)


def test_chains_that_strayed_from_their_gaussian_do_not_lift_the_lower_bound():
    assert bridge(np.full(128, 7e4), np.full(128, -300.0))[1] < -300


def test_chains_that_strayed_from_their_gaussian_claim_no_more_than_their_mass():
    def logdensities(points):
        return stats.norm.logpdf(points, 12).sum(axis=-1)

    rng, gaussian = np.random.default_rng(0), Gaussian.diagonal(np.zeros(4), np.full(4, 0.3))
    points = rng.normal(12, 1, (512, 4))
    draws = Draws(points, logdensities(points), 8, False)
    mass = estimate_mass(rng, logdensities, gaussian.logdensities, gaussian, draws, 256)[0]
    assert mass.lower < 0 < mass.upper
    assert mass.estimate < thresholds.MASS_SLACK + 0.5


def test_directions_that_few_draws_do_not_span_are_not_collapsed():
    size = 50
    points = np.log(np.random.default_rng(0).gamma(4, size=(30, size)))
    draws = Draws(points, np.sum(4 * points - np.exp(points), axis=1), 1, has_walls=True)
    old = Gaussian.diagonal(np.full(size, 1.25), np.full(size, 0.5))
    fitted = fit_scores(old, draws, 4 - np.exp(points))
    assert abs(fitted.log_determinant - old.log_determinant) < 0.2 * size


@pytest.mark.parametrize("far", [-1e37, -1e200])
def test_one_draw_far_out_does_not_upset_a_bridge(far):
    inside, outside = np.random.default_rng(0).normal([[-29.5], [-30.5]], 1, (2, 4000))
    assert bridge_level(inside, np.append(outside, far)) == pytest.approx(-30, abs=0.06)
