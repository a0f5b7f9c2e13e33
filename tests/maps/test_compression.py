"""Coordinates with tails like Cauchy's: which are compressed, and what runs then give."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import gamcmc_jax as gam
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._warmup.warm_up import race_for
from tests.maps.test_funnels import COUNT, beside
from tests.sampling.checks import assert_mean
from tests.warmup.contexts import PLAN, noise, setting

SCALES = np.array([0.1, 1.0, 3.0, 20.0])


def student(x, freedom):
    return -(freedom + 1) / 2 * jnp.log1p(x**2 / freedom)


def cauchys(x):
    return jnp.sum(student((x - 5) / SCALES, 1) - np.log(np.pi * SCALES))


def coordinates_for(logdensity, starts):
    context, sources = setting(logdensity, starts, 1000)
    hierarchy = Hierarchy(logdensity, context.evaluator.layout)
    return race_for(context, sources, PLAN, hierarchy)[0].evaluator.density.coordinates


def test_the_map_has_its_inverse_and_its_slopes_where_it_turns_linear():
    compression = Compression(np.array([True, False]), np.array([1.0, 7]), np.array([2.0, 3]))
    whitened, step = np.outer([-300, -22.9, 0.2, 24.9, 25.1, 60], [1, 1]), 1e-5
    points, log_volumes, pull_back = compression.linearised(whitened)
    np.testing.assert_allclose(compression.inverse(points), whitened)
    ahead, behind = (compression.forward(whitened + sign * step) for sign in (1, -1))
    slopes, tilts = ((one - other) / (2 * step) for one, other in zip(ahead, behind, strict=True))
    np.testing.assert_allclose(slopes, compression.slopes(whitened), rtol=1e-6)
    np.testing.assert_allclose(np.log(slopes).sum(axis=1), log_volumes, atol=1e-6)
    np.testing.assert_allclose(pull_back(np.zeros(2)), np.outer(tilts, [1, 0]), atol=1e-6)
    assert np.abs(points).max() < 1e8


def test_only_heavy_tails_that_hold_mass_and_stand_alone_are_compressed():
    def logdensity(x):
        heavy = student(x[0], 1) + student(x[1], 2) + jnp.where(x[2] > 0, student(x[2], 1), -np.inf)
        light = student(x[3], 5) - x[4] ** 2 / 2
        slight = jnp.logaddexp(-(x[5] ** 2) / 2, student(x[5], 1) - 20)
        follower = student(x[6] - 30 * x[7], 1) - x[7] ** 2 / 2
        return heavy + light + slight + follower

    compression = coordinates_for(logdensity, np.abs(noise(16, 8))).compression
    assert np.flatnonzero(compression.is_compressed).tolist() == [0, 1, 2]


def test_heavy_tails_and_a_funnel_are_both_mapped():
    found = coordinates_for(beside(cauchys), 0.2 * noise(16, 1 + COUNT + len(SCALES)))
    assert np.flatnonzero(found.drivers.is_child).tolist() == list(range(1, 1 + COUNT))
    assert np.flatnonzero(found.compression.is_compressed).tolist() == [6, 7, 8, 9]


@pytest.fixture(scope="module")
def result():
    return gam.sample(jax.random.key(0), cauchys, noise(16, 4), target_ess=4000)


def assert_far_tails(draws):
    levels = stats.cauchy.cdf(draws, 5, SCALES)
    for level in (0.3, 0.02, 0.002):
        assert_mean(np.mean(np.minimum(levels, 1 - levels) < level, axis=-1), 2 * level, level / 2)


def test_a_product_of_cauchy_densities_has_its_far_tails_and_its_evidence(result):
    assert not result.warnings
    assert "Rescaled" in str(result)
    assert_far_tails(result.draws)
    estimate, error = result.log_evidence()
    assert abs(estimate) < 4 * error < 0.1


def test_a_compressed_run_resumes_alike_from_its_file(result, tmp_path):
    result.save(tmp_path / "run.gam")
    direct, loaded = (gam.resume(x, cauchys, 20) for x in (result, gam.load(tmp_path / "run.gam")))
    np.testing.assert_array_equal(loaded.draws, direct.draws)


def test_a_released_file_with_a_compression_opens_and_resumes():
    old = gam.load(pathlib.Path(__file__).parents[1] / "sampling/formats/version_4_compressed.gam")
    longer = gam.resume(old, cauchys, 500)
    np.testing.assert_array_equal(longer.draws[:, :-500], old.draws)
    assert_far_tails(longer.draws)


def test_a_refit_keeps_the_compression():
    def model(centre):
        numpyro.sample("x", dist.Cauchy(centre, SCALES))

    first = gam.numpyro.sample(jax.random.key(0), model, 4.95, target_ess=1000)
    second = gam.numpyro.sample(
        jax.random.key(1), model, 5.0, target_ess=4000, approx_samples=first
    )
    assert "Rescaled `x`" in str(second)
    assert_far_tails(second.draws["x"])
